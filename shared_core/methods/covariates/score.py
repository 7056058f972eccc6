"""The score test for concurrent regression of Ghosal and Maity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError
from shared_core.base.plots import Histogram
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.data.families import measured_only
from shared_core.framework.cautions import (
    PUBLISHED,
    ROBUST,
    Assumptions,
)
from shared_core.framework.citations import GHOSAL_MAITY, HEMERIK
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.flexible import fit_flexible, rests_on_covariance, scores_of, strata_of
from shared_core.inference.flips import Flips, flip_block_size, signs_a_draw, sums_of_squares
from shared_core.inference.shift import SHIFT_WEIGHT, shift_flips
from shared_core.methods.covariates.effects import TermEffects
from shared_core.methods.covariates.hypotheses import Hypothesis
from shared_core.methods.covariates.schema import (
    CovariateScoreDetails,
    CovariateScoreOptions,
    CovariateScoreParts,
)
from shared_core.methods.covariates.score_report import notices, present
from shared_core.methods.covariates.spline_model import (
    SplineModel,
    check_spline_model,
    model_size,
)
from shared_core.methods.covariates.variance_score import VarianceScore, published_tests
from shared_core.model.fit import Fit
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.scores import Scores, Unweighted

SQUARES, FORM, LINE, SHIFT, DISTANCE = PARTS = range(5)
# Of the first four. Most real effects are smooth, so the line has the largest.
ALPHA_WEIGHTS = (0.25, 0.25, 0.5, SHIFT_WEIGHT)


@dataclass(frozen=True)
class _Prepared:
    spline: SplineModel
    flips: Flips | None
    rank: int
    published: list[VarianceScore]
    null_fit: Fit[Any] | None = None


def _check(curves: Curves, options: CovariateScoreOptions) -> CovariateScoreOptions:
    is_published = options.calibration == "published"
    if is_published:
        measured_only(curves, PUBLISHED, f"Use {ROBUST}", "options.calibration")
    if is_published and curves.n_clusters < curves.n_curves:
        raise DataError(
            "clusters_unsupported",
            'The published calibration takes the subjects as independent. Use calibration "robust" '
            "with columns.cluster.",
            "options.calibration",
        )
    return check_spline_model(curves, options, denoise_all=is_published)


def _prepare(curves: Curves, options: CovariateScoreOptions) -> _Prepared:
    spline = SplineModel.of(curves, options)
    if options.calibration == "published":
        return _Prepared(spline, None, 0, published_tests(spline, options.pve)[0])
    ignorable = not rests_on_covariance(spline.curves)
    main, *others = spline.model.hypotheses
    first, scores, fit = flipped_score(spline, main, options.n_resamples, ignorable)
    rest = [flipped_score(spline, other, options.n_resamples, ignorable)[0] for other in others]
    flips = Flips.together([first, *rest])
    return _Prepared(spline, flips, len(scores.total), [], _in_own_units(spline, fit))


def _in_own_units(spline: SplineModel, fit: Fit[Any]) -> Fit[Any] | None:
    """Return the fit as a start for one of the response itself. Bounds would not carry over."""
    if spline.curves.variables.link:
        return fit
    return None if fit.bounds else replace(fit, scale=fit.scale * spline.scale)


def flipped_score(
    spline: SplineModel, hypothesis: Hypothesis, n_resamples: int, ignorable: bool
) -> tuple[Flips, Scores, Fit[Any]]:
    """Return the `PARTS` of one hypothesis, its scores and its fit.

    A covariance fitted under the null can weight a large effect away, so the last part is the
    effect's plain size. Its weighted estimate can lose an effect that is sharper than the splines,
    or that of a noisy covariate. So where the visits look `ignorable`, it is the unweighted one.
    """
    curves, (nuisance, tested) = spline.curves, spline.split(hypothesis)
    is_linked = bool(curves.variables.link)
    strata = strata_of(curves, spline.model.columns_of(hypothesis))
    fit = fit_flexible(curves, nuisance, response=spline.response, strata=strata)
    span = nuisance.extended(tested)
    scores = scores_of(curves, fit, span)
    loadings = scores.of_effects(span.coordinates(tested))
    lines = np.kron(np.eye(tested.shape[1] // spline.n_basis), spline.lines)
    forms = (
        loadings / np.linalg.norm(loadings),
        None,
        orthonormal_basis(loadings @ lines),
    )
    plain = (
        Scores.of(curves, Unweighted(), spline.response, span, nuisance.size)
        if ignorable and not is_linked
        else scores
    )
    parts = [
        _squares(scores, forms, n_resamples),
        shift_flips(scores, spline.response, spline.constant(tested), n_resamples),
        _squares(plain, [plain.to_size.T], n_resamples),
    ]
    return Flips.together(parts), scores, fit


def _squares(scores: Scores, forms: Sequence[Matrix | None], n_resamples: int) -> Flips:
    return Flips(scores.cluster_scores, scores.total, partial(sums_of_squares, forms), n_resamples)


def _resample(prepared: _Prepared, rng: np.random.Generator, size: int) -> Matrix:
    assert prepared.flips
    return prepared.flips.resample(rng, size)


def _finish(prepared: _Prepared, draws: Matrix, alpha: float) -> Finding[CovariateScoreDetails]:
    spline, model, flips = prepared.spline, prepared.spline.model, prepared.flips
    statistics = [test.statistic for test in prepared.published]
    p_values = [test.p_value for test in prepared.published]
    parts = None
    for start in range(0, len(flips.observed), len(PARTS)) if flips else ():
        assert flips
        observed = flips.observed[start : start + len(PARTS)]
        null = flips.null(draws)[:, start : start + len(PARTS)]
        p_value, own = flips.guarded(observed, null, ALPHA_WEIGHTS)
        statistics.append(observed[FORM])
        p_values.append(p_value)
        parts = parts or CovariateScoreParts(
            sum_of_squares=observed[SQUARES],
            p_sum_of_squares=own[SQUARES],
            quadratic_form=observed[FORM],
            p_quadratic_form=own[FORM],
            p_line=own[LINE],
            p_shift=own[SHIFT],
            p_unweighted=own[DISTANCE],
            rank=prepared.rank,
            null_quadratic_forms=Histogram.of(null[:, FORM]),
        )
    estimates = TermEffects(spline.curves, spline.model, prepared.null_fit)
    effects = estimates.averages(alpha)
    return Finding(
        statistic=statistics[0],
        p_value=p_values[0],
        p_value_se=flips.error(p_values[0]) if flips else None,
        conclusion=model.conclusion(spline.curves, p_values[0], alpha, effects),
        effects=effects,
        details=CovariateScoreDetails(
            n_basis=spline.n_basis,
            parts=parts,
            terms=model.term_tests(statistics, p_values),
            effects=estimates.series(alpha),
            estimator=estimates.estimator.kind,
            level=1 - alpha,
            denoised=spline.completed.denoised,
        ),
        warnings=notices(spline, alpha, is_robust=flips is not None),
        curves=spline.curves,
    )


def _count(options: CovariateScoreOptions) -> int:
    return options.n_resamples if options.calibration == "robust" else 0


def _cost(curves: Curves, options: CovariateScoreOptions) -> float:
    columns, tests = model_size(curves, options)
    one_fit = 4e-3 + curves.n_rows * columns * (2e-8 + 2e-10 * columns)
    covariance = 1e-4 * curves.n_curves * (curves.filled_share < 1)
    smoothing = (5e-3 + 1e-4 * curves.n_curves) * len(options.denoise or ())
    if options.calibration == "published":
        return 2 * one_fit + smoothing + tests * (3e-3 + 3e-8 * columns**3)
    flipping = options.n_resamples * (4e-7 + 3e-9 * signs_a_draw(curves))
    return one_fit + smoothing + tests * (2 * one_fit + covariance + flipping)


METHOD = Method(
    name="covariate-score",
    question="At any times, is a covariate related to the response, given the others?",
    citations=(GHOSAL_MAITY, HEMERIK),
    needs=Needs(
        covariates="required", cluster="optional", covariate_gaps=True, families=True, censored=True
    ),
    options=CovariateScoreOptions,
    details=CovariateScoreDetails,
    check=_check,
    compute=Resampling(_prepare, _resample, _finish, _count, flip_block_size),
    cost=_cost,
    present=present,
    example={"columns": {"covariates": ["arm", "sleep"]}, "options": {"tested": ["sleep"]}},
    assumes=lambda options: (
        Assumptions(ROBUST, "terms") if options.calibration == "published" else None
    ),
)

"""The bootstrap F-test of Huang, Wu and Zhou (2002), the score test's comparator."""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.plots import Histogram
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.framework.citations import HUANG_WU_ZHOU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.coefficient_curves import curves_cost
from shared_core.inference.flips import Flips, flip_block_size, signs_a_draw
from shared_core.inference.p_values import resampling_p_value
from shared_core.methods.covariates.bootstrap_f_report import present
from shared_core.methods.covariates.effects import TermEffects
from shared_core.methods.covariates.hypotheses import Hypothesis
from shared_core.methods.covariates.schema import BootstrapFDetails, BootstrapFOptions
from shared_core.methods.covariates.spline_model import (
    SplineModel,
    check_spline_model,
    model_size,
)
from shared_core.model.own_columns import OwnColumns


@dataclass(frozen=True)
class _Prepared:
    spline: SplineModel
    flips: Flips


def _prepare(curves: Curves, options: BootstrapFOptions) -> _Prepared:
    spline = SplineModel.of(curves, options)
    each = [_flips(spline, hypothesis, options) for hypothesis in spline.model.hypotheses]
    return _Prepared(spline, Flips.together(each))


def _flips(spline: SplineModel, hypothesis: Hypothesis, options: BootstrapFOptions) -> Flips:
    """Signs leave the residuals' sum of squares alone, so their coordinates give both refits."""
    nuisance, tested = spline.split(hypothesis)
    span, residuals = nuisance.extended(tested), nuisance.residuals(spline.response)
    cluster_scores = OwnColumns(spline.curves.cluster, span.columns).sums(residuals) @ span.basis
    squares = float(residuals @ residuals)

    def statistic(totals: Matrix) -> Matrix:
        explained = np.sum(totals[:, nuisance.size :] ** 2, axis=1, keepdims=True)
        left = squares - np.sum(totals**2, axis=1, keepdims=True)
        return np.asarray(explained / np.maximum(left, 1e-14 * squares))

    return Flips(cluster_scores, cluster_scores.sum(axis=0), statistic, options.n_resamples)


def _resample(prepared: _Prepared, rng: np.random.Generator, size: int) -> Matrix:
    return prepared.flips.resample(rng, size)


def _finish(prepared: _Prepared, draws: Matrix, alpha: float) -> Finding[BootstrapFDetails]:
    spline, flips = prepared.spline, prepared.flips
    statistics, null = flips.observed.tolist(), flips.null(draws)
    p_values = [resampling_p_value(*pair) for pair in zip(statistics, null.T, strict=True)]
    estimates = TermEffects(spline.curves, spline.model)
    effects = estimates.averages(alpha)
    return Finding(
        statistic=statistics[0],
        p_value=p_values[0],
        p_value_se=flips.error(p_values[0]),
        conclusion=spline.model.conclusion(spline.curves, p_values[0], alpha, effects),
        effects=effects,
        details=BootstrapFDetails(
            n_basis=spline.n_basis,
            partial_r_squared=statistics[0] / (1 + statistics[0]),
            terms=spline.model.term_tests(statistics, p_values),
            effects=estimates.series(alpha),
            estimator=estimates.estimator.kind,
            level=1 - alpha,
            denoised=spline.completed.denoised,
            null_statistics=Histogram.of(null[:, 0]),
        ),
        warnings=[*spline.notices(), *spline.sign_flip_notices(alpha)],
        curves=spline.curves,
    )


def _cost(curves: Curves, options: BootstrapFOptions) -> float:
    columns, tests = model_size(curves, options)
    one_fit = 2e-3 + curves.n_rows * columns * (1.5e-8 + 2e-10 * columns)
    smoothing = (5e-3 + 1e-4 * curves.n_curves) * len(options.denoise or ())
    flipping = options.n_resamples * (2e-7 + signs_a_draw(curves) * (2e-9 + 1e-10 * columns))
    return curves_cost(curves) + one_fit + smoothing + tests * (one_fit + flipping)


METHOD = Method(
    name="covariate-bootstrap-f",
    question="Does a covariate lower the residual sum of squares by more than chance would?",
    citations=(HUANG_WU_ZHOU,),
    needs=Needs(covariates="required", cluster="optional", covariate_gaps=True),
    options=BootstrapFOptions,
    details=BootstrapFDetails,
    check=check_spline_model,
    compute=Resampling(_prepare, _resample, _finish, block_size=flip_block_size),
    cost=_cost,
    present=present,
    example={"columns": {"covariates": ["arm", "sleep"]}, "options": {}},
    assumes=lambda _: Assumptions("covariate-score"),
)

"""`mean-plrt`: does the mean curve, or the difference between groups, have a polynomial shape?

Under `robust`, two blind spots of the pseudo likelihood ratio are covered. With no fixed effect to
test it is zero for nearly all data, so the restricted ratio breaks its ties. And a covariance
fitted under the null hypothesis takes a very large effect for variation between subjects, and
weights it away. The estimated departure cannot miss one, so its size gets a small share of alpha.
Against a null of zero, so does the test of a plain shift.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.plots import Histogram
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.data.families import measured_only
from shared_core.framework.cautions import (
    PUBLISHED,
    ROBUST,
    Assumptions,
)
from shared_core.framework.citations import HEMERIK, STAICU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.flexible import fit_flexible, scores_of
from shared_core.inference.flips import Flips, flip_block_size, signs_a_draw
from shared_core.inference.p_values import monte_carlo_se, resampling_p_value
from shared_core.inference.shift import SHIFT_WEIGHT, shift_flips
from shared_core.methods.mean.estimates import Estimates
from shared_core.methods.mean.model import MeanModel, Split
from shared_core.methods.mean.plrt_report import notices, present
from shared_core.methods.mean.presentation import sized_conclusion
from shared_core.methods.mean.pseudo_likelihood import PseudoLikelihood
from shared_core.methods.mean.question import (
    NULL_TERMS,
    checked_model,
    mean_model,
    null_shape,
    refuse_nothing_to_test,
)
from shared_core.methods.mean.schema import MeanPlrtDetails, MeanPlrtOptions
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.interface import Covariance
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.structures import distinct_curves, polynomial
from shared_core.model.fit import EXACT, Fit, fit_model, least_squares
from shared_core.model.functional_pca import fit_functional_pca
from shared_core.model.scores import Scores
from shared_core.model.span import Span

RATIO, RESTRICTED, DISTANCE, SHIFT = range(4)


@dataclass(frozen=True)
class Prepared:
    model: MeanModel
    options: MeanPlrtOptions
    likelihood: PseudoLikelihood
    total: Vector
    flips: Flips | None = None
    fit: Fit[Any] | None = None

    @property
    def statistic(self) -> float:
        return float(self.likelihood.statistic(self.total[None])[0])

    def p_values(self, draws: Matrix) -> tuple[float, float, float | None, float | None]:
        """Return the test's p-value, and those of the ratio, the distance and the shift alone."""
        if not self.flips:
            p_value = resampling_p_value(self.statistic, draws[:, RATIO])
            return p_value, p_value, None, None
        values = np.vstack([self.flips.observed, self.flips.null(draws)])
        ratio = np.where(values[:, RATIO] > 0, values[:, RATIO], -1 / (1 + values[:, RESTRICTED]))
        shift = [1.0 if self.likelihood.is_studentised else SHIFT_WEIGHT] * (
            values.shape[1] - SHIFT
        )
        parts = np.column_stack([ratio, values[:, SHIFT:], values[:, DISTANCE]])
        p_value, own = self.flips.guarded(parts[0], parts[1:], [1.0, *shift])
        return p_value, float(own[0]), float(own[-1]), float(own[1]) if shift else None


def check(curves: Curves, options: MeanPlrtOptions) -> MeanPlrtOptions:
    if options.calibration == "published":
        measured_only(curves, PUBLISHED, f"Use {ROBUST}", "options.calibration")
    if options.covariance != "functional":
        measured_only(curves, "A chosen covariance", "Leave it out", "options.covariance")
    shape = null_shape(curves, options)
    model, filled = checked_model(curves, options, shape)
    refuse_nothing_to_test(model, shape)
    Estimates.of(curves, options).refuse_undetermined()
    if options.covariance == "exponential" and len(curves.repeats_a_time):
        raise DataError(
            "duplicate_time",
            f"A curve has several rows at {quoted(curves.variables.time)} = "
            f"{curves.time[curves.repeats_a_time[0]]:g}, which the exponential covariance takes "
            'to be equal. Average such rows, or use covariance "functional".',
            "options.covariance",
        )
    return options.model_copy(update={"null": shape, **filled})


def prepare(curves: Curves, options: MeanPlrtOptions) -> Prepared:
    shape = null_shape(curves, options)
    model = mean_model(curves, options, shape)
    split = model.split(NULL_TERMS[shape])
    if options.calibration == "published":
        scores = scores_under(curves, split, options, None)
        return Prepared(model, options, PseudoLikelihood.of(split, scores), scores.total)
    null = split.span.first(split.n_null)
    fit = fit_flexible(curves, null)
    scores = scores_of(curves, fit, split.span)
    likelihood = PseudoLikelihood.of(split, scores)
    if options.covariance != "functional":
        # The user's covariance judges the departure that the flexible one estimates.
        judge = scores_under(curves, split, options, null)
        likelihood = PseudoLikelihood.of(split, judge)
        change = judge.factor[split.n_null :, split.n_null :] @ scores.to_departure
        likelihood = replace(likelihood, rotation=change.T @ likelihood.rotation)
    else:
        likelihood = likelihood.studentised(scores.cluster_scores)
    statistic = partial(_statistics, likelihood, scores.to_size)
    flips = Flips(scores.cluster_scores, scores.total, statistic, options.n_resamples)
    if shape == "zero":
        members = np.eye(curves.n_groups)[curves.group, min(1, curves.n_groups - 1) :]
        flips = Flips.together(
            [flips, shift_flips(scores, curves.response, members, options.n_resamples)]
        )
    return Prepared(model, options, likelihood, scores.total, flips, fit)


def scores_under(
    curves: Curves, split: Split, options: MeanPlrtOptions, mean: Span | None
) -> Scores:
    """Fit the user's covariance with `mean` or, as the paper does, to the full fit's residuals."""
    residuals, scale = least_squares(curves.response, mean or split.span)
    covariance: Covariance
    if options.covariance == "functional":
        covariance = fit_functional_pca(curves, residuals / scale, options.pve)
    elif options.covariance == "exponential":
        structure = MixedCovariance(Exponential.over(curves.time, curves.starts))
        covariance = fit_model(residuals, mean, structure, tolerance=EXACT).structure
    else:
        count = {"independent": 0, "exchangeable": 1, "linear": 2}[options.covariance]
        structure = polynomial(curves, count, clustered=True)
        covariance = fit_model(residuals, mean, structure, tolerance=EXACT).structure.covariance
    about_null = split.span.first(split.n_null).residuals(curves.response) / scale
    return Scores.of(curves, covariance, about_null, split.span, split.n_null)


def _statistics(likelihood: PseudoLikelihood, to_size: Matrix, totals: Matrix) -> Matrix:
    has_ties = not likelihood.ratio.n_fixed
    restricted = likelihood.restricted(totals) if has_ties else np.zeros(len(totals))
    departure = totals @ to_size.T
    return np.column_stack(
        [likelihood.statistic(totals), restricted, np.vecdot(departure, departure)]
    )


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    if prepared.flips:
        return prepared.flips.resample(rng, size)
    return prepared.likelihood.ratio.simulate(rng, size)[:, None]


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[MeanPlrtDetails]:
    model, options, curves = prepared.model, prepared.options, prepared.model.curves
    shape, statistic = null_shape(curves, options), prepared.statistic
    p_value, p_ratio, p_distance, p_shift = prepared.p_values(draws)
    flips, null = prepared.flips, prepared.flips.null(draws) if prepared.flips else draws
    tie_breaker = None
    if flips and statistic == 0 and not prepared.likelihood.ratio.n_fixed:
        tie_breaker = float(flips.observed[RESTRICTED])
    estimates = Estimates.of(curves, options, prepared.fit)
    summary = estimates.summary(alpha, NULL_TERMS[shape], len(model.knots))
    effects = estimates.effects(alpha, change=shape == "constant")
    return Finding(
        statistic=statistic,
        p_value=p_value,
        p_value_se=flips.error(p_value) if flips else monte_carlo_se(p_value, len(draws)),
        conclusion=sized_conclusion(curves.variables, shape, p_value, alpha, effects, summary),
        effects=effects,
        details=MeanPlrtDetails(
            **dict(summary),
            null=shape,
            degree=model.degree,
            p_ratio=p_ratio,
            p_distance=p_distance,
            p_shift=p_shift,
            tie_breaker=tie_breaker,
            null_statistics=Histogram.of(null[:, RATIO if tie_breaker is None else RESTRICTED]),
        ),
        warnings=notices(model, options, alpha),
    )


def cost(curves: Curves, options: MeanPlrtOptions) -> float:
    width = curves.n_groups * ((options.n_knots or 0) + 2)
    fits = 0.01 + 1.2e-6 * curves.n_rows + 1e-4 * distinct_curves(curves) + 2e-9 * width**3
    flips = signs_a_draw(curves) * (2e-9 + 5e-11 * width) if options.calibration == "robust" else 0
    return fits + options.n_resamples * (5e-7 + 3e-8 * width + flips)


METHOD = Method(
    name="mean-plrt",
    question="Does the mean curve have this shape, or do the groups' mean curves differ?",
    citations=(STAICU, HEMERIK),
    needs=Needs(group="optional", cluster="optional", families=True, censored=True),
    options=MeanPlrtOptions,
    details=MeanPlrtDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=flip_block_size),
    cost=cost,
    present=present,
    example={"columns": {"group": "arm"}},
    assumes=lambda options: (
        Assumptions(ROBUST, "terms") if options.calibration == "published" else None
    ),
)

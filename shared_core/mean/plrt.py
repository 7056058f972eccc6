"""`mean-plrt`: does the mean curve, or the difference between groups, have a polynomial shape?"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from shared_core.arrays import Matrix
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.errors import DataError, quoted
from shared_core.mean.covariances import Parametric, fit_parametric, shared_level
from shared_core.mean.estimates import MeanCurves, check_estimable, estimate_means
from shared_core.mean.model import MeanModel, Split, count_groups
from shared_core.mean.presentation import curves_figure, effects_table
from shared_core.mean.pseudo_likelihood import PseudoLikelihood
from shared_core.mean.question import (
    NULL_TERMS,
    STAICU,
    Shape,
    ShapeOptions,
    checked_model,
    design_notices,
    mean_model,
    null_in_words,
    null_shape,
    reference_group,
    shape_conclusion,
)
from shared_core.method import Calibration, Method, Resamples, Resampling
from shared_core.numerics.functional_pca import fit_functional_pca
from shared_core.numerics.resampling import monte_carlo_se, resampling_p_value
from shared_core.numerics.sign_flips import few_clusters_notices, flip_block_size, flipped_totals
from shared_core.numerics.spline_covariance import Covariance
from shared_core.numerics.working_covariance import fit_on_rows
from shared_core.plots import Histogram, Presentation, null_distribution
from shared_core.results import Finding, Result, published_notice

HEMERIK = (
    "Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by sign "
    "flipping score contributions. Journal of the Royal Statistical Society B 82."
)


class MeanPlrtOptions(ShapeOptions):
    calibration: Calibration = "robust"
    covariance: Literal["functional", Parametric] = "functional"
    """How a curve's rows are correlated: in any smooth way, not at all, all alike, less with
    distance (AR(1) in continuous time), or through a random intercept and slope."""
    pve: float = Field(default=0.99, gt=0, le=1)
    """The share of variance that the `published` functional covariance keeps."""
    n_resamples: Resamples = 9999


class MeanPlrtDetails(MeanCurves):
    null: Shape
    degree: int
    """The degree of the spline."""
    tie_breaker: float | None
    """The restricted likelihood ratio, if the statistic is zero and this ranked it among the
    resamples whose statistic is zero too."""
    null_statistics: Histogram
    """The resamples' statistics, or their tie breakers if there is one."""


@dataclass(frozen=True)
class Prepared:
    model: MeanModel
    options: MeanPlrtOptions
    likelihood: PseudoLikelihood

    def statistics(self, scores: Matrix) -> Matrix:
        """Return the ratio and, where it breaks ties, the restricted ratio, for rows of scores.

        With no fixed effect to test, the ratio is zero for nearly all data, so that it alone
        would reject far less often than alpha allows.
        """
        columns = [self.likelihood.statistic(scores)]
        if self.options.calibration == "robust" and not self.likelihood.ratio.n_fixed:
            columns.append(self.likelihood.restricted(scores))
        return np.column_stack(columns)

    @property
    def observed(self) -> Matrix:
        return self.statistics(self.likelihood.total)

    def p_value(self, draws: Matrix) -> float:
        both = np.vstack([self.observed, draws])
        order = np.where(both[:, 0] > 0, both[:, 0], -1 / (1 + both[:, -1]))
        return resampling_p_value(order[0], order[1:])


def check(curves: Curves, options: MeanPlrtOptions) -> MeanPlrtOptions:
    shape = null_shape(curves, options)
    model, filled = checked_model(curves, options, shape)
    check_estimable(model, reference_group(curves, options))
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
    covariance = fit_covariance(model, split, options)
    return Prepared(model, options, PseudoLikelihood.of(model, split, covariance))


def fit_covariance(model: MeanModel, split: Split, options: MeanPlrtOptions) -> Covariance:
    """Fit to the residuals about the null model (`robust`) or the fitted means (`published`)."""
    curves, robust = model.curves, options.calibration == "robust"
    residuals = model.residuals(split.basis[:, : split.n_null] if robust else split.basis)
    if options.covariance != "functional":
        return fit_parametric(curves, residuals, options.covariance)
    clusters = shared_level(curves)
    if robust:
        return fit_on_rows(model.covariance_rows, residuals, clusters)
    return fit_functional_pca(curves, residuals, options.pve, two_level=clusters is not None)


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    likelihood = prepared.likelihood
    if prepared.options.calibration == "published":
        return likelihood.ratio.simulate(rng, size)[:, None]
    scores, curves = flipped_totals(likelihood.shares, rng, size), prepared.model.curves
    if curves.group_labels and not curves.is_paired:
        # The shared mean was fitted to these clusters, which costs their spread one of them.
        scores *= np.sqrt(curves.n_clusters / (curves.n_clusters - 1))
    return prepared.statistics(scores)


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[MeanPlrtDetails]:
    model, options, curves = prepared.model, prepared.options, prepared.model.curves
    shape, observed = null_shape(curves, options), prepared.observed[0]
    statistic, p_value = float(observed[0]), prepared.p_value(draws)
    tied = statistic == 0 and len(observed) > 1
    estimates = estimate_means(model, reference_group(curves, options))
    warnings = design_notices(model, options)
    if options.calibration == "robust":
        warnings += few_clusters_notices(curves, alpha)
    else:
        assumption = f"that the estimated {options.covariance} covariance is the true one"
        warnings.append(published_notice(assumption))
    return Finding(
        statistic=statistic,
        p_value=p_value,
        p_value_se=monte_carlo_se(p_value, len(draws)),
        conclusion=shape_conclusion(curves.variables, shape, p_value, alpha),
        details=MeanPlrtDetails(
            **dict(estimates.summary(alpha, NULL_TERMS[shape])),
            null=shape,
            degree=model.degree,
            tie_breaker=observed[1] if tied else None,
            null_statistics=Histogram.of(draws[:, int(tied)]),
        ),
        warnings=warnings,
    )


def cost(curves: Curves, options: MeanPlrtOptions) -> float:
    width = count_groups(curves) * ((options.n_knots or 0) + 2)
    fits = 0.01 + 6e-7 * curves.n_rows + 1e-4 * curves.n_curves + 2e-9 * width**3
    flips = curves.n_clusters * (2e-9 + 5e-11 * width) if options.calibration == "robust" else 0
    return fits + options.n_resamples * (5e-7 + 3e-8 * width + flips)


def present(result: Result[MeanPlrtDetails], options: MeanPlrtOptions) -> Presentation:
    details, names = result.details, result.variables
    if options.calibration == "robust":
        source = "fitted by likelihood to the residuals under the null hypothesis"
        calibration = (
            f"{options.n_resamples:,} random sign flips of the score of each "
            f"{names.cluster or names.subject} (Hemerik, Goeman and Finos 2020)"
        )
    else:
        source = "estimated from the residuals about the fitted means"
        if options.covariance == "functional":
            source += f", keeping {100 * options.pve:g}% of the smooth variance"
        calibration = f"{options.n_resamples:,} draws from the asymptotic null distribution"
    observed, name = result.statistic or 0.0, "pseudo likelihood ratio"
    if details.tie_breaker is not None:
        observed, name = details.tie_breaker, f"restricted {name}"
        calibration += ", with ties at zero broken by the restricted likelihood ratio"
    return Presentation(
        figures=[
            curves_figure(details, names),
            null_distribution(details.null_statistics, observed, name),
        ],
        tables=[effects_table(details, names, details.null)],
        methods=f"We tested the hypothesis that {null_in_words(names, details.null)} with the "
        "pseudo likelihood ratio test of Staicu et al. (2012), against a penalised spline of "
        f"degree {details.degree} with {details.n_knots} knots. "
        f"{'The samples were paired. ' if details.paired else ''}"
        f"The {options.covariance} covariance was {source}. The p-value came from {calibration}.",
    )


METHOD = Method(
    name="mean-plrt",
    question="Does the mean curve have this shape, or do the groups' mean curves differ?",
    citations=(STAICU, HEMERIK),
    needs=Needs(group="optional", cluster="optional"),
    options=MeanPlrtOptions,
    details=MeanPlrtDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=flip_block_size),
    cost=cost,
    present=present,
    example={"columns": {"group": "arm"}},
)

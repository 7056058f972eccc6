"""The words and figures of `mean-plrt`."""

from shared_core.base.plots import Presentation, null_distribution
from shared_core.base.schema import Notice
from shared_core.framework.cautions import (
    few_clusters_notices,
    fit_in_words,
    flips_in_words,
    published_notice,
)
from shared_core.framework.results import Result, format_p
from shared_core.methods.mean.model import MeanModel
from shared_core.methods.mean.presentation import curves_figure, effects_table
from shared_core.methods.mean.question import (
    knots_notices,
    null_in_words,
    overlap_notices,
)
from shared_core.methods.mean.schema import MeanPlrtDetails, MeanPlrtOptions


def notices(model: MeanModel, options: MeanPlrtOptions, alpha: float) -> list[Notice]:
    design = knots_notices(model, options) + overlap_notices(model.curves)
    if options.calibration == "robust":
        return design + few_clusters_notices(model.curves, alpha, 2)
    assumption = f"that the estimated {options.covariance} covariance is the true one"
    return [*design, published_notice(assumption)]


def present(result: Result[MeanPlrtDetails], options: MeanPlrtOptions) -> Presentation:
    details, names = result.details, result.variables
    if options.calibration == "robust":
        source = fit_in_words(names)
        if options.covariance != "functional":
            source += f" The ratio was weighted by the {options.covariance} covariance."
        calibration = (
            f"{flips_in_words(result, options.n_resamples)} (Hemerik, Goeman and Finos 2020), with "
            "a small share of the significance level given to the size of the estimated departure"
            f"{'' if details.p_shift is None else ' and another to a constant shift'}"
        )
    else:
        source = (
            f"The {options.covariance} covariance was estimated from the fitted means' residuals"
        )
        if options.covariance == "functional":
            source += f", keeping {100 * options.pve:g}% of the smooth variance"
        source += "."
        calibration = f"{options.n_resamples:,} draws from the asymptotic null distribution"
    observed, name = result.statistic or 0.0, "pseudo likelihood ratio"
    if details.tie_breaker is not None:
        observed, name = details.tie_breaker, f"restricted {name}"
        calibration += ", and with ties at zero broken by the restricted likelihood ratio"
    chance = null_distribution(details.null_statistics, observed, name)
    if details.p_distance is not None:
        caption = (
            "The bars show the values that chance alone gives. The test combines the ratio's "
            f"{format_p(details.p_ratio)} with the {format_p(details.p_distance)} of the "
            "departure's plain size, which has less weight."
        )
        if details.p_shift is not None:
            caption += f" So has the {format_p(details.p_shift)} of a constant shift."
        chance = chance.model_copy(update={"caption": caption})
    return Presentation(
        figures=[curves_figure(details, names), chance],
        tables=[effects_table(details, names, details.null)],
        methods=f"We tested the hypothesis that {null_in_words(names, details.null)} with the "
        "pseudo likelihood ratio test of Staicu et al. (2012), against a penalised spline of "
        f"degree {details.degree} with {details.n_knots} knots. "
        f"{'The samples were paired. ' if details.paired else ''}"
        f"{source} The p-value came from {calibration}.",
    )

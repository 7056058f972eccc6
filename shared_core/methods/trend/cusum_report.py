"""The words and figures of `mixed-model-cusum`."""

from shared_core.base.errors import quoted
from shared_core.base.plots import Figure, LinePanel, Presentation, null_distribution
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    ROBUST,
    few_clusters_notices,
    fit_in_words,
    flips_in_words,
    published_notice,
)
from shared_core.framework.results import Result, conclude
from shared_core.methods.trend import reporting
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.schema import TrendCusumDetails, TrendCusumOptions

ENOUGH_CLUSTERS = 30


def conclusion(
    curves: Curves,
    options: TrendCusumOptions,
    column: str,
    place: float,
    p_value: float,
    alpha: float,
) -> str:
    response, model = (
        quoted(curves.variables.response_label),
        reporting.model_phrase(curves, options),
    )
    return conclude(
        p_value,
        alpha,
        rejected=f"The residuals of {response} about {model} add up to more than chance "
        f"allows, most where {quoted(column)} reaches {place:.6g}",
        retained="The summed residuals give no clear evidence that the "
        + reporting.departure_phrase(curves, options),
    )


def notices(trend: TrendFit, options: TrendCusumOptions, alpha: float) -> list[Notice]:
    found, count = reporting.trend_notices(trend, options), trend.curves.n_clusters
    if options.calibration == "robust":
        return found + few_clusters_notices(trend.curves, alpha)
    if count < ENOUGH_CLUSTERS:
        message = (
            f"This test's p-value is an approximation for many independent subjects, and there are "
            f"{count}. Under about {ENOUGH_CLUSTERS} it misses most departures. Use {ROBUST}."
        )
        found.append(Notice(code="few_clusters", message=message))
    return [*found, published_notice(reporting.RAW_RESIDUALS)]


def present(result: Result[TrendCusumDetails], options: TrendCusumOptions) -> Presentation:
    details, names = result.details, result.variables
    panel = LinePanel(
        series=[details.path],
        background=details.null_paths,
        style="step",
        reference=0.0,
        x_label=names.time_label if details.column == names.time else details.column,
        y_label=f"scaled running sum of residuals of {names.linear_label}",
    )
    assert result.statistic is not None
    figures = [
        Figure(
            title="The running sum of the residuals",
            caption="The sum climbs where the data lies above the trend, and falls where it lies "
            "below. The thin lines are sums that chance alone gives.",
            panels=[panel],
        ),
        null_distribution(details.histogram, result.statistic, "largest running sum"),
    ]
    how = (
        "the departure that the likelihood's scores estimate (after Pan and Lin 2005). "
        f"{fit_in_words(names)} The p-value came from {flips_in_words(result, options.n_resamples)}"
        if details.calibration == "robust"
        else "the marginal residuals (Pan and Lin 2005). The p-value came from "
        f"{options.n_resamples} realisations in which the share of each "
        f"{names.cluster or names.subject}, corrected for the "
        "estimated coefficients, had a standard normal multiplier"
    )
    methods = (
        f"{reporting.model_sentence(names, options, details)} Its trend was tested by the "
        f"supremum of the cumulative sum of {how}."
    )
    tables = [reporting.coefficient_table(details)]
    return Presentation(figures=figures, tables=tables, methods=methods)

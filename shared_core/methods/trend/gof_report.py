"""The words and figures of `mixed-model-gof`."""

import numpy as np

from shared_core.base.errors import quoted
from shared_core.base.plots import Figure, Grid, LinePanel, Presentation
from shared_core.base.plots import null_distribution as null_figure
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    FLEXIBLE_FIT,
    few_clusters_notices,
    flips_in_words,
    published_notice,
)
from shared_core.framework.results import Result, conclude
from shared_core.methods.trend import reporting
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.schema import TrendGofDetails, TrendGofOptions
from shared_core.methods.trend.windows import (
    Windows,
    default_bandwidth,
    rule_of_thumb,
)

STATISTIC_NAMES = {"cvm": "Cramér-von Mises", "ks": "Kolmogorov-Smirnov"}
NULL_CURVES = {"robust": "nearest such trend", "published": "fitted model, smoothed alike"}
FEWEST_IN_WINDOW = 4


def conclusion(curves: Curves, options: TrendGofOptions, p_value: float, alpha: float) -> str:
    departs = reporting.departure_phrase(curves, options)
    retained = f"There is no clear evidence that the {departs}"
    return conclude(p_value, alpha, rejected=f"The {departs}", retained=retained)


def notices(
    trend: TrendFit,
    windows: Windows,
    options: TrendGofOptions,
    details: TrendGofDetails,
    p_value: float,
    alpha: float,
) -> list[Notice]:
    curves, notices = trend.curves, reporting.trend_notices(trend, options)
    if options.calibration == "robust":
        notices += few_clusters_notices(curves, alpha)
    else:
        assumption = "Gaussian data whose covariance is that of the chosen random effects"
        notices.append(published_notice(assumption))
    # A decision that only just changes is Monte Carlo noise, not sensitivity.
    for trial in details.sensitivity:
        low, high = sorted((trial.p_value, p_value))
        if low <= alpha < high and high > 3 * low:
            message = (
                f"At a bandwidth of {trial.bandwidth:.4g} the p-value is {trial.p_value:.3g}, "
                "which changes the decision. Run sizer to see the departures at every scale."
            )
            notices.append(Notice(code="bandwidth_sensitive", message=message))
            break
    if np.median(windows.to_rows @ np.diff(windows.weights.indptr)) < FEWEST_IN_WINDOW:
        message = (
            f"Most kernel windows hold fewer than {FEWEST_IN_WINDOW} rows, so the test has little "
            "power. Use fewer covariates or a wider bandwidth, or run mixed-model-cusum."
        )
        notices.append(Notice(code="sparse_windows", message=message))
    is_default = details.bandwidth == default_bandwidth(curves)
    is_widened = is_default and details.bandwidth > 3 * rule_of_thumb(curves.time)
    if is_widened and details.bandwidth > 3 * np.median(np.diff(curves.grid)):
        message = (
            f"A gap in {quoted(curves.variables.time)} widened the bandwidth to "
            f"{details.bandwidth:.4g}, which hides narrower departures. Transform the column, "
            "or run mixed-model-cusum, which needs no bandwidth."
        )
        notices.append(Notice(code="bandwidth_widened", message=message))
    return notices


def present(result: Result[TrendGofDetails], options: TrendGofOptions) -> Presentation:
    details, names = result.details, result.variables
    name = STATISTIC_NAMES[options.statistic]
    fits = [details.kernel_curve, details.null_curve, details.trend_curve]
    panels = [LinePanel(series=fits, x_label=names.time_label, y_label=names.response_label)]
    if details.noise_curve:
        label = f"noise SD of {names.response_label}"
        panels.append(
            LinePanel(series=[details.noise_curve], x_label=names.time_label, y_label=label)
        )
    distributions = LinePanel(
        series=[details.kernel_distribution, details.null_distribution],
        style="step",
        x_label="standardised residual",
        y_label="share of rows at or below",
    )
    assert result.statistic is not None
    figures = [
        Figure(
            title="The fitted trend and the kernel estimate",
            caption="If the trend is right, the kernel estimate follows the second curve.",
            panels=[*panels],
        ),
        Figure(
            title="The two distributions of residuals",
            caption="The statistic measures how these curves differ. A wrong trend spreads "
            "its residuals more widely.",
            panels=[distributions],
        ),
        null_figure(details.histogram, result.statistic, f"{name} statistic"),
    ]
    trials = [(details.bandwidth, result.p_value)]
    trials += [(trial.bandwidth, trial.p_value) for trial in details.sensitivity]
    sensitivity = Grid(
        title="The p-value by bandwidth",
        header=[f"bandwidth in {names.time_label}", "p-value"],
        rows=[list(trial) for trial in sorted(trials)],
    )
    calibration = (
        f"{FLEXIBLE_FIT} The kernel was applied to the departure that this fit's scores estimate, "
        "the distance was taken to first order in it, and the p-value came from "
        f"{flips_in_words(result, options.n_resamples)}"
        if options.calibration == "robust"
        else f"The p-value came from {options.n_resamples} Gaussian bootstrap samples, with the "
        "variance components held at their estimates"
    )
    methods = (
        f"{reporting.model_sentence(names, options, details)} Its trend was tested by the {name} "
        "distance between the distributions of the standardised marginal residuals under the "
        "model and under a local constant kernel estimate (González-Manteiga, Martínez-Miranda "
        f"and Van Keilegom 2012; Epanechnikov kernel, bandwidth {details.bandwidth:.4g}, "
        f"{options.variance} noise variance). {calibration}."
    )
    tables = [reporting.coefficient_table(details), sensitivity]
    return Presentation(figures=figures, tables=tables, methods=methods)

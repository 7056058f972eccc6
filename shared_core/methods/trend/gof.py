"""`mixed-model-gof`: compare the residuals' distribution under the trend and under a kernel fit."""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.plots import Histogram, Series
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    ROBUST,
    Assumptions,
)
from shared_core.framework.citations import GONZALEZ_MANTEIGA
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.flips import Flips
from shared_core.inference.p_values import TIE_TOLERANCE, monte_carlo_se, resampling_p_value
from shared_core.methods.trend import reporting
from shared_core.methods.trend.departure import Departure, fit_cost
from shared_core.methods.trend.gof_report import (
    NULL_CURVES,
    STATISTIC_NAMES,
    conclusion,
    notices,
    present,
)
from shared_core.methods.trend.gof_robust import ScoreComparison
from shared_core.methods.trend.gof_statistic import Comparison
from shared_core.methods.trend.null_fit import TrendFit, fit_trend
from shared_core.methods.trend.options import NEEDS, check_trend
from shared_core.methods.trend.schema import BandwidthTrial, TrendGofDetails, TrendGofOptions
from shared_core.methods.trend.windows import (
    Windows,
    covariate_bandwidths,
    default_bandwidth,
    find_windows,
    kernel_coordinates,
    refuse_empty_windows,
)

STRETCHES = (1.0, 0.5, 2.0)
WIDEST_IN_RANGES = 10


@dataclass(frozen=True)
class Prepared:
    options: TrendGofOptions
    bandwidth: float
    trend: TrendFit
    windows: Windows
    comparison: Comparison | ScoreComparison

    @property
    def calibrator(self) -> Comparison | Flips:
        """What has the `observed` statistics, and can `resample` them."""
        comparison = self.comparison
        return comparison.flips if isinstance(comparison, ScoreComparison) else comparison


def check(curves: Curves, options: TrendGofOptions) -> TrendGofOptions:
    options = check_trend(curves, options)
    if options.calibration == "published" and curves.n_clusters < curves.n_curves:
        raise DataError(
            "cluster_unsupported",
            "The published bootstrap treats every curve as independent, so it cannot honour "
            'columns.cluster. Use calibration "robust", or leave the cluster out.',
            "options.calibration",
        )
    bandwidth = options.bandwidth or default_bandwidth(curves)
    refuse_empty_windows(curves, bandwidth)
    if bandwidth > WIDEST_IN_RANGES * 2 * curves.time_half_range:
        raise DataError(
            "bandwidth_too_wide",
            f"A bandwidth of {bandwidth:g} is over {WIDEST_IN_RANGES} times the range of column "
            f"{quoted(curves.variables.time)}, so it smooths every departure away. Give it in that "
            f"column's units, or leave it out for the default, {default_bandwidth(curves):.4g}.",
            "options.bandwidth",
        )
    return options.model_copy(update={"bandwidth": bandwidth})


def prepare(curves: Curves, options: TrendGofOptions, fitted: Departure | None = None) -> Prepared:
    """`fitted` is this model's departure, if the caller has it."""
    assert options.bandwidth is not None
    stretches, local = (
        STRETCHES if options.sensitivity else STRETCHES[:1],
        options.variance == "local",
    )
    windows = [find_windows(kernel_coordinates(curves, options.bandwidth, by)) for by in stretches]
    comparison: Comparison | ScoreComparison
    if options.calibration == "published":
        trend = fit_trend(curves, options)
        comparison = Comparison.of(trend, windows, local=local)
    else:
        fitted = fitted or Departure.of(curves, options)
        trend = fitted.trend
        comparison = ScoreComparison.of(fitted, windows, options.n_resamples, local=local)
    return Prepared(options, options.bandwidth, trend, windows[0], comparison)


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    return prepared.calibrator.resample(rng, size)


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[TrendGofDetails]:
    options, curves = prepared.options, prepared.trend.curves
    flips = prepared.calibrator if isinstance(prepared.calibrator, Flips) else None
    details = _details(prepared, flips.null(draws) if flips else draws)
    is_cvm = options.statistic == "cvm"
    p_value = details.p_cvm if is_cvm else details.p_ks
    return Finding(
        statistic=details.cvm if is_cvm else details.ks,
        p_value=p_value,
        p_value_se=flips.error(p_value) if flips else monte_carlo_se(p_value, len(draws)),
        conclusion=conclusion(curves, options, p_value, alpha),
        details=details,
        warnings=notices(prepared.trend, prepared.windows, options, details, p_value, alpha),
    )


def _details(prepared: Prepared, draws: Matrix) -> TrendGofDetails:
    options, trend, observed = prepared.options, prepared.trend, prepared.calibrator.observed
    p_values = [resampling_p_value(*pair) for pair in zip(observed, draws.T, strict=True)]
    chosen = list(STATISTIC_NAMES).index(options.statistic)

    bins = reporting.time_bins(trend.curves, reporting.PLOT_POINTS)
    times = reporting.bin_means(bins, trend.curves.time)

    def curve(label: str, values: Vector) -> Series:
        means = reporting.bin_means(bins, values - trend.covariate_part)
        return Series.of(label, times, trend.centre + trend.scale * means)

    free_fit, null_fit, *standardised, noise = prepared.comparison.smooths()
    free, null = map(np.sort, standardised)
    levels = np.unique(np.quantile([free, null], np.linspace(0, 1, reporting.PLOT_POINTS)))

    def distribution(label: str, ordered: Vector) -> Series:
        return Series.of(label, levels, np.searchsorted(ordered, levels, "right") / len(ordered))

    noise_curve = Series.of("noise", times, reporting.bin_means(bins, trend.scale * noise))
    return TrendGofDetails(
        **dict(reporting.trend_details(trend, options)),
        cvm=observed[0],
        ks=observed[1],
        p_cvm=p_values[0],
        p_ks=p_values[1],
        ks_ties=int(np.sum(np.abs(draws[:, 1] - observed[1]) <= TIE_TOLERANCE * observed[1])),
        bandwidth=prepared.bandwidth,
        covariate_bandwidths=covariate_bandwidths(trend.curves),
        sensitivity=[
            BandwidthTrial(bandwidth=stretch * prepared.bandwidth, p_value=p_value)
            for stretch, p_value in zip(STRETCHES[1:], p_values[2 + chosen :: 2], strict=False)
        ],
        interpolated=prepared.windows.interpolated,
        rms_departure=trend.scale * float(np.sqrt(np.mean((free_fit - null_fit) ** 2))),
        trend_curve=curve(f"fitted {options.trend_name}", trend.fitted),
        kernel_curve=curve("kernel estimate", free_fit),
        null_curve=curve(NULL_CURVES[options.calibration], null_fit),
        noise_curve=noise_curve if options.variance == "local" else None,
        kernel_distribution=distribution("about the kernel estimate", free),
        null_distribution=distribution("about the fitted model", null),
        histogram=Histogram.of(draws[:, chosen]),
    )


def cost(curves: Curves, options: TrendGofOptions) -> float:
    axes = min(len(covariate_bandwidths(curves)), 2)
    if options.calibration == "robust":
        smooths = (3 if options.sensitivity else 1) * (1, 5, 25)[axes]
        return fit_cost(curves, options, options.n_resamples) + 2e-6 * curves.n_rows * smooths
    window = (12 if len(curves.grid) > 100 else 4) * (1, 5, 25)[axes]
    search = (options.n_effects**2) * (3 if options.variance == "local" else 1)
    each_row = options.n_resamples * (30 + window) * 1e-9 + search * (10 + window) * 1e-7
    return (3 if options.sensitivity else 1) * (0.004 * search + curves.n_rows * each_row)


METHOD = Method(
    name="mixed-model-gof",
    question="Is the mixed model's trend right?",
    citations=(GONZALEZ_MANTEIGA,),
    needs=NEEDS,
    options=TrendGofOptions,
    details=TrendGofDetails,
    check=check,
    compute=Resampling(prepare, resample, finish),
    cost=cost,
    present=present,
    assumes=lambda options: (
        Assumptions(ROBUST, "subjects") if options.calibration == "published" else None
    ),
)

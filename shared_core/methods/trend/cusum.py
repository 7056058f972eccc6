"""`mixed-model-cusum`: the largest running sum of the residuals (Pan and Lin 2005).

`published` sums the marginal residuals, and `robust` the departure that the scores estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.plots import Histogram, Series
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    ROBUST,
    Assumptions,
)
from shared_core.framework.citations import GONZALEZ_MANTEIGA, PAN_LIN
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.framework.runner import generator
from shared_core.inference.flips import Flips
from shared_core.inference.p_values import monte_carlo_se, resampling_p_value
from shared_core.methods.trend import reporting
from shared_core.methods.trend.cusum_report import conclusion, notices, present
from shared_core.methods.trend.departure import Departure, fit_cost
from shared_core.methods.trend.null_fit import TrendFit, fit_trend
from shared_core.methods.trend.options import WITH_FAMILIES, check_trend
from shared_core.methods.trend.schema import TrendCusumDetails, TrendCusumOptions
from shared_core.model.span import adder

SHOWN_PATHS = 20
# The departure is smooth, so its running sum is read at no more than this many places.
MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Axis:
    """One column's running sum, at its rising `values`.

    `steps` takes clusters' multipliers, shape (samples, clusters), to (samples, values).
    """

    name: str
    values: Vector
    observed: Vector
    steps: Callable[[Matrix], Matrix]


@dataclass(frozen=True, eq=False)
class Prepared:
    options: TrendCusumOptions
    trend: TrendFit
    axes: list[Axis]
    flips: Flips | None


def prepare(
    curves: Curves, options: TrendCusumOptions, fitted: Departure | None = None
) -> Prepared:
    """`fitted` is this model's departure, if the caller has it."""
    columns = {curves.variables.time: (curves.grid, curves.grid_index)}
    for name, column in sorted(curves.covariates.items()):
        distinct, place = np.unique(column.values, return_inverse=True)
        # A term fits both values of a binary column, which leaves only noise to sum.
        if column.levels is None and len(distinct) > 2:
            columns.setdefault(name, (distinct, place))
    if options.calibration == "published":
        trend = fit_trend(curves, options)
        return Prepared(options, trend, [_raw_axis(trend, k, *v) for k, v in columns.items()], None)
    fitted = fitted or Departure.of(curves, options)
    found = [_scored_axis(fitted, options, name, *column) for name, column in columns.items()]
    axes, flips = zip(*found, strict=True)
    return Prepared(options, fitted.trend, list(axes), Flips.together(flips))


def _raw_axis(trend: TrendFit, name: str, distinct: Vector, place: Indices) -> Axis:
    """A cluster's share of each sum is its residuals, less what it moves the fitted trend by."""
    curves, unit = trend.curves, trend.scale / np.sqrt(trend.curves.n_clusters)
    residuals = csr_array((unit * trend.residuals, (place, curves.cluster)))
    directions, influence = adder(place) @ trend.fit.directions, unit * trend.cluster_influence()

    def steps(multipliers: Matrix) -> Matrix:
        return np.asarray((residuals @ multipliers.T).T - multipliers @ influence @ directions.T)

    return Axis(name, distinct, np.cumsum(steps(np.ones((1, curves.n_clusters)))), steps)


def _scored_axis(
    fitted: Departure, options: TrendCusumOptions, name: str, distinct: Vector, place: Indices
) -> tuple[Axis, Flips]:
    ends = np.unique(np.linspace(0, len(distinct) - 1, MAX_STEPS).round().astype(np.intp))
    scores, unit = (
        fitted.along(distinct, place),
        fitted.trend.scale / np.sqrt(fitted.trend.curves.n_clusters),
    )
    sums = unit * fitted.curve_sums(scores, np.searchsorted(ends, place)).T
    running = np.cumsum(sums, axis=1)

    def largest(totals: Matrix) -> Matrix:
        return np.asarray(np.abs(totals @ running).max(axis=1, keepdims=True))

    axis = Axis(
        name, distinct[ends], scores.total @ running, lambda by: by @ scores.cluster_scores @ sums
    )
    return axis, Flips(scores.cluster_scores, scores.total, largest, options.n_resamples)


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    if prepared.flips:
        return prepared.flips.resample(rng, size)
    multipliers = rng.standard_normal((prepared.trend.curves.n_clusters, size)).T
    paths = (np.cumsum(axis.steps(multipliers), axis=1) for axis in prepared.axes)
    return np.column_stack([np.abs(path).max(axis=1) for path in paths])


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[TrendCusumDetails]:
    trend, options, curves, flips = (
        prepared.trend,
        prepared.options,
        prepared.trend.curves,
        prepared.flips,
    )
    axis = max(prepared.axes, key=lambda each: np.abs(each.observed).max())
    path, null = axis.observed, (flips.null(draws) if flips else draws).max(axis=1)
    peak = int(np.argmax(np.abs(path)))
    statistic = float(abs(path[peak]))
    p_value = resampling_p_value(statistic, null)

    shown = np.union1d(np.linspace(0, len(path) - 1, reporting.PLOT_POINTS).astype(int), [peak])
    multipliers = generator(0).standard_normal((SHOWN_PATHS, curves.n_clusters))
    chance = np.cumsum(axis.steps(multipliers), axis=1)[:, shown]
    return Finding(
        statistic=statistic,
        p_value=p_value,
        p_value_se=flips.error(p_value) if flips else monte_carlo_se(p_value, len(draws)),
        conclusion=conclusion(curves, options, axis.name, axis.values[peak], p_value, alpha),
        details=TrendCusumDetails(
            **dict(reporting.trend_details(trend, options)),
            calibration=options.calibration,
            column=axis.name,
            location=axis.values[peak],
            path=Series.of("observed", axis.values[shown], path[shown]),
            null_paths=[Series.of("chance", axis.values[shown], other) for other in chance],
            histogram=Histogram.of(null),
        ),
        warnings=notices(trend, options, alpha),
    )


def cost(curves: Curves, options: TrendCusumOptions) -> float:
    if options.calibration == "robust":
        return fit_cost(curves, options, options.n_resamples * (1 + len(curves.covariates)))
    cells = curves.n_rows * (1 + 8 * len(curves.covariates)) + 8 * len(curves.grid)
    each_resample = (cells + 12 * curves.n_clusters) * 1e-9
    return (
        0.01
        + curves.n_rows * (2e-5 if options.curve else 2e-6)
        + options.n_resamples * each_resample
    )


METHOD = Method(
    name="mixed-model-cusum",
    question="Do the residuals about the mixed model's trend add up to more than chance allows?",
    citations=(PAN_LIN, GONZALEZ_MANTEIGA),
    needs=WITH_FAMILIES,
    options=TrendCusumOptions,
    details=TrendCusumDetails,
    check=check_trend,
    compute=Resampling(prepare, resample, finish),
    cost=cost,
    present=present,
    assumes=lambda options: Assumptions(ROBUST) if options.calibration == "published" else None,
)

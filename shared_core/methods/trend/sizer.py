"""`sizer`: where, and at what scale, the residuals about the trend rise, fall or bend."""

import math
from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Array, Matrix
from shared_core.base.plots import Series
from shared_core.data.curves import Curves
from shared_core.framework.cautions import (
    ROBUST,
    Assumptions,
)
from shared_core.framework.citations import CHAUDHURI_MARRON, GONZALEZ_MANTEIGA
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.flips import flip_block_size
from shared_core.inference.p_values import TIE_TOLERANCE
from shared_core.methods.trend import reporting
from shared_core.methods.trend.departure import Departure, fit_cost
from shared_core.methods.trend.null_fit import TrendFit, fit_trend
from shared_core.methods.trend.options import WITH_FAMILIES, check_trend
from shared_core.methods.trend.scale_space import MAX_BINS, BinSums, ScaleSpace, scale_space
from shared_core.methods.trend.schema import SizerDetails, SizerOptions
from shared_core.methods.trend.sizer_report import conclusion, features_of, notices, present


@dataclass(frozen=True, eq=False)
class Prepared:
    options: SizerOptions
    trend: TrendFit
    space: ScaleSpace


def prepare(curves: Curves, options: SizerOptions, fitted: Departure | None = None) -> Prepared:
    """`fitted` is this model's departure, if the caller has it."""
    if options.calibration == "published":
        trend = fit_trend(curves, options)
        sums = BinSums.of_residuals(trend)
    else:
        fitted = fitted or Departure.of(curves, options)
        trend, sums = fitted.trend, BinSums.of_departure(fitted)
    sizes = options.n_bandwidths, options.n_locations, options.n_resamples
    return Prepared(options, trend, scale_space(curves, sums, *sizes))


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    return prepared.space.flips.resample(rng, size)


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[SizerDetails]:
    space, trend, options = prepared.space, prepared.trend, prepared.options
    curves, draws = trend.curves, space.flips.null(draws)
    by_row = _critical_values(draws, alpha).reshape(2, -1, 1)
    overall = float(_critical_values(draws.max(axis=1), alpha))
    significant = np.abs(space.z) > by_row
    signs = (np.sign(space.z) * significant).astype(int)
    maps = np.where(space.sparse, None, signs).tolist()  # type: ignore[call-overload]
    features = [
        feature
        for index in range(2)
        for feature in features_of(curves, space, index, significant[index], overall)
    ]
    locations = curves.user_time(space.locations)
    bandwidths = space.bandwidths * curves.time_half_range
    details = SizerDetails(
        **dict(reporting.trend_details(trend, options)),
        calibration=options.calibration,
        locations=locations.tolist(),
        bandwidths=bandwidths.tolist(),
        family=[
            Series.of(f"bandwidth {bandwidth:.3g}", locations, smooth)
            for bandwidth, smooth in zip(bandwidths, space.family, strict=True)
        ],
        slope=maps[0],
        curvature=maps[1],
        features=features,
    )
    return Finding(
        statistic=None,
        p_value=None,
        conclusion=conclusion(curves, options, features),
        details=details,
        warnings=notices(trend, options, alpha),
    )


def _critical_values(draws: Array, alpha: float) -> Array:
    """Return, along the first axis, what a value must exceed for a p-value of at most alpha."""
    allowed = math.floor(alpha * (1 + len(draws)) + 1e-9)
    if not allowed:
        return np.full(draws.shape[1:], np.inf)
    return np.asarray(np.sort(draws, axis=0)[-min(allowed, len(draws))] * (1 + TIE_TOLERANCE))


def cost(curves: Curves, options: SizerOptions) -> float:
    cells = 2 * options.n_bandwidths * options.n_locations
    bins = min(len(curves.grid), MAX_BINS)
    each_resample = cells * (2 + bins / 20) * 1e-9 + (curves.n_rows + 2 * curves.n_clusters) * 5e-10
    return fit_cost(curves, options, 0) + cells * bins * 3e-8 + options.n_resamples * each_resample


METHOD = Method(
    name="sizer",
    question="Where, and at what scale, does the data depart from the mixed model's trend?",
    citations=(CHAUDHURI_MARRON, GONZALEZ_MANTEIGA),
    needs=WITH_FAMILIES,
    options=SizerOptions,
    details=SizerDetails,
    check=check_trend,
    compute=Resampling(
        prepare, resample, finish, block_size=lambda curves: min(200, flip_block_size(curves))
    ),
    cost=cost,
    present=present,
    assumes=lambda options: Assumptions(ROBUST) if options.calibration == "published" else None,
    has_p_value=False,
)

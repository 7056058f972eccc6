"""Where the kernel estimate is evaluated, and which rows lie in each point's window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.curves import Curves

# Up to this many distinct points, the estimate is evaluated at each of them.
MAX_EXACT = 400
# Lattice steps to a bandwidth, best first. A coarser one serves only where pairs would not fit.
FINENESS = (8, 4, 2)
MAX_PAIRS = 4_000_000
# A default bandwidth reaches this far past the middle of the widest gap, so its weights are not 0.
GAP_MARGIN = 1.1
# A gap that cuts off less than this share of the rows is a few stray times, not a hole in the data.
STRAY_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Windows:
    """`weights`, shape (points, rows), holds the kernel. `to_rows` interpolates the points."""

    weights: csr_array
    to_rows: csr_array
    interpolated: bool


def rule_of_thumb(values: Vector) -> float:
    """Return the paper's 3 n^(-3/10), carried over from its covariate of variance 0.6."""
    span = float(np.ptp(values)) or 1.0
    deviation = float(np.std((values - values.min()) / span, ddof=1)) * span
    return 3 * math.pow(len(values), -0.3) * deviation / math.sqrt(0.6)


def default_bandwidth(curves: Curves) -> float:
    before, after = _widest_gap(curves)
    return max(rule_of_thumb(curves.time), GAP_MARGIN * (after - before) / 2)


def _widest_gap(curves: Curves) -> tuple[float, float]:
    share_below = np.cumsum(np.bincount(curves.grid_index))[:-1] / curves.n_rows
    inner = np.abs(share_below - 0.5) < 0.5 - STRAY_SHARE
    widest = np.argmax(np.diff(curves.grid) * (inner if inner.any() else 1))
    return float(curves.grid[widest]), float(curves.grid[widest + 1])


def refuse_empty_windows(curves: Curves, bandwidth: float) -> None:
    """Raise `DataError` if some time within the bulk of the data has no row within a bandwidth."""
    before, after = _widest_gap(curves)
    if bandwidth <= (after - before) / 2:
        raise DataError(
            "empty_window",
            f"A bandwidth of {bandwidth:g} leaves windows empty: column "
            f"{quoted(curves.variables.time)} has no value between {before:.12g} and {after:.12g}. "
            f"Set bandwidth above {(after - before) / 2:g}, or leave it out for the default, "
            f"{default_bandwidth(curves):.4g}.",
            "options.bandwidth",
        )


def covariate_bandwidths(curves: Curves) -> dict[str, float]:
    """Return a bandwidth for each numeric column of the terms that varies, other than time."""
    return {
        name: rule_of_thumb(column.values)
        for name, column in sorted(curves.covariates.items())
        if column.levels is None and name != curves.variables.time and np.ptp(column.values) > 0
    }


def kernel_coordinates(curves: Curves, bandwidth: float, stretch: float = 1.0) -> Matrix:
    """Return each row's place in units of the bandwidths times `stretch`, shape (rows, axes).

    All factors share one axis, on which their cells lie too far apart to share a window.
    """
    axes = [(curves.time - curves.grid[0]) / bandwidth / stretch]
    for name, width in covariate_bandwidths(curves).items():
        values = curves.covariates[name].values
        axes.append((values - values.min()) / width / stretch)
    factors = [column.values for column in curves.covariates.values() if column.levels]
    if factors:
        axes.append(2.0 * _distinct_rows(np.column_stack(factors))[1])
    return np.column_stack(axes)


def find_windows(coordinates: Matrix) -> Windows:
    """Return product Epanechnikov windows, by the most exact plan whose pairs fit in memory."""
    distinct, index = _distinct_rows(coordinates)
    places, counts = KDTree(distinct), np.bincount(index)
    budget = max(MAX_PAIRS, 5 * len(index))
    for points, to_places, interpolated in _plans(distinct, budget // len(index)):
        if len(points) * len(index) > budget and _count_pairs(points, places, counts) > budget:
            continue
        pairs = KDTree(points).sparse_distance_matrix(places, 1.0, p=np.inf, output_type="ndarray")
        point, place = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        del pairs
        kernel = np.ones(len(place))
        for axis in range(distinct.shape[1]):
            kernel *= 1 - (points[point, axis] - distinct[place, axis]) ** 2
        # The estimate takes the kernel's root, which would magnify rounding at a window's edge.
        inside = kernel > 1e-9
        shape = (len(distinct), len(points))
        # A place's few points are sorted far sooner than a point's many rows.
        weights = csr_array((kernel[inside], (place[inside], point[inside])), shape=shape)
        return Windows(weights[index].T.tocsr(), to_places[index], interpolated)
    raise DataError(
        "too_many_smoothed_columns",
        f"The kernel estimate over these covariates and {len(coordinates):,} rows would not fit "
        "in memory. Use fewer numeric covariates, round them to a few values, or use "
        "mixed-model-cusum, which needs no smoothing.",
        "columns.covariates",
    )


def _plans(distinct: Matrix, most_a_row: int) -> Iterator[tuple[Matrix, csr_array, bool]]:
    """Yield evaluation points with their map to the distinct places, in order of preference."""
    pick = eye_array(len(distinct), format="csr")
    if len(distinct) <= MAX_EXACT:
        yield distinct, pick, False
    for fineness in FINENESS:
        lattice = _lattice(distinct, fineness, most_a_row)
        if lattice is None or len(lattice[0]) >= len(distinct):
            yield distinct, pick, False
        else:
            yield *lattice, True


def _lattice(coordinates: Matrix, fineness: int, most: int) -> tuple[Matrix, csr_array] | None:
    """Return the corners of the lattice cells that hold rows, and multilinear weights.

    An axis with fewer values than the lattice would give it keeps its own. A row's corners may
    take `most` numbers.
    """
    size = len(coordinates)
    choices = []
    for values in coordinates.T:
        # The steps divide the range, so that the outermost points lie on the data, not beyond it.
        steps = max(math.ceil(values.max() * fineness), fineness)
        if len(np.unique(values)) <= steps + 1:
            choices.append([(values, np.ones(size))])
            continue
        step = values.max() / steps
        below = np.minimum(np.floor(values / step), steps - 1)
        share = values / step - below
        choices.append([(below * step, 1 - share), ((below + 1) * step, share)])
    count = math.prod(map(len, choices))
    if count * len(choices) > most:
        return None
    corners = list(product(*choices))
    places = np.vstack([np.column_stack([place for place, _ in corner]) for corner in corners])
    shares = np.concatenate([np.prod([part for _, part in corner], axis=0) for corner in corners])
    points, index = _distinct_rows(places)
    entries = (shares, (np.tile(np.arange(size), count), index))
    return points, csr_array(entries, shape=(size, len(points)))


def _count_pairs(points: Matrix, places: KDTree, counts: Indices) -> float:
    """Estimate the pairs from a sample of the points, since a full count can be quadratic."""
    sample = points[:: max(1, len(points) // 256)]
    weights: Any = None, 1.0 * counts
    pairs = KDTree(sample).count_neighbors(places, 1.0, p=np.inf, weights=weights)
    return float(pairs) / len(sample) * len(points)


def _distinct_rows(values: Matrix) -> tuple[Matrix, Indices]:
    """Do what `np.unique` does along axis 0, many times faster."""
    order = np.lexsort(values.T[::-1]) if values.shape[1] > 1 else np.argsort(values[:, 0])
    is_new = np.append(True, np.any(np.diff(values[order], axis=0) != 0, axis=1))
    index = np.empty(len(values), np.intp)
    index[order] = np.cumsum(is_new) - 1
    return values[order[is_new]], index

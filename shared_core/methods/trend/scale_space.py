"""Local polynomial slopes and curvatures of residuals, at many bandwidths.

Every cell is linear in the residuals' sums over bins of time. Standard errors and quantiles come
from the clusters' own shares of those, so they hold whatever the correlation within a cluster.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.flips import Flips
from shared_core.methods.trend.departure import Departure
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.reporting import bin_means, time_bins
from shared_core.model.span import Block, dense, side_by_side

MAX_BINS = 200
MIN_EFFECTIVE_ROWS = 5
# A feature is at least this share of its bandwidth wide.
SLIVER = 0.25
# A local fit whose moments have a determinant below this rests on too few distinct times.
MIN_DETERMINANT = 1e-9


def bandwidth_range(curves: Curves, count: int) -> Vector:
    """Return Gaussian bandwidths on the inner scale, from the times' spacing to half the range."""
    narrowest = max(0.5 * float(np.median(np.diff(curves.scaled_grid))), 0.03)
    return np.geomspace(min(narrowest, 0.5), 1.0, count)


@dataclass(frozen=True, eq=False)
class ScaleSpace:
    """Two maps, slope and curvature: arrays of shape (2, bandwidths, locations)."""

    locations: Vector
    bandwidths: Vector
    family: Matrix
    """The local linear smooths, shape (bandwidths, locations), NaN where sparse."""
    sparse: Mask
    z: Array
    """Each estimate over its standard error, zero where sparse."""
    flips: Flips
    """Its statistics are each map row's largest |z|."""


@dataclass(frozen=True, eq=False)
class BinSums:
    """The standardised residuals' sums over `bins` are `to_bins @ total`."""

    bins: Indices
    cluster_scores: Block
    total: Vector
    to_bins: Matrix

    @classmethod
    def of_departure(cls, fitted: Departure) -> "BinSums":
        bins, scores = time_bins(fitted.trend.curves, MAX_BINS), fitted.over_time
        to_bins = fitted.curve_sums(scores, bins) / np.sqrt(fitted.trend.noise_variance)
        return cls(bins, scores.cluster_scores, scores.total, to_bins)

    @classmethod
    def of_residuals(cls, trend: TrendFit) -> "BinSums":
        """A cluster's share is its whitened residuals, less what it moves the fitted trend by."""
        curves, fit, bins = trend.curves, trend.fit, time_bins(trend.curves, MAX_BINS)
        white = trend.covariance.whiten(np.column_stack([fit.residuals, fit.directions]))
        own = sparse.csr_array((white[:, 0], (curves.cluster, bins)))
        cluster_scores = side_by_side(own, trend.cluster_influence() / fit.scale)
        directions = np.column_stack([np.bincount(bins, column) for column in white[:, 1:].T])
        return cls(
            bins,
            cluster_scores,
            dense(cluster_scores.sum(axis=0)),
            np.hstack([np.eye(len(directions)), -directions]),
        )


def scale_space(
    curves: Curves, sums: BinSums, n_bandwidths: int, n_locations: int, n_resamples: int
) -> ScaleSpace:
    centres, counts = bin_means(sums.bins, curves.scaled_time), np.bincount(sums.bins).astype(float)
    locations, bandwidths = np.linspace(-1, 1, n_locations), bandwidth_range(curves, n_bandwidths)
    level, weights, is_sparse = _local_polynomials(centres, counts, locations, bandwidths)
    flat = weights.reshape(-1, len(centres))
    cells = flat @ sums.to_bins
    variance = np.vecdot(cells @ dense(sums.cluster_scores.T @ sums.cluster_scores), cells)
    # Where the trend itself fixes an estimate at zero, only rounding is left to test.
    varies = variance > 1e-10 * (flat**2 @ counts)
    cells *= np.where(varies, 1 / np.sqrt(np.where(varies, variance, 1)), 0)[:, None]

    def row_maxima(totals: Matrix) -> Matrix:
        z = (cells @ totals.T).reshape(-1, n_locations, len(totals))
        return np.asarray(np.abs(z, out=z).max(axis=1).T)

    family = np.where(is_sparse[0], np.nan, level @ (sums.to_bins @ sums.total))
    z = (cells @ sums.total).reshape(is_sparse.shape)
    if curves.variables.link:
        # Where events happen to be few, the clusters' own variance collapses. The model's holds.
        z /= np.maximum(np.linalg.norm(cells, axis=1), 1).reshape(z.shape)
    flips = Flips(sums.cluster_scores, sums.total, row_maxima, n_resamples)
    return ScaleSpace(locations, bandwidths, family, is_sparse, z, flips)


def _local_polynomials(
    centres: Vector, counts: Vector, locations: Vector, bandwidths: Vector
) -> tuple[Array, Array, Mask]:
    """Return the weights of the bins' sums in the level, and in the slope and the curvature.

    The shapes are (bandwidths, locations, bins), then that twice over with zeros where sparse,
    and the sparse cells. Slope and curvature are right up to a positive factor in each cell.
    """
    offsets = (centres - locations[:, None]) / bandwidths[:, None, None]
    kernel = np.exp(-0.5 * np.minimum(offsets**2, 200))
    effective = kernel @ counts
    kernel /= effective[..., None]

    # Polynomials that are orthogonal under the kernel give each top coefficient with no solve.
    mean = (kernel * offsets) @ counts
    line = offsets - mean[..., None]
    slope = kernel * line
    line_norm = np.maximum((slope * line) @ counts, 1e-30)
    skew = (slope * line * line) @ counts / line_norm
    parabola = line * (line - skew[..., None]) - line_norm[..., None]
    curvature = kernel * parabola
    parabola_norm = (curvature * parabola) @ counts

    determinants = np.stack([line_norm, line_norm * parabola_norm])
    is_sparse = (effective < MIN_EFFECTIVE_ROWS) | (determinants < MIN_DETERMINANT)
    weights = np.stack([slope, curvature])
    weights[is_sparse] = 0
    return kernel - slope * (mean / line_norm)[..., None], weights, is_sparse


def stretches(
    z: Matrix, widths: Vector, overall: float
) -> Iterator[tuple[Indices, int, int, bool]]:
    """Yield a map's features: their columns, strongest cell, and whether most rows show them.

    `z` is zero where it is not significant, and `widths` holds each row's bandwidth in columns. A
    location takes the sign that most of its significant rows have, so that one wide bandwidth
    cannot overrule what the map shows there. A sliver of a wide bandwidth's stretch is left out.
    """
    strongest = np.take_along_axis(z, np.abs(z).argmax(axis=0)[None], axis=0)[0]
    signs = np.sign(np.sign(z).sum(axis=0) + np.sign(strongest) / 2)
    agreeing, told = np.where(np.sign(z) == signs, np.abs(z), 0.0), 0.0
    for run in _runs(signs):
        resolved = agreeing[:, run] * (SLIVER * widths <= len(run))[:, None]
        if resolved.any():
            row, place = np.unravel_index(resolved.argmax(), resolved.shape)
            told = max(told, resolved.max())
            yield run, int(row), int(run[place]), True
    # Firm evidence that is outvoted wherever it stands must still be told.
    if np.abs(z).max() > overall >= told:
        row, column = np.unravel_index(np.abs(z).argmax(), z.shape)
        run = next(run for run in _runs(np.sign(z[row])) if column in run)
        yield run, int(row), int(column), False


def _runs(signs: Array) -> list[Indices]:
    return np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1)

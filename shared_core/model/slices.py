"""Least squares in many slices of the rows at once, such as the visits, and what each gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.data.attendance import NEARBY
from shared_core.data.curves import Curves
from shared_core.model.orthonormal import ESTIMABLE

# In standardised columns, a direction that is this much shorter than the longest is no direction.
RANK_CUT = 1e-8
# The residuals must show this share of an estimate's variance. Two clusters a group show a half,
# and a group of one cluster at most a sixth.
MIN_SHOWN = 0.2


@dataclass(frozen=True, eq=False)
class Slices:
    """`basis`, shape (slices, units, columns), is orthonormal in each slice, but for zero columns.

    It is the design times `factor`. A unit that a slice lacks has a row of zeros there. The units
    are sorted by `cluster`.
    """

    basis: Array
    factor: Array
    row_space: Array
    cluster: Indices

    @classmethod
    def of(cls, design: Array, cluster: Indices) -> Self:
        left, lengths, right = np.linalg.svd(design, full_matrices=False)
        kept = (lengths > RANK_CUT * lengths[:, :1])[:, None]
        left *= kept
        row_space = right.mT * kept
        return cls(left, row_space / np.where(kept, lengths[:, None], 1.0), row_space, cluster)

    @classmethod
    def by_time(cls, curves: Curves, design: Matrix) -> Self:
        """Slice the rows' `design` by time, with the units of `by_time`. One may stand for all."""
        if is_full(curves):
            table = design.reshape(curves.n_curves, -1, design.shape[1]).swapaxes(0, 1)
            return cls.of(
                table[:1] if np.all(table == table[0]) else table, curves.cluster_of_curve
            )
        cluster = curves.cluster_of_curve[curve_of_unit(curves)]
        return cls.of(by_time(curves, design), cluster)

    def shares(self, weights: Vector) -> Matrix:
        """Return each unit's weight in a combination of the coefficients, (slices, units)."""
        return np.asarray(np.vecdot(self.basis, (weights @ self.factor)[:, None]))

    def residuals(self, values: Matrix) -> Matrix:
        """Take shape (times, units), whether each time has a slice or one serves all."""
        return np.asarray(values - (self.basis @ (self.basis.mT @ values[:, :, None]))[:, :, 0])

    def within_clusters(self, values: Matrix) -> Matrix:
        """Multiply shape (slices, units) by each cluster's own block of the hat matrix."""
        if len(self._starts) == len(self.cluster):
            return np.asarray(values * self.leverage)
        sums = self.by_cluster(self.basis * values[:, :, None])
        return np.asarray(np.vecdot(self.basis, sums[:, self.cluster]))

    def by_cluster(self, values: Array) -> Array:
        """Sum the second axis from the units to the clusters."""
        if len(self._starts) == len(self.cluster):
            return values
        return np.add.reduceat(values, self._starts, axis=1)

    def determines(self, weights: Vector) -> Mask:
        """Say of each slice whether it gives the combination, and residuals to judge it by."""
        shares = self.shares(weights)
        hidden = np.vecdot(shares, self.within_clusters(shares))
        is_shown = hidden < (1 - MIN_SHOWN) * np.vecdot(shares, shares)
        return np.asarray(is_shown & lies_in(self.row_space, weights))

    def skewness(self, weights: Vector) -> float:
        """Return a combination's skewness, if each cluster's errors have a skewness of one."""
        shares = self.shares(weights)
        sums, sizes = self.by_cluster(shares), self.by_cluster(np.abs(shares))
        return float(
            np.median(np.vecdot(sums**2, sums) / (np.vecdot(sizes, sizes) ** 1.5 + 1e-300))
        )

    @cached_property
    def between_clusters(self) -> float:
        """How many of the coefficients the clusters' means bear: one if all vary within them."""
        sums, sizes = self.by_cluster(self.basis), self.by_cluster(np.sign(self.leverage))
        return float(np.sum(np.vecdot(sums, sums) / np.maximum(sizes, 1), axis=1).mean())

    @cached_property
    def leverage(self) -> Matrix:
        return np.asarray(np.vecdot(self.basis, self.basis))

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.cluster, prepend=-1))


@dataclass(frozen=True, eq=False)
class Reach:
    """What irregular times determine with no extrapolation: the rows on either side must both."""

    whole: Slices
    row_spaces: Array

    @classmethod
    def of(cls, curves: Curves, design: Matrix, times: Vector) -> Self:
        """Take rising `times` that are all observed."""
        order = np.argsort(curves.grid_index, kind="stable")
        ends = np.stack([np.searchsorted(curves.time[order], times, s) for s in ("left", "right")])
        # The rows between two times, and those at one, take turns.
        grams = np.array([rows.T @ rows for rows in np.split(design[order], ends.T.ravel())])
        sides = [np.cumsum(grams, axis=0)[1::2], np.cumsum(grams[::-1], axis=0)[::-1][1::2]]
        if curves.censoring is not None:
            # A gap may be bridged, but not a stretch that is known to lie beyond a limit.
            is_near = np.abs(times - times[:, None]) <= NEARBY * 2 * curves.time_half_range
            near = np.zeros((len(times), len(grams)))
            near[:, 1::2], near[:, 2:-1:2] = is_near, is_near[:, 1:] | is_near[:, :-1]
            sides.append(np.tensordot(near, grams, 1))
        values, vectors = np.linalg.eigh(sides)
        kept = values > 1e-12 * values[..., -1:]
        return cls(Slices.of(design[None], curves.cluster), vectors * kept[..., None, :])

    def determines(self, weights: Vector) -> Mask:
        within = lies_in(self.row_spaces, weights).all(axis=0)
        return np.asarray(within & self.whole.determines(weights))

    def skewness(self, weights: Vector) -> float:
        return self.whole.skewness(weights)


def by_time(curves: Curves, values: Array) -> Array:
    """Lay shape (rows, ...) out as (times, units, ...), with zero in the gaps.

    A unit is a curve. One with several rows at a time is as many units.
    """
    if is_full(curves):
        return values.reshape(curves.n_curves, -1, *values.shape[1:]).swapaxes(0, 1)
    owners = curve_of_unit(curves)
    table = np.zeros((len(curves.grid), len(owners), *values.shape[1:]))
    firsts = np.searchsorted(owners, np.arange(curves.n_curves))
    table[curves.grid_index, firsts[curves.curve] + _replicate(curves)] = values
    return table


def curve_of_unit(curves: Curves) -> Indices:
    if not len(curves.repeats_a_time):
        return np.arange(curves.n_curves)
    counts = 1 + np.maximum.reduceat(_replicate(curves), curves.starts)
    return np.repeat(np.arange(curves.n_curves), counts)


def _replicate(curves: Curves) -> Indices:
    """Number each row among those of its curve and time."""
    first = np.arange(curves.n_rows)
    first[curves.repeats_a_time] = 0
    return np.arange(curves.n_rows) - np.maximum.accumulate(first)


def is_full(curves: Curves) -> bool:
    return curves.filled_share == 1 and not len(curves.repeats_a_time)


def lies_in(spaces: Array, weights: Vector) -> Mask:
    """Say whether the weights lie in the span of each set of orthonormal columns."""
    outside = weights - np.vecdot(spaces, (weights @ spaces)[..., None, :])
    return np.asarray(np.linalg.norm(outside, axis=-1) <= ESTIMABLE * np.linalg.norm(weights))

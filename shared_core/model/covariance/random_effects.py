"""The family of random coefficients with an unstructured covariance, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.average_information import EffectMoves
from shared_core.model.covariance.interface import Slope
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.woodbury import ClusterLevel, EffectRows, EffectsCovariance
from shared_core.model.semidefinite import block_diagonal, covariance_root
from shared_core.model.span import scaled_rows

EM_STEPS = 2


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`loadings` holds a root of the coefficients' covariance for the curves, then the clusters.

    `blocks` splits the coefficients into independent sets: (2, 1) parts the third from the rest.
    If `is_held`, the loadings stay as they are and only the noise is fitted.
    """

    rows: EffectRows
    noise: Noise
    loadings: tuple[Matrix, ...]
    blocks: tuple[int, ...]
    cluster_of_curve: Indices | None = None
    is_held: bool = False

    @cached_property
    def covariance(self) -> EffectsCovariance:
        shared = None
        if self.cluster_of_curve is not None:
            shared = ClusterLevel(self.loadings[1], self.cluster_of_curve)
        return EffectsCovariance(self.rows, self.loadings[0], self.noise.variances, shared)

    @property
    def penalty(self) -> float:
        return self.noise.penalty

    def near(self, residuals: Vector) -> Self:
        """Take a few steps of EM, which finds each variance's order of size faster than Newton."""
        bends = np.diff(residuals, 2)[self.rows.unit[2:] == self.rows.unit[:-2]]
        level = min(float(np.mean(bends**2)) / 6, 0.5) if len(bends) else 0.5
        found = replace(self, noise=self.noise.at_level(level))
        for _ in range(EM_STEPS):
            found = found._expectation_step(residuals)
        return found

    def slope(self, weighted: Matrix) -> Slope["RandomEffects"]:
        """The curvature is the average information. The noise's coordinates come first."""
        covariance, noise = self.covariance, self.noise
        sums = self.rows.project(weighted)
        levels = [
            Level.of(loadings, *parts, self.blocks)
            for loadings, parts in zip(self.loadings, self._by_level(sums), strict=True)
        ]
        own = [sums[:, :, 0] * (not self.is_held)]
        if shared := covariance.shared:
            own.append(shared.total(own[0])[shared.cluster_of_curve])
        pairs = zip(own, levels, strict=True)
        moves = EffectMoves.of(
            self.rows.size, [(slice(None), s, each.changes) for s, each in pairs]
        )
        noise_moves, count = scaled_rows(noise.derivatives, weighted[:, 0]), len(noise.logs)

        def coupling(columns: Matrix) -> Matrix:
            return np.hstack([columns.T @ noise_moves, moves.products(self.rows.project(columns))])

        def moved(step: Vector) -> "RandomEffects":
            parts = step[count:].reshape(len(levels), -1)
            loadings = tuple(level.moved(part) for level, part in zip(levels, parts, strict=True))
            return replace(self, loadings=loadings, noise=noise.moved(step[:count]))

        excess = (1 - covariance.leverage) / covariance.noise - np.vecdot(weighted, weighted)
        by_noise = excess @ noise.derivatives + 2 * noise.prior @ noise.logs
        curvature = moves.information(covariance, noise_moves) + bends(by_noise, levels)
        curvature[:count, :count] += 2 * noise.prior
        by_levels = (level.gradient * (not self.is_held) for level in levels)
        return Slope(np.concatenate([by_noise, *by_levels]), curvature, coupling, moved)

    def variance_information(self) -> Matrix:
        """Return tr(Σ⁻¹ D Σ⁻¹ D) for each pair of the noise's coordinates, with one level."""
        covariance = self.covariance
        relative = self.noise.derivatives / covariance.noise[:, None]
        grams = np.array([self.rows.grams(column / covariance.noise) for column in relative.T])
        taken = covariance.own.covariance @ grams
        pairs = np.tensordot(
            taken * self.rows.counts[:, None, None], taken.mT, ([1, 2, 3], [1, 2, 3])
        )
        return np.asarray((relative.T * (1 - 2 * covariance.leverage)) @ relative + pairs)

    def _by_level(self, sums: Array) -> list[tuple[Matrix, Matrix, Matrix, int]]:
        """Return each level's sums of Z'Σ⁻¹Z, of Z'w w'Z and of Z'Z / noise, and its units."""
        covariance, own, counts = self.covariance, self.covariance.own, self.rows.counts
        precision, information = (
            (counts @ each.reshape(len(counts), -1)).reshape(each.shape[1:])
            for each in (covariance.precisions, own.information)
        )
        if covariance.shared is None:
            return [(precision, squares_of(sums), information, len(sums))]
        totals = covariance.shared.total(sums)
        return [
            (precision, squares_of(sums), information, len(sums)),
            (covariance.common.precision.sum(axis=0), squares_of(totals), information, len(totals)),
        ]

    def _expectation_step(self, residuals: Vector) -> Self:
        covariance, loadings = self.covariance, []
        weighted = covariance.solve(residuals)
        for root, (precision, squares, _, count) in zip(
            self.loadings, self._by_level(self.rows.project(weighted)), strict=True
        ):
            old = root @ root.T
            new = old + old @ (squares - precision) @ old / count
            loadings.append(covariance_root(new * _linked(self.blocks)))
        ratio = weighted**2 @ covariance.noise / np.sum(1 - covariance.leverage)
        noise = self.noise.moved(float(np.log(max(float(ratio), 1e-6))))
        return replace(self, loadings=tuple(loadings), noise=noise)


@dataclass(frozen=True, eq=False)
class Level:
    """Coordinates about one level's covariance G, in which its boundary is an ordinary point.

    A step changes a root of G that is triangular in G's own axes, largest first, and each axis is
    in units of what one unit's rows can show. A variance that wants to grow is stepped in itself,
    since the slope in its root vanishes at zero. `changes` is dG for each coordinate, shape
    (size, size, coordinates), and `bend` what the root's square adds to the curvature.
    """

    axes: Matrix
    lengths: Vector
    entries: tuple[Indices, Indices]
    is_growing: Array
    changes: Array
    gradient: Vector
    bend: Matrix

    @classmethod
    def of(
        cls,
        loadings: Matrix,
        precision: Matrix,
        squares: Matrix,
        information: Matrix,
        count: int,
        blocks: tuple[int, ...],
    ) -> Self:
        size, linked = len(loadings), _linked(blocks)
        scale = np.sqrt(np.diag(information) + 1e-9 * np.trace(information))[:, None]
        axes, lengths = np.zeros((size, size)), np.empty(size)
        for end, width in zip(accumulate(blocks), blocks, strict=True):
            part = slice(end - width, end)
            axes[part, part], lengths[part], _ = np.linalg.svd((scale * loadings)[part])
        axes /= scale
        units = np.sqrt(np.maximum(np.sum(axes * (precision @ axes), axis=0), 1e-13) / count)
        axes, lengths = axes / units, lengths * units
        by_variance = axes.T @ (precision - squares) @ axes

        row, column = _entries(blocks)
        is_growing = (row == column) & (by_variance[row, row] < 0)
        factor = np.where(is_growing, 0.5, lengths[column])
        half = axes[:, None, row] * (axes[:, column] * factor)
        values, vectors = np.linalg.eigh(by_variance * linked)
        positive = (vectors * np.maximum(values, 0)) @ vectors.T
        bend = 2 * positive[row[:, None], row] * (column[:, None] == column)
        bend *= np.outer(~is_growing, ~is_growing)
        gradient = 2 * factor * by_variance[row, column]
        return cls(
            axes, lengths, (row, column), is_growing, half + half.swapaxes(0, 1), gradient, bend
        )

    def moved(self, step: Vector) -> Matrix:
        root = np.diag(self.lengths)
        old = root[self.entries]
        root[self.entries] = np.where(
            self.is_growing, np.sqrt(np.maximum(old**2 + step, old**2 / 16)), old + step
        )
        return self.axes @ root


def bends(by_variances: Vector, levels: Sequence[Level]) -> Matrix:
    """Return what the curvature adds to the average information, given the errors' gradient.

    A variance that is far too large has little average information, yet needs a short step.
    """
    own = np.diag(np.maximum(by_variances, 0) / 2)
    return block_diagonal([own, *(level.bend for level in levels)])


@cache
def _linked(blocks: tuple[int, ...]) -> Matrix:
    return block_diagonal([np.ones((size, size)) for size in blocks])


@cache
def _entries(blocks: tuple[int, ...]) -> tuple[Indices, Indices]:
    row, column = np.nonzero(np.tril(_linked(blocks)))
    return row, column


def squares_of(sums: Array) -> Matrix:
    """Sum s s' over the units and the columns of shape (units, size, columns)."""
    flat = sums.mT.reshape(-1, sums.shape[1])
    return flat.T @ flat

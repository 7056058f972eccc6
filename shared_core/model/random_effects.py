"""The family of random coefficients with an unstructured covariance, and its derivatives."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from shared_core.arrays import Array, Indices, Matrix, Vector
from shared_core.model.effects import ClusterLevel, EffectRows, EffectsCovariance
from shared_core.model.interface import Slope
from shared_core.model.noise import Noise
from shared_core.model.own_columns import in_parts
from shared_core.model.semidefinite import covariance_root

EM_STEPS = 2
# Past this many clusters, the second level's part of the curvature is taken from a sample.
CURVATURE_CLUSTERS = 2000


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
        """The curvature is the average information, (D w)'Σ⁻¹(D w) for Σ's derivatives D.

        A level's D w is Z_i dG s for its unit's s = Z'w, so only the noise needs the rows.
        """
        covariance, noise, size = self.covariance, self.noise, self.rows.size
        sums = self.rows.project(weighted)
        levels = [
            Level.of(loadings, *parts, self.blocks)
            for loadings, parts in zip(self.loadings, self._by_level(sums), strict=True)
        ]
        each, count = len(levels[0].gradient), sum(len(level.gradient) for level in levels)
        changes = np.zeros((size, size * len(levels), count))
        changes[:, :size, :each], changes[:, -size:, -each:] = levels[0].changes, levels[-1].changes
        own = sums[:, :, 0] * (not self.is_held)
        if shared := covariance.shared:
            own = np.hstack([own, shared.total(own)[shared.cluster_of_curve]])
        noise_moves = noise.derivatives.T * weighted[:, 0]

        def by_effects(projected: Array) -> Matrix:
            """Return v'D w for the levels' D, given Z'v for some columns v."""
            products = (own.T @ projected.reshape(len(own), -1)).reshape(own.shape[1], size, -1)
            return products.T.reshape(projected.shape[2], -1) @ changes.reshape(-1, count)

        def coupling(columns: Matrix) -> Matrix:
            return np.hstack([by_effects(self.rows.project(columns)), (noise_moves @ columns).T])

        def moved(step: Vector) -> "RandomEffects":
            parts = step[:count].reshape(len(levels), each)
            loadings = tuple(level.moved(part) for level, part in zip(levels, parts, strict=True))
            return replace(self, loadings=loadings, noise=noise.moved(step[count:]))

        excess = (1 - covariance.leverage) / covariance.noise - np.vecdot(weighted, weighted)
        by_noise = excess @ noise.derivatives + 2 * noise.prior @ noise.logs
        curvature = np.empty((count + len(by_noise),) * 2)
        curvature[:count, :count] = self._among_effects(own, changes)
        scaled = noise_moves / covariance.noise
        projected = self.rows.project(scaled.T)
        explained = covariance.coefficients(projected)
        left = projected - self.rows.by_curve(covariance.own.information) @ explained
        curvature[count:, :count] = by_effects(left)
        curvature[count:, count:] = scaled @ noise_moves.T - np.tensordot(
            projected, explained, ([0, 1], [0, 1])
        )
        curvature[:count, count:] = curvature[count:, :count].T
        # A variance that is far too large has little average information, yet needs a short step.
        curvature[count:, count:] += 2 * noise.prior + np.diag(np.maximum(by_noise, 0) / 2)
        for start, level in zip(range(0, count, each), levels, strict=True):
            curvature[start : start + each, start : start + each] += level.bend
        gradient = np.concatenate(
            [*(level.gradient * (not self.is_held) for level in levels), by_noise]
        )
        return Slope(gradient, curvature, coupling, moved)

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
            return [(precision, _squares(sums), information, len(sums))]
        totals = covariance.shared.total(sums)
        return [
            (precision, _squares(sums), information, len(sums)),
            (covariance.common.precision.sum(axis=0), _squares(totals), information, len(totals)),
        ]

    def _among_effects(self, sums: Matrix, changes: Array) -> Matrix:
        """`sums` holds each curve's s, then its cluster's, and `changes` the dG side by side."""
        covariance, (size, width, _) = self.covariance, changes.shape
        flat, pairs = changes.reshape(size * width, -1), np.zeros((size * size, width * width))
        for part in in_parts(len(sums), width * width):
            precision, own = self.rows.by_curve(covariance.own.precision, part), sums[part].T.copy()
            squares = (own[:, None] * own).reshape(width * width, -1)
            pairs += precision.reshape(-1, size * size).T @ squares.T
        pairs = pairs.reshape(size, size, width, width).swapaxes(1, 2).reshape(len(flat), -1)
        information: Matrix = flat.T @ pairs @ flat
        if shared := covariance.shared:
            some = slice(np.searchsorted(shared.cluster_of_curve, CURVATURE_CLUSTERS))
            moves = covariance.own.precision[some] @ np.tensordot(sums[some], changes, (1, 1))
            totals = shared.part(some).total(moves)
            taken = covariance.common.covariance[: len(totals)] @ totals
            information -= np.tensordot(totals, taken, ([0, 1], [0, 1])) * len(sums) / len(moves)
        return information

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


@cache
def _linked(blocks: tuple[int, ...]) -> Matrix:
    return np.asarray(block_diag(*(np.ones((size, size)) for size in blocks)))


@cache
def _entries(blocks: tuple[int, ...]) -> tuple[Indices, Indices]:
    row, column = np.nonzero(np.tril(_linked(blocks)))
    return row, column


def _squares(sums: Array) -> Matrix:
    """Sum s s' over the units and the columns of shape (units, size, columns)."""
    flat = sums.mT.reshape(-1, sums.shape[1])
    return flat.T @ flat

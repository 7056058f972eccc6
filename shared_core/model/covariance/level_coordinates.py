"""Local coordinates for the covariance G of one level's random effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.semidefinite import block_diagonal


@dataclass(frozen=True, eq=False)
class LevelCoordinates:
    """Coordinates about one level's covariance G, in which its boundary is an ordinary point.

    A step changes a root of G that is triangular in G's own axes, largest first, and each axis is
    in units of what one unit's rows can show. A variance that wants to grow is stepped in itself,
    since the slope in its root vanishes at zero. `changes` is dG for each coordinate, shape
    (size, size, coordinates), and `hessian` what the root's square adds to the Hessian.
    """

    axes: Matrix
    lengths: Vector
    entries: tuple[Indices, Indices]
    is_growing: Array
    changes: Array
    gradient: Vector
    hessian: Matrix

    @classmethod
    def of(
        cls,
        loadings: Matrix,
        precision: Matrix,
        squares: Matrix,
        count: int,
        information: Matrix,
        blocks: tuple[int, ...],
    ) -> Self:
        size, linked = len(loadings), linked_entries(blocks)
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
        hessian = 2 * positive[row[:, None], row] * (column[:, None] == column)
        hessian *= np.outer(~is_growing, ~is_growing)
        gradient = 2 * factor * by_variance[row, column]
        return cls(
            axes, lengths, (row, column), is_growing, half + half.swapaxes(0, 1), gradient, hessian
        )

    def moved(self, step: Vector) -> Matrix:
        factor = np.diag(self.lengths)
        old = factor[self.entries]
        factor[self.entries] = np.where(
            self.is_growing, np.sqrt(np.maximum(old**2 + step, old**2 / 16)), old + step
        )
        return self.axes @ factor


def hessian_correction(by_variances: Vector, levels: Sequence[LevelCoordinates]) -> Matrix:
    """Return what the Hessian adds to the average information, given the errors' gradient.

    A variance that is far too large has little average information, yet needs a short step.
    """
    own = np.diag(np.maximum(by_variances, 0) / 2)
    return block_diagonal([own, *(level.hessian for level in levels)])


@cache
def linked_entries(blocks: tuple[int, ...]) -> Matrix:
    return block_diagonal([np.ones((size, size)) for size in blocks])


@cache
def _entries(blocks: tuple[int, ...]) -> tuple[Indices, Indices]:
    row, column = np.nonzero(np.tril(linked_entries(blocks)))
    return row, column

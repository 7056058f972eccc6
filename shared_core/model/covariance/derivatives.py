"""A covariance's derivatives D in some of its parameters, held without a matrix of rows by rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.own_columns import OwnColumns, in_slabs


class Derivatives(Protocol):
    """Each D is block diagonal in some units: the curves, or sets of them."""

    def moves(self, weighted: Vector) -> Matrix:
        """Return each D w, shape (rows, parameters)."""

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        """Return each unit's a'D b, summed over the pairs of columns: shape (units, parameters)."""

    def forms(self, columns: Matrix) -> Array:
        """Return each columns' D columns, shape (parameters, columns, columns)."""


@dataclass(frozen=True, eq=False)
class OfCoefficients:
    """D is Z_i `changes[k]` Z_i' in each unit."""

    columns: OwnColumns
    changes: Array

    def contracted(self, matrices: Array) -> Matrix:
        """Return tr(M `changes[k]`) for each of the matrices M."""
        return matrices.reshape(len(matrices), -1) @ self.changes.reshape(len(self.changes), -1).T

    def moves(self, weighted: Vector) -> Matrix:
        count, size, _ = self.changes.shape
        changed = self.columns.sums(weighted) @ self.changes.T.reshape(size, -1)
        return self.columns.expand(changed.reshape(-1, size, count))

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        sums = self.columns.project(left)
        return self.contracted(sums @ (sums if right is left else self.columns.project(right)).mT)

    def forms(self, columns: Matrix) -> Array:
        sums = self.columns.project(columns)
        _, size, width = sums.shape
        flat, forms = sums.reshape(len(sums), -1), np.zeros((len(self.changes), width, width))
        for index in range(size):
            pairs = (sums[:, index].T @ flat).reshape(width, size, width)
            forms += np.tensordot(self.changes[:, index], pairs, (1, 1))
        return forms


@dataclass(frozen=True, eq=False)
class OfVariances:
    """Each D is diagonal, with a column of `changes`. `curve` is each row's curve."""

    changes: Matrix
    curve: Indices

    def contracted(self, diagonal: Vector) -> Matrix:
        """Return each curve's tr(M D), given M's diagonal."""
        starts = np.flatnonzero(np.diff(self.curve, prepend=-1))
        return np.add.reduceat(self.moves(diagonal), starts, axis=0)

    def moves(self, weighted: Vector) -> Matrix:
        return self.changes * weighted[:, None]

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        return self.contracted(np.einsum("rc,rc->r", left, right))

    def forms(self, columns: Matrix) -> Array:
        return np.array([columns.T * change @ columns for change in self.changes.T])


def in_pieces(part: Derivatives, n_rows: int) -> list[Derivatives]:
    """Split the coefficients' many derivatives into sets whose moves take little memory."""
    if not isinstance(part, OfCoefficients):
        return [part]
    slabs = in_slabs(len(part.changes), n_rows)
    return [replace(part, changes=part.changes[some]) for some in slabs]


def entries(blocks: Sequence[int]) -> Array:
    """Return a block-diagonal symmetric matrix's derivative in each of its distinct entries."""
    block = np.repeat(np.arange(len(blocks)), blocks)
    row, column = np.nonzero(np.tril(block[:, None] == block))
    changes, each = np.zeros((len(row), len(block), len(block))), np.arange(len(row))
    changes[each, row, column] = changes[each, column, row] = 1
    return changes

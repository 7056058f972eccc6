"""The columns of a mean, made orthonormal without filling in those that are sparse."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.semidefinite import inverse_sqrt

Block: TypeAlias = Matrix | sparse.csr_array
"""Columns with a value for each row of the data."""
BlockT = TypeVar("BlockT", bound=Block)

# A direction with less than this share of its sum of squares outside a span lies in it.
NEW_SHARE = 1e-9
# Below this many cells, a sparse array's overhead costs more than its zeros would.
FEW_CELLS = 2**18
# From this many rows for each place, summing them pays.
ROWS_A_PLACE = 8
# From this share of filled cells, a product with many columns is quicker if dense.
FILLED = 0.1
ROWS_AT_ONCE, MANY = 4096, 32


@dataclass(frozen=True, eq=False)
class Span:
    """`columns @ basis` is orthonormal over the rows. Coordinates are weights on that product."""

    columns: Block
    basis: Matrix

    @classmethod
    def of(cls, columns: Block) -> Self:
        """Take columns of any rank."""
        columns = _quickest(columns)
        return cls(columns, inverse_sqrt(inner(columns, columns)))

    @classmethod
    def exact(cls, columns: Matrix) -> Self:
        """The same for a few columns that may be nearly collinear, or of any units."""
        orthonormal = orthonormal_basis(columns)
        return cls(orthonormal, np.eye(orthonormal.shape[1]))

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def gram(self) -> Matrix:
        return inner(self.columns, self.columns)

    def gram_of(self, rows: Indices) -> Matrix:
        """Return the orthonormal columns' cross products over some of the rows."""
        columns = self.columns[rows]
        return self.basis.T @ inner(columns, columns) @ self.basis

    def first(self, count: int) -> "Span":
        return Span(self.columns, self.basis[:, :count])

    def coordinates(self, values: Array) -> Array:
        return np.asarray(self.basis.T @ (self.columns.T @ values))

    def values(self, coordinates: Array) -> Array:
        return product(self.columns, self.basis @ coordinates)

    def residuals(self, values: Vector) -> Vector:
        """Return what least squares leaves. A second pass removes the first's rounding error."""
        for _ in range(2):
            values = values - self.values(self.coordinates(values))
        return values

    def extended(self, more: Block) -> "Span":
        """Append columns. The first coordinates keep their meaning, and the rest are new."""
        more = _quickest(more)
        known = self.basis.T @ inner(self.columns, more)
        gram = inner(more, more)
        squares = np.diag(gram)
        scale = np.where(squares > 0, squares, np.inf) ** -0.5
        values, vectors = np.linalg.eigh((gram - known.T @ known) * scale * scale[:, None])
        kept = values > NEW_SHARE
        new = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        basis = np.block(
            [[self.basis, -self.basis @ known @ new], [np.zeros((len(new), self.size)), new]]
        )
        if isinstance(more, np.ndarray) and isinstance(self.columns, np.ndarray):
            return Span(np.hstack([self.columns, more]), basis)
        return Span(side_by_side(self.columns, more), basis)


@dataclass(frozen=True, eq=False)
class Repeating:
    """Columns that are equal in all rows of one `place`, such as a visit."""

    columns: Block
    place: Indices

    def products(self, values: Matrix) -> Matrix:
        """Return columns' values. If the places are few, the values are first summed in each."""
        if self._distinct is None:
            return np.asarray(self.columns.T @ values)
        summing, columns = self._distinct
        return np.asarray(columns.T @ (summing @ values))

    @cached_property
    def _distinct(self) -> tuple[sparse.csr_array, Block] | None:
        if ROWS_A_PLACE * (self.place.max() + 1) > len(self.place):
            return None
        rows = np.zeros(self.place.max() + 1, np.intp)
        rows[self.place] = np.arange(len(self.place))
        return adder(self.place), self.columns[rows]


def adder(place: Indices) -> sparse.csr_array:
    """Return what sums the rows of each place, shape (places, rows)."""
    count = len(place)
    return sparse.csc_array((np.ones(count), place, np.arange(count + 1))).tocsr()


def _quickest(columns: Block) -> Block:
    return dense(columns) if columns.shape[0] * columns.shape[1] <= FEW_CELLS else columns


def inner(left: Block, right: Block) -> Matrix:
    """Return left' right. Sparse columns that are well filled are made dense, in parts."""
    if not (is_filled(left) and is_filled(right)) or not any(map(sparse.issparse, (left, right))):
        return dense(left.T @ right)
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, left.shape[0], ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        part = dense(left[rows])
        total += part.T @ (part if right is left else dense(right[rows]))
    return total


def product(columns: Block, weights: Array) -> Array:
    """Return columns @ weights, in the same way."""
    if isinstance(columns, np.ndarray) or weights[:1].size < MANY or not is_filled(columns):
        return np.asarray(columns @ weights)
    values = np.empty((columns.shape[0], weights.shape[1]))
    for start in range(0, len(values), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        np.matmul(dense(columns[rows]), weights, out=values[rows])
    return values


def is_filled(block: Block) -> bool:
    return bool(block.size >= FILLED * block.shape[0] * block.shape[1])


def dense(block: Any) -> Matrix:
    """Return any sparse or dense array as a dense one."""
    return np.asarray(block if isinstance(block, np.ndarray) else block.toarray())


def side_by_side(*blocks: Block) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack([sparse.csr_array(b) for b in blocks], format="csr"))


def spread(columns: Block, owner: Indices, n_owners: int) -> sparse.csr_array:
    """Give each owner of rows a copy of the columns, which is zero in the others' rows."""
    n_rows, width = columns.shape
    narrow = np.int32 if max(n_owners * width, columns.size) < 2**31 else np.int64
    starts = (owner * width).astype(narrow)
    if isinstance(columns, np.ndarray):
        values, indices = columns.ravel(), starts[:, None] + np.arange(width, dtype=narrow)
        pointers = width * np.arange(n_rows + 1, dtype=narrow)
    else:
        values, pointers = columns.data, columns.indptr.astype(narrow, copy=False)
        indices = columns.indices.astype(narrow, copy=False) + np.repeat(starts, np.diff(pointers))
    return sparse.csr_array((values, indices.ravel(), pointers), (n_rows, n_owners * width))


def scaled_rows(columns: BlockT, factors: Vector) -> BlockT:
    """Multiply each row of a vector or of columns by its factor."""
    if isinstance(columns, np.ndarray):
        return cast(BlockT, columns * (factors if columns.ndim == 1 else factors[:, None]))
    values = columns.data * np.repeat(factors, np.diff(columns.indptr))
    return cast(BlockT, sparse.csr_array((values, columns.indices, columns.indptr), columns.shape))

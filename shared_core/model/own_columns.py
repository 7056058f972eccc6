"""Each unit's own copy of some columns: a block-diagonal matrix with one block Z_i for each."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.span import Block, dense, spread

# Dense products pay from this many rows for each run of equally long units, and from this many
# multiplications for each unit, if sparse columns hold this share of their cells.
ROWS_A_RUN, PRODUCTS_A_UNIT, MIN_FILLED = 60, 150, 0.25
# Few enough numbers to stay in the processor's cache.
CELLS_AT_ONCE, COLUMNS_AT_ONCE = 2**18, 32
# Few enough for their copies not to count in a process's memory.
CELLS_A_SLAB = 2**22


class OwnColumns:
    """Rows are sorted by `unit`, from zero. Coefficients have shape (units, size, width)."""

    def __init__(self, unit: Indices, columns: Block, n_units: int | None = None) -> None:
        self.unit, self.columns, self.size = unit, columns, int(columns.shape[1])
        self.n_units = int(unit[-1]) + 1 if n_units is None else n_units

    def project(self, values: Array) -> Array:
        """Return each Z_i' values_i."""
        values = values.reshape(len(values), -1)
        shape = (self.n_units, self.size, values.shape[1])
        if not self._prefers_runs(shape[2]):
            return np.reshape(self._gather @ values, shape)
        sums = np.empty(shape)
        for units, rows, stacked in self._runs:
            own = values[rows].reshape(*stacked.shape[:2], shape[2])
            np.matmul(stacked.mT, own, out=sums[units])
        return sums

    def stacked(self, values: Block) -> Block:
        """The same as (units x size, width), and sparse if the values are."""
        if isinstance(values, np.ndarray):
            return self.project(values).reshape(self.n_units * self.size, values.shape[1])
        return sparse.csr_array(self._gather_rows @ values)

    def sums(self, values: Vector) -> Matrix:
        """The same for one column of values: shape (units, size)."""
        return self.project(values)[:, :, 0]

    def expand(self, coefficients: Array) -> Matrix:
        """Return each Z_i coefficients_i, shape (rows, width)."""
        width = coefficients.shape[2]
        if not self._prefers_runs(width):
            flat = coefficients.reshape(self.n_units * self.size, width)
            return np.asarray(self._blocks @ flat)
        values = np.empty((len(self.unit), width))
        product = partial(np.einsum, "urk,ukc->urc") if self.size == 1 else np.matmul
        for units, rows, stacked in self._runs:
            own = values[rows].reshape(*stacked.shape[:2], width)
            product(stacked, coefficients[units], out=own)
        return values

    def grams(self, weights: Vector) -> Array:
        """Return each Z_i' diag(weights) Z_i."""
        return self.project(self.dense * weights[:, None])

    def forms(self, matrices: Array) -> Vector:
        """Return z'M_i z for each row z of each Z_i."""
        return np.asarray(np.einsum("ra,ra->r", self.expand(matrices), self.dense))

    def with_columns(self, columns: Block) -> Self:
        """Return other columns for the same units, without working out their rows again."""
        other = type(self)(self.unit, columns, self.n_units)
        other._starts, other._run_starts = self._starts, self._run_starts
        return other

    def part(self, units: slice) -> tuple[slice, "OwnColumns"]:
        """Return some consecutive units' rows, and their columns."""
        first, end, _ = units.indices(self.n_units)
        rows = slice(self._starts[first], self._starts[end])
        if end - first == self.n_units:
            return rows, self
        return rows, OwnColumns(self.unit[rows] - first, self.columns[rows], end - first)

    @cached_property
    def dense(self) -> Matrix:
        return np.ascontiguousarray(dense(self.columns))

    def _prefers_runs(self, width: int) -> bool:
        entries = self.columns.size
        is_full = entries >= MIN_FILLED * len(self.unit) * self.size
        return is_full and entries * width >= PRODUCTS_A_UNIT * self.n_units and bool(self._runs)

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.unit, np.arange(self.n_units + 1))

    @cached_property
    def _runs(self) -> list[tuple[slice, slice, Array]]:
        """Each run's units, rows and blocks, or nothing if the runs are too many."""
        runs = []
        if ROWS_A_RUN * (len(self._run_starts) - 1) <= len(self.unit):
            for first, end in pairwise(self._run_starts):
                rows = slice(self._starts[first], self._starts[end])
                length = self._starts[first + 1] - self._starts[first]
                stacked = self.dense[rows].reshape(end - first, length, self.size)
                runs.append((slice(first, end), rows, stacked))
        return runs

    @cached_property
    def _run_starts(self) -> Indices:
        return np.flatnonzero(np.diff(np.diff(self._starts), prepend=-1, append=-1))

    @cached_property
    def _blocks(self) -> sparse.csr_array:
        return spread(self.columns, self.unit, self.n_units)

    @cached_property
    def _gather(self) -> sparse.csc_array:
        return self._blocks.T

    @cached_property
    def _gather_rows(self) -> sparse.csr_array:
        return self._gather.tocsr()


def outer_sums(sums: Array) -> Array:
    """Return Σ s_i s_i' for each column of (units, size, columns), shape (columns, size, size)."""
    _, size, count = sums.shape
    squares = np.zeros((count, size, size))
    for first in range(0, count, COLUMNS_AT_ONCE):
        some = slice(first, first + COLUMNS_AT_ONCE)
        for part in in_parts(len(sums), 4 * size * len(squares[some])):
            turned = np.ascontiguousarray(sums[part, :, some].transpose(2, 0, 1))
            squares[some] += turned.mT @ turned
    return squares


def in_parts(count: int, cells: int) -> Iterator[slice]:
    """Split `count` things of so many `cells` each into parts that stay in the cache."""
    step = max(1, CELLS_AT_ONCE // max(cells, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def in_slabs(n_columns: int, n_rows: int) -> Iterator[slice]:
    """Split columns into sets that may be copied freely."""
    return in_parts(n_columns, n_rows * CELLS_AT_ONCE // CELLS_A_SLAB)

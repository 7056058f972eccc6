"""The average information of random coefficients, (D w)'Σ⁻¹(D w), without a pass over the rows.

It is that of Gilmour, Thompson and Cullis (1995).
For a change dG in their covariance and w = Σ⁻¹r, D w is Z_i dG s, with its unit's s = Z'w.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Matrix
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.own_columns import in_parts
from shared_core.model.span import scaled_rows


@dataclass(frozen=True, eq=False)
class AverageInformation:
    """`sums` holds each curve's s for all levels side by side, shape (curves, width).

    `changes` takes them to the moves' coefficients, shape (Z's columns, width, coordinates).
    """

    sums: Matrix
    changes: Array

    @classmethod
    def of(cls, size: int, levels: Sequence[tuple[slice, Matrix, Array]]) -> Self:
        """Take each level's part of Z's `size` columns, its s by curve, and its dG."""
        sums = np.hstack([own for _, own, _ in levels])
        changes = np.zeros((size, sums.shape[1], sum(each.shape[2] for *_, each in levels)))
        column = first = 0
        for part, _, each in levels:
            _, width, count = each.shape
            changes[part, column : column + width, first : first + count] = each
            column, first = column + width, first + count
        return cls(sums, changes)

    def products(self, projected: Array) -> Matrix:
        """Return v'D w, shape (columns, coordinates), given each curve's Z'v for some columns v."""
        size, width, count = self.changes.shape
        pairs = (self.sums.T @ projected.reshape(len(projected), -1)).reshape(width, size, -1)
        return pairs.T.reshape(-1, size * width) @ self.changes.reshape(-1, count)

    def information(self, covariance: EffectsCovariance, others: Matrix) -> Matrix:
        """Return it for the D w in the columns of `others`, and then for these."""
        rows, scaled = covariance.rows, scaled_rows(others, 1 / covariance.noise)
        projected = rows.project(scaled)
        explained = covariance.coefficients(projected)
        between = self.products(projected - rows.by_curve(covariance.own.information) @ explained)
        among = scaled.T @ others - np.tensordot(projected, explained, ([0, 1], [0, 1]))
        own = np.hstack([between.T, self._own(covariance)])
        return np.vstack([np.hstack([among, between]), own])

    def _own(self, covariance: EffectsCovariance) -> Matrix:
        sums, changes, (size, width, _) = self.sums, self.changes, self.changes.shape
        flat, pairs = changes.reshape(size * width, -1), np.zeros((size * size, width * width))
        for part in in_parts(len(sums), width * width):
            precision = covariance.rows.by_curve(covariance.own.precision, part)
            own = sums[part].T.copy()
            squares = (own[:, None] * own).reshape(width * width, -1)
            pairs += precision.reshape(-1, size * size).T @ squares.T
        pairs = pairs.reshape(size, size, width, width).swapaxes(1, 2).reshape(len(flat), -1)
        information: Matrix = flat.T @ pairs @ flat
        if shared := covariance.shared:
            precision = covariance.own.precision
            for curves in covariance.stretches(len(flat.T)):
                moves = precision[curves] @ np.tensordot(sums[curves], changes, (1, 1))
                totals, first = shared.part(curves).total(moves), shared.cluster_of_curve[curves][0]
                taken = covariance.common.covariance[first : first + len(totals)] @ totals
                information -= np.tensordot(totals, taken, ([0, 1], [0, 1]))
        return information

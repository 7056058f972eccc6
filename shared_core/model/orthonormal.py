"""Orthonormal bases by Gram-Schmidt, with the rank judged column by column, as R's `lm` does."""

import numpy as np

from shared_core.base.arrays import Mask, Matrix

# A column with less than this share of its length outside a span lies in it.
COLLINEAR = 1e-9
# A row with more than this share of its length outside the model's row space is not estimable.
ESTIMABLE = 1e-6


def orthonormal_basis(values: Matrix) -> Matrix:
    """Return orthonormal columns with the span of `values`, whatever its rank and units."""
    return extend_basis(np.empty((len(values), 0)), values)[0]


def lies_in_span(values: Matrix, others: Matrix) -> bool:
    """Return whether every column of `values` is a combination of the columns of `others`."""
    return not extend_basis(orthonormal_basis(others), values)[1].any()


def extend_basis(basis: Matrix, values: Matrix) -> tuple[Matrix, Mask]:
    """Add columns to an orthonormal basis in their order, and mark those that enlarge it."""
    size = basis.shape[1]
    grown = np.empty((len(basis), size + values.shape[1]), order="F")
    grown[:, :size] = basis
    new = np.zeros(values.shape[1], bool)
    for index, column in enumerate(values.T):
        rest = column / (np.abs(column).max() or 1.0)
        length = np.linalg.norm(rest)
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            rest = rest - grown[:, :size] @ (rest @ grown[:, :size])
        if (left := np.linalg.norm(rest)) > COLLINEAR * length:
            grown[:, size] = rest / left
            size += 1
            new[index] = True
    return grown[:, :size], new

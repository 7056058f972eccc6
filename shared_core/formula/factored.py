"""A model matrix's QR factorisation, with aliased columns dropped as R's `lm` drops them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from shared_core.base.arrays import Indices, Mask, Matrix
from shared_core.model.matrix import ModelMatrix
from shared_core.model.orthonormal import COLLINEAR, ESTIMABLE, extend_basis


@dataclass(frozen=True, eq=False)
class FactoredMatrix:
    """The `kept` columns, in the units' order, are `orthonormal @ factor`.

    The others are `orthonormal @ aliases`.
    """

    matrix: ModelMatrix
    orthonormal: Matrix
    factor: Matrix
    kept: Mask
    aliases: Matrix

    @classmethod
    def of(cls, matrix: ModelMatrix, order: Indices) -> Self:
        orthonormal, factor = np.linalg.qr(matrix.values[order])
        is_square = len(factor) == factor.shape[1]
        if is_square and all(np.abs(np.diag(factor)) > COLLINEAR * np.linalg.norm(factor, axis=0)):
            return cls(matrix, orthonormal, factor, np.ones(len(factor), bool), factor[:, :0])
        basis, kept = extend_basis(factor[:, :0], factor)
        every = basis.T @ factor
        return cls(matrix, orthonormal @ basis, np.triu(every[:, kept]), kept, every[:, ~kept])

    @cached_property
    def inverse(self) -> Matrix:
        """Takes weights on `orthonormal` to the kept columns' coefficients."""
        return np.asarray(solve_triangular(self.factor, np.eye(len(self.factor))))

    def weights(self, rows: Matrix) -> Matrix:
        """Take rows of the model matrix to weights on `orthonormal`: NaN if not estimable."""
        weights = rows[:, self.kept] @ self.inverse
        if not self.kept.all():
            gaps = np.abs(self.outside(rows))
            lengths = np.linalg.norm(weights, axis=1)[:, None] * np.linalg.norm(
                self.aliases, axis=0
            )
            weights[np.any(gaps > ESTIMABLE * (lengths + np.abs(rows[:, ~self.kept])), 1)] = np.nan
        return weights

    def outside(self, rows: Matrix) -> Matrix:
        """Return how far the rows' aliased entries are from what their other entries imply."""
        return np.asarray(rows[:, ~self.kept] - rows[:, self.kept] @ self.inverse @ self.aliases)

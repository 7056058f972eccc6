"""Least squares of the products r_ij r_ik (j ≠ k) on tensor-product splines, without the pairs.

With g_i = B_i'r_i and G_i = B_i'B_i, the normal equations have the right side
Σ g_i g_i' - Σ r_ij² b_ij b_ij' and the matrix Σ G_i ⊗ G_i - Σ (b_ij ⊗ b_ij)(b_ij ⊗ b_ij)'.
A symmetric matrix of coefficients travels packed: its lower triangle, scaled to keep its norm.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.own_columns import OwnColumns, outer_sums
from shared_core.model.span import adder
from shared_core.model.splines import Spline

# Thinly seen corners have tiny eigenvalues, and the norm on the grid depends on them.
RANK_CUT = 1e-12


class PairSmoother:
    """The covariance smoother of Chen, Xiao and Staicu (2019, equation 5) for one design."""

    def __init__(self, curves: Curves, n_basis: int) -> None:
        self.n_basis = n_basis
        self.n_pairs = int(curves.sizes @ (curves.sizes - 1))
        """Each pair counts in both orders."""
        self.grid_basis = Spline.even(n_basis).at(curves.scaled_grid)
        self._row, self._column = np.tril_indices(n_basis)
        self._packing = np.where(self._row == self._column, 1.0, np.sqrt(2))

        basis = sparse.csr_array(self.grid_basis)
        self._rows = OwnColumns(curves.curve, basis[curves.grid_index])
        self._by_time = adder(curves.grid_index)
        self._own_products = sparse.csr_array(
            (basis[:, self._row] * basis[:, self._column] * self._packing).T
        )

        own = (self._own_products * np.bincount(curves.grid_index)) @ self._own_products.T
        self.grams = self._rows.grams(np.ones(curves.n_rows))
        """The G_i, shape (curves, n_basis, n_basis)."""
        self.normal: Matrix = self.kronecker_sum(self.grams) - own.toarray()
        values, vectors = np.linalg.eigh(self.normal)
        kept = values > RANK_CUT * values[-1]
        self.rank = int(kept.sum())
        self._whitening = vectors[:, kept] / np.sqrt(values[kept])

    def right_sides(self, residuals: Matrix) -> Matrix:
        """Reduce shape (rows, responses) to packed right sides, shape (responses, coefficients)."""
        own = np.asarray(self._own_products @ (self._by_time @ (residuals * residuals)))
        sides: Matrix = self.curve_products(residuals) - own.T
        return sides

    def curve_products(self, residuals: Matrix) -> Matrix:
        """Return Σ g_i g_i', packed, for each column."""
        return self.pack(outer_sums(self._rows.project(residuals)))

    def kronecker_sum(self, matrices: Array) -> Matrix:
        """Return the matrix that takes a packed Θ to the packed Σ H_i Θ H_i, for symmetric H_i."""
        flat = matrices.reshape(len(matrices), -1)
        products = (flat.T @ flat).reshape(4 * [self.n_basis]).swapaxes(1, 2)
        return self.pack(self.pack((products + products.mT) / 2).transpose(2, 0, 1))

    def coefficients(self, right_sides: Matrix) -> Array:
        """Solve the normal equations, shape (responses, n_basis, n_basis)."""
        packed = right_sides @ self._whitening @ self._whitening.T / self._packing
        matrices = np.empty((len(packed), self.n_basis, self.n_basis))
        matrices[:, self._row, self._column] = matrices[:, self._column, self._row] = packed
        return matrices

    def pack(self, matrices: Array) -> Matrix:
        packed: Matrix = matrices[..., self._row, self._column] * self._packing
        return packed

    def pairs_norm(self, right_sides: Matrix) -> Vector:
        """Return each fitted surface's root mean square over the observed pairs."""
        norms: Vector = np.linalg.norm(right_sides @ self._whitening, axis=1) / self.n_pairs**0.5
        return norms

    def on_grid(self, right_sides: Matrix) -> Array:
        """Return each surface on the distinct times, in the coordinates of `grid_axes`.

        Those are orthonormal, so the small matrix has the large one's eigenvalues and norm.
        """
        upper = self._grid_factors[1]
        return upper @ self.coefficients(right_sides) @ upper.T

    @property
    def grid_axes(self) -> Matrix:
        return self._grid_factors[0]

    @cached_property
    def _grid_factors(self) -> tuple[Matrix, Matrix]:
        left, singular, right = np.linalg.svd(self.grid_basis, full_matrices=False)
        return left, singular[:, None] * right

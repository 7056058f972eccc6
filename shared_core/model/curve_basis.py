"""Least squares within each curve, on a few columns of its own."""

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix
from shared_core.model.own_columns import OwnColumns

RANK_CUT = 1e-11


class CurveBasis:
    """Z_i = Q_i R_i for each curve's rows of `columns`. Rows are sorted by curve, from zero."""

    def __init__(self, curve: Indices, columns: Matrix) -> None:
        self.curve, self.n_curves = curve, int(curve[-1]) + 1
        self.n_rows, self.q = columns.shape
        given = OwnColumns(curve, columns)
        self.gram = given.project(columns)
        """Z_i'Z_i, shape (curves, q, q)."""
        values, vectors = np.linalg.eigh(self.gram)
        kept = values > RANK_CUT * values[:, -1:]
        lengths = np.sqrt(np.where(kept, values, 1.0))
        self.ranks: Indices = kept.sum(axis=1)
        self.within_df = self.n_rows - int(kept.sum())
        """The rows that are left when each curve is given its own fixed effects."""
        self.roots: Array = (vectors * (kept * lengths)[:, None]).mT
        """The R_i, shape (curves, q, q). Rows past the curve's rank are zero."""
        self._own = OwnColumns(curve, given.expand(vectors * (kept / lengths)[:, None]))

    def project(self, values: Matrix) -> Array:
        """Return the Q_i' values_i, shape (q, curves, columns)."""
        return np.ascontiguousarray(self._own.project(values).swapaxes(0, 1))

    def leftover(self, values: Array) -> Array:
        """Return what each curve's own fit leaves of shape (rows, ...)."""
        fitted = self._own.expand(self._own.project(values)).reshape(values.shape)
        return np.subtract(values, fitted, out=fitted)

    def leftover_variances(self, variances: Matrix) -> Matrix:
        """Return each leftover's variance if the rows are independent, for each column."""
        basis = self._own.dense
        outer = OwnColumns(
            self.curve, (basis[:, :, None] * basis[:, None]).reshape(self.n_rows, -1)
        )
        kept = variances * (1 - 2 * np.vecdot(basis, basis))[:, None]
        return np.asarray(kept + outer.expand(outer.project(variances)))

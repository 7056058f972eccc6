"""A flexible, unpenalised mean curve."""

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.model.splines import Spline

MEAN_BASIS = 20


def mean_basis(scaled_grid: Vector, place: Indices, size: int = MEAN_BASIS) -> Matrix:
    """Return functions on the grid that are orthonormal over the rows, which `place` locates.

    They span `size` B-splines, or every function where the times are no more than that.
    """
    weights = np.sqrt(np.bincount(place))
    if len(scaled_grid) <= size:
        return np.diag(1 / weights)
    splines = Spline.even(size).at(scaled_grid) * weights[:, None]
    left, singular, _ = np.linalg.svd(splines, full_matrices=False)
    basis: Matrix = left[:, singular > 1e-10 * singular[0]] / weights[:, None]
    return basis

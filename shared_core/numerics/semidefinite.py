"""Functions of symmetric matrices that may be singular, or indefinite by a little."""

import numpy as np

from shared_core.arrays import Array, Matrix


def positive_part(matrices: Array) -> Array:
    """Set the negative eigenvalues of symmetric matrices to zero."""
    values, vectors = np.linalg.eigh(matrices)
    kept: Array = (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.mT
    return kept


def covariance_root(covariance: Matrix) -> Matrix:
    """Return the symmetric square root, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(covariance)
    root: Matrix = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root

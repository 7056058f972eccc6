"""Functions of symmetric matrices that may be singular, or indefinite by a little."""

from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Array, Matrix

RANK_TOLERANCE = 1e-10


def positive_part(matrices: Array) -> Array:
    """Set the negative eigenvalues of symmetric matrices to zero."""
    values, vectors = np.linalg.eigh(matrices)
    kept: Array = (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.mT
    return kept


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """Join square blocks. SciPy's function would take a tenth of a small fit's step."""
    whole, end = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        start, end = end, end + len(block)
        whole[start:end, start:end] = block
    return whole


def matrix_sqrt(covariance: Matrix) -> Matrix:
    """Return the symmetric square root, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(covariance)
    root: Matrix = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root


def inverse_sqrt(gram: Matrix, tolerance: float = RANK_TOLERANCE) -> Matrix:
    """Return R, shape (columns, rank), with R' gram R = I. So u' gram⁻¹ u is |R'u|².

    The rank does not depend on the columns' units.
    """
    diagonal = np.diag(gram)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > tolerance * values.max(initial=0.0)
    root: Matrix = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return root

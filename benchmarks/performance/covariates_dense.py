"""The quasi F-test as its paper writes it, with matrices of rows by rows. The tests use it too."""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.inference.chi_square import weighted_chi_square_tail


@dataclass(frozen=True)
class DenseQuasiF:
    statistic: float
    traces: list[float]
    p_exact: float


def dense_quasi_f(
    curve: Indices, time: Indices, response: Vector, full: Matrix, reduced: Matrix, complete: bool
) -> DenseQuasiF:
    """Take each row's curve and time as indices, and both models' columns with their intercepts."""

    def residual_maker(design: Matrix) -> Matrix:
        maker = np.eye(len(time))
        for index in np.unique(time):
            rows = np.flatnonzero(time == index)
            maker[np.ix_(rows, rows)] -= design[rows] @ np.linalg.pinv(design[rows], rcond=1e-10)
        return maker

    large, small = residual_maker(full), residual_maker(reduced)
    ratio = (response @ small @ response) / (response @ large @ response)
    errors, seen = np.zeros((2, curve.max() + 1, time.max() + 1))
    errors[curve, time], seen[curve, time] = large @ response, 1
    if complete:
        errors, seen = errors[seen.all(axis=1)], seen[seen.all(axis=1)]
    covariance = errors.T @ errors / np.maximum(seen.T @ seen, 1)
    stacked = covariance[np.ix_(time, time)] * (curve[:, None] == curve)
    values = np.linalg.eigvals(stacked @ (small - ratio * large))
    return DenseQuasiF(
        (ratio - 1) * np.trace(large) / np.trace(small - large),
        [float(np.sum(values**power).real) for power in (1, 2, 3)],
        weighted_chi_square_tail(0.0, values.real),
    )

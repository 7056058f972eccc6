"""Bases in time, on the inner scale: B-splines (de Boor 1978) and polynomials."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from shared_core.base.arrays import Matrix, Vector

# Keeps the end points inside the outermost intervals, as mgcv's P-splines do.
PADDING = 0.001


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines on a sequence of knots. Fewer than four functions lower the degree."""

    knots: Vector
    degree: int

    @classmethod
    def even(cls, size: int) -> Self:
        """Space the knots equally over [-1, 1], as the papers do."""
        degree, edge = min(3, size - 1), 1 + 2 * PADDING
        return cls(-edge + 2 * edge / (size - degree) * np.arange(-degree, size + 1), degree)

    @classmethod
    def over(cls, times: Vector, size: int, degree: int = 3) -> Self:
        """Put the knots at quantiles of rising, distinct times, so that crowded visits get more.

        With as many functions as times, there is one for each time alone.
        """
        if len(times) == 1:
            return cls(times[0] + np.array([-1.0, 1.0]), 0)
        size = min(size, len(times))
        degree = min(1 if size == len(times) else degree, size - 1)
        ranks = np.linspace(0, len(times) - 1, size - degree + 1)
        knots = np.interp(ranks, np.arange(len(times)), times)
        return cls(np.pad(knots, degree, mode="edge"), degree)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    def sparse_at(self, times: Vector) -> sparse.csr_array:
        """Return shape (times, size), with `degree` + 1 entries a row. The ends run on level."""
        inside = np.clip(times, max(-1, self.knots[0]), min(1, self.knots[-1]))
        # Nothing is left to extrapolate, but SciPy's own check of the bounds is a loop in Python.
        return BSpline.design_matrix(inside, self.knots, self.degree, extrapolate=True)

    def at(self, times: Vector) -> Matrix:
        return np.asarray(self.sparse_at(times).toarray())


def polynomial_columns(times: Vector, count: int) -> Matrix:
    """Return 1, t, t², ..., shape (times, count)."""
    return np.vander(times, count, increasing=True).astype(np.float64, copy=False)

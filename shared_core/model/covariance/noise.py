"""Independent noise whose log variance is a curve in time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.splines import Spline

# Up to this many shared times each has its own variance. More share a few B-splines.
MAX_VISITS = 12
SPLINES = 5
# The prior deviation of each one's log variance about the rest. It keeps a few rows from claiming
# to be free of noise.
LOG_SPREAD = 0.7
HELD_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class Noise:
    """Time k has the variance `shape[k]` exp(`basis[k] @ logs`) + `least`, in a fit's own units.

    `place` is each row's time. A row of `basis` adds up to one, and `spread` is the prior deviation
    of the `logs` about their mean.
    """

    basis: Matrix
    shape: Vector
    place: Indices
    least: float
    logs: Vector
    spread: float = LOG_SPREAD

    @classmethod
    def constant(cls, n_rows: int, least: float) -> Self:
        return cls(np.ones((1, 1)), np.ones(1), np.zeros(n_rows, np.intp), least, np.zeros(1))

    @classmethod
    def over_time(cls, curves: Curves, least: float, *, from_second: bool = False) -> Self:
        times = curves.scaled_grid[int(from_second) :]
        by_visit = len(times) <= MAX_VISITS and curves.design == "common"
        basis = Spline.over(times, len(times) if by_visit else SPLINES).at(curves.scaled_grid)
        shape = (curves.scaled_grid >= times[0]).astype(np.float64)
        return cls(basis, shape, curves.grid_index, least, np.zeros(basis.shape[1]))

    @classmethod
    def shaped(cls, curves: Curves, least: float, splines: Matrix, shape: Vector) -> Self:
        """Fit only the level of a known shape, yet have a derivative for each of the splines."""
        return cls(
            splines, shape, curves.grid_index, least, np.zeros(splines.shape[1]), HELD_SPREAD
        )

    @cached_property
    def prior(self) -> Matrix:
        """The penalty is `logs` times this times `logs`."""
        return (np.eye(len(self.logs)) - 1 / len(self.logs)) / self.spread**2

    @cached_property
    def variances(self) -> Vector:
        return (self._fitted + self.least)[self.place]

    @cached_property
    def derivatives(self) -> Matrix:
        """Each row's variance, differentiated in `logs`: shape (rows, logs)."""
        return (self.basis.T * self._fitted).take(self.place, axis=1).T

    @property
    def penalty(self) -> float:
        return float(np.sum((self.logs - self.logs.mean()) ** 2)) / self.spread**2

    def moved(self, step: Vector | float) -> Self:
        return replace(self, logs=self.logs + step)

    def at_level(self, variance: float) -> Self:
        return replace(self, logs=np.full_like(self.logs, np.log(max(variance, self.least))))

    @cached_property
    def _fitted(self) -> Vector:
        return np.asarray(np.exp(self.basis @ self.logs) * self.shape)

"""Independent noise whose log variance is a curve in time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.derivatives import OfVariances
from shared_core.model.covariance.errors import MIN_NOISE, Errors
from shared_core.model.semidefinite import block_diagonal
from shared_core.model.span import scaled_rows
from shared_core.model.splines import Spline

# Up to this many shared times each has its own variance. More share a few B-splines.
MAX_VISITS = 12
SPLINES = 5
# The prior deviation of each one's log variance about the rest. It keeps a few rows from claiming
# to be free of noise.
LOG_SPREAD = 0.7
HELD_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class Noise(Errors):
    """Time k has the variance `shape[k]` exp(`basis[k] @ logs`) + `least`, in a fit's own units.

    `curve` and `place` are each row's curve and time. A row of `basis` adds up to one, and `spread`
    is the prior deviation of the `logs` about their mean.
    """

    curve: Indices
    basis: Matrix
    shape: Vector
    place: Indices
    least: float
    logs: Vector
    spread: float = LOG_SPREAD
    n_strata: int = 1
    known: Vector | None = None

    @classmethod
    def constant(cls, curve: Indices, least: float = MIN_NOISE) -> Self:
        return cls(curve, np.ones((1, 1)), np.ones(1), np.zeros_like(curve), least, np.zeros(1))

    @classmethod
    def over_time(cls, curves: Curves, least: float, *, from_second: bool = False) -> Self:
        times = curves.scaled_grid[int(from_second) :]
        by_visit = len(times) <= MAX_VISITS and curves.design == "common"
        basis = Spline.over(times, len(times) if by_visit else SPLINES).at(curves.scaled_grid)
        shape = (curves.scaled_grid >= times[0]).astype(np.float64)
        return cls(curves.curve, basis, shape, curves.grid_index, least, np.zeros(basis.shape[1]))

    @classmethod
    def shaped(cls, curves: Curves, splines: Matrix, shape: Vector) -> Self:
        """Fit only the level of a known shape, yet have a derivative for each of the splines."""
        logs = np.zeros(splines.shape[1])
        return cls(curves.curve, splines, shape, curves.grid_index, MIN_NOISE, logs, HELD_SPREAD)

    def by_stratum(self, stratum_of_curve: Indices) -> Self:
        """Give each stratum its own copy of the parameters."""
        count = int(stratum_of_curve.max()) + 1
        return replace(
            self,
            basis=np.asarray(np.kron(np.eye(count), self.basis), np.float64),
            shape=np.tile(self.shape, count),
            place=stratum_of_curve[self.curve] * len(self.shape) + self.place,
            logs=np.tile(self.logs, count),
            n_strata=count,
        )

    @cached_property
    def variances(self) -> Vector:
        variances = (self._fitted + self.least)[self.place]
        return variances if self.known is None else variances + self.known

    @cached_property
    def jacobian(self) -> Matrix:
        """Each row's variance, differentiated in `logs`: shape (rows, logs)."""
        return (self.basis.T * self._fitted).take(self.place, axis=1).T

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.variances).sum())

    @cached_property
    def derivatives(self) -> OfVariances:
        return OfVariances(self.jacobian, self.curve)

    @property
    def traces(self) -> Matrix:
        return self.derivatives.contracted(self.precision_diagonal)

    @property
    def n_parameters(self) -> int:
        return len(self.logs)

    @property
    def precision_diagonal(self) -> Vector:
        return 1 / self.variances

    @property
    def penalty(self) -> float:
        logs = self.logs.reshape(self.n_strata, -1)
        return float(np.sum((logs - logs.mean(axis=1, keepdims=True)) ** 2)) / self.spread**2

    @property
    def penalty_derivatives(self) -> tuple[Vector, Matrix]:
        size = len(self.logs) // self.n_strata
        hessian = block_diagonal([2 * (np.eye(size) - 1 / size) / self.spread**2] * self.n_strata)
        return hessian @ self.logs, hessian

    def solve(self, values: Array) -> Array:
        return scaled_rows(values, self.precision_diagonal)

    def whiten(self, values: Array) -> Array:
        return scaled_rows(values, self.variances**-0.5)

    def unwhiten(self, values: Array) -> Array:
        return scaled_rows(values, np.sqrt(self.variances))

    def start(self, residuals: Vector) -> Self:
        return self.at_level(float(np.mean(residuals**2)))

    def moved(self, step: Vector | float) -> Self:
        return replace(self, logs=self.logs + step)

    def with_known(self, variances: Vector | None) -> Self:
        return replace(self, known=variances)

    def at_level(self, variance: float) -> Self:
        return replace(self, logs=np.full_like(self.logs, np.log(max(variance, self.least))))

    @cached_property
    def _fitted(self) -> Vector:
        return np.asarray(np.exp(self.basis @ self.logs) * self.shape)

"""What a mixed model asks of its errors, and the two kinds that need no shared visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.linalg.lapack import dpttrs

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.derivatives import Derivatives, OfVariances
from shared_core.model.covariance.serial import Autoregression
from shared_core.model.covariance.structures import MIN_NOISE
from shared_core.model.own_columns import in_parts

# On the inner scale of time, these ranges are as good as none and as endless.
LOG_RANGES = (-25.0, 20.0)


class Errors(Protocol):
    """A covariance R under which curves are independent, at one value of its parameters."""

    @property
    def log_determinant(self) -> float: ...

    @property
    def derivatives(self) -> Derivatives: ...

    @property
    def traces(self) -> Matrix:
        """Each curve's tr(R⁻¹D), shape (curves, parameters)."""

    @property
    def variances(self) -> Vector: ...

    @property
    def precision_diagonal(self) -> Vector: ...

    def solve(self, values: Array) -> Array: ...

    def whiten(self, values: Array) -> Array: ...

    def colour(self, values: Array) -> Array: ...

    def near(self, residuals: Vector) -> Self:
        """Return a starting point for residuals of any size."""

    def moved(self, step: Vector) -> Self: ...


@dataclass(frozen=True, eq=False)
class Independent:
    """Noise of one variance. Its coordinate is that variance's logarithm."""

    starts: Indices
    n_rows: int
    variance: float = 1.0

    @property
    def log_determinant(self) -> float:
        return self.n_rows * float(np.log(self.variance))

    @property
    def derivatives(self) -> OfVariances:
        return OfVariances(self.variances[:, None], self.starts)

    @property
    def traces(self) -> Matrix:
        return np.diff(self.starts, append=self.n_rows)[:, None].astype(np.float64)

    @property
    def variances(self) -> Vector:
        return np.full(self.n_rows, self.variance)

    @property
    def precision_diagonal(self) -> Vector:
        return np.full(self.n_rows, 1 / self.variance)

    def solve(self, values: Array) -> Array:
        return values / self.variance

    def whiten(self, values: Array) -> Array:
        return values / float(np.sqrt(self.variance))

    def colour(self, values: Array) -> Array:
        return values * float(np.sqrt(self.variance))

    def near(self, residuals: Vector) -> Self:
        return replace(self, variance=max(float(np.mean(residuals**2)), MIN_NOISE))

    def moved(self, step: Vector) -> Self:
        return replace(self, variance=max(self.variance * float(np.exp(step[0])), MIN_NOISE))


@dataclass(frozen=True, eq=False)
class Fading(Autoregression):
    """Autoregression in continuous time, as a model's errors and as their derivatives.

    `unit` is that of `gaps`.
    """

    unit: float = 1.0

    @classmethod
    def between(cls, gaps: Vector, starts: Indices, unit: float) -> Self:
        scaled = gaps / unit
        scaled[starts] = 1e30
        return cls(scaled, np.zeros(2), unit=unit)

    @property
    def derivatives(self) -> Self:
        return self

    @property
    def traces(self) -> Matrix:
        return np.add.reduceat(self._variance_slopes, self._starts, axis=0)

    @property
    def variances(self) -> Vector:
        return np.full(len(self.gaps), np.exp(self.logs[0]))

    @property
    def precision_diagonal(self) -> Vector:
        return 1 / self._variances + np.roll(self._correlations**2 / self._variances, -1)

    def near(self, residuals: Vector) -> Self:
        variance = max(float(np.mean(residuals**2)), MIN_NOISE)
        return super().near(residuals / np.sqrt(variance)).moved(np.array([np.log(variance), 0]))

    def moved(self, step: Vector) -> Self:
        low, high = (np.log(MIN_NOISE), LOG_RANGES[0]), (np.inf, LOG_RANGES[1])
        return replace(self, logs=np.clip(self.logs + step, low, high))

    def moves(self, weighted: Vector) -> Matrix:
        return np.hstack([each(weighted[:, None]) for each in (self._times, self._by_range)])

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        """Write a'D b as -(R a)' dR⁻¹ (R b), in which a row meets only the one before."""
        squares, lagged = np.zeros((2, len(left)))
        for part in in_parts(left.shape[1], len(left)):
            new, before = self._innovations(left[:, part])
            other = (new, before) if right is left else self._innovations(right[:, part])
            squares += np.einsum("cr,cr->r", new, other[0])
            lagged[1:] += np.einsum("cr,cr->r", new[:, 1:], other[1])
            lagged[1:] += np.einsum("cr,cr->r", before, other[0][:, 1:])
        by_row = self._variance_slopes * (squares / self._variances)[:, None]
        by_row[:, 1] += self._rates * lagged / self._variances
        return np.add.reduceat(by_row, self._starts, axis=0)

    def forms(self, columns: Matrix) -> Array:
        return np.array([columns.T @ each(columns) for each in (self._times, self._by_range)])

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(self.gaps == self.gaps[0])

    def _times(self, values: Matrix) -> Matrix:
        """Return R values. R⁻¹ is tridiagonal, and its factors regress each row on the next."""
        factors = np.roll(1 / self._variances, -1), self._bands[1, :-1]
        return np.asarray(dpttrs(*factors, values)[0])

    def _innovations(self, weighted: Matrix) -> tuple[Matrix, Matrix]:
        """Return what is new in each row of R weighted, and all rows but the last, transposed."""
        errors = self._times(weighted).T
        new = errors.copy()
        new[:, 1:] -= self._correlations[1:] * errors[:, :-1]
        return new, errors[:, :-1]

    def _by_range(self, values: Matrix) -> Matrix:
        rates = self._rates[:, None]
        before = self._earlier(rates * np.roll(self._earlier(values), 1, axis=0))
        after = self._later(np.roll(rates * self._later(values), -1, axis=0))
        return np.asarray(np.exp(self.logs[0]) * (before + after))

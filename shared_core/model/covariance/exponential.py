"""Exponential correlation, which is AR(1) in continuous time (Jones and Boadi-Boateng 1991)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.errors import MIN_NOISE, Errors
from shared_core.model.own_columns import in_parts
from shared_core.model.span import scaled_rows

# Curves come in no order, so the first rows are a fair sample for starting values.
SCANNED_ROWS = 2000
# On the inner scale of time, these ranges are as good as none and as endless.
LOG_RANGES = (-25.0, 20.0)


@dataclass(frozen=True, eq=False)
class Exponential(Errors):
    """σ² exp(-lag / δ). It is Markov, so a row needs only the one before.

    `gaps` holds each row's time since that one, in multiples of `unit`. `logs` is log σ² and log δ.
    It serves as its own `Derivatives`.
    """

    gaps: Vector
    logs: Vector
    unit: float = 1.0

    @classmethod
    def over(cls, times: Vector, starts: Indices) -> Self:
        """`starts` holds each curve's first row."""
        unit = float(np.ptp(times)) / 2 or 1.0
        gaps = np.diff(times, prepend=times[0]) / unit
        gaps[starts] = 1e30
        return cls(gaps, np.zeros(2), unit)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())

    @property
    def derivatives(self) -> Self:
        return self

    @property
    def traces(self) -> Matrix:
        return np.add.reduceat(self._log_variance_gradients, self._starts, axis=0)

    @property
    def n_parameters(self) -> int:
        return 2

    @property
    def variances(self) -> Vector:
        return np.full(len(self.gaps), np.exp(self.logs[0]))

    @property
    def precision_diagonal(self) -> Vector:
        return 1 / self._variances + np.roll(self._correlations**2 / self._variances, -1)

    def solve(self, values: Array) -> Array:
        return np.asarray(self._transposed @ self.whiten(values))

    def whiten(self, values: Array) -> Array:
        return np.asarray(self._whitener @ values)

    def unwhiten(self, values: Array) -> Array:
        return self._earlier((values.T * np.sqrt(self._variances)).T)

    def start(self, residuals: Vector) -> Self:
        """Scan the ranges, since the likelihood is flat at short ones."""
        variance = max(float(np.mean(residuals**2)), MIN_NOISE)
        first = residuals[:SCANNED_ROWS] / np.sqrt(variance)
        before, gaps = np.roll(first, 1), self.gaps[:SCANNED_ROWS]

        def deviance(log_range: int) -> float:
            trial = Exponential(gaps, np.array([0.0, log_range]))
            new = first - trial._correlations * before
            return trial.log_determinant + float(new @ (new / trial._variances))

        return replace(self, logs=np.array([np.log(variance), min(range(-14, 11), key=deviance)]))

    def moved(self, step: Vector) -> Self:
        low, high = (np.log(MIN_NOISE), LOG_RANGES[0]), (np.inf, LOG_RANGES[1])
        return replace(self, logs=np.clip(self.logs + step, low, high))

    def with_known(self, variances: Vector | None) -> Errors:
        return self if variances is None else NoisyExponential(self, variances)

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
        by_row = self._log_variance_gradients * (squares / self._variances)[:, None]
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

    @cached_property
    def _correlations(self) -> Vector:
        return np.asarray(np.exp(-self.gaps / np.exp(self.logs[1])))

    @cached_property
    def _variances(self) -> Vector:
        """Each row's, given the one before."""
        return np.asarray(-np.expm1(-2 * self.gaps / np.exp(self.logs[1])) * np.exp(self.logs[0]))

    @cached_property
    def _rates(self) -> Vector:
        """The derivatives in log δ of each row's correlation with the one before."""
        return np.asarray(self._correlations * self.gaps / np.exp(self.logs[1]))

    @cached_property
    def _log_variance_gradients(self) -> Matrix:
        """The derivatives of the logarithms of `_variances`, shape (rows, 2)."""
        by_range = -2 * self._correlations * self._rates * np.exp(self.logs[0]) / self._variances
        return np.column_stack([np.ones(len(by_range)), by_range])

    @cached_property
    def _bands(self) -> Matrix:
        """Each row less its regression on the one before: a diagonal of ones, and the one below."""
        return np.column_stack([np.ones(len(self.gaps)), np.roll(-self._correlations, -1)]).T

    @cached_property
    def _whitener(self) -> sparse.csc_array:
        size = len(self.gaps)
        rows = np.arange(1, 2 * size) // 2
        entries = self._bands.T.ravel()[:-1] * (self._variances**-0.5)[rows]
        starts = np.minimum(2 * np.arange(size + 1), len(rows))
        return sparse.csc_array((entries, rows, starts), (size, size))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._whitener.T

    def _earlier(self, values: Array) -> Array:
        """Sum each row and those before it, each times its correlation with the row."""
        return _substituted(self._bands, values, "N")

    def _later(self, values: Array) -> Array:
        """The same with the rows after it."""
        return _substituted(self._bands, values, "T")


@dataclass(frozen=True, eq=False)
class NoisyExponential(Errors):
    """R + V for a `known` diagonal V, which is no longer Markov.

    With A taking from each row its regression on the one before, A (R + V) A' is tridiagonal. It is
    held as L diag(d) L', for a lower bidiagonal L.
    """

    process: Exponential
    known: Vector

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._factors[0]).sum())

    @property
    def derivatives(self) -> Exponential:
        return self.process

    @property
    def traces(self) -> Matrix:
        process = self.process
        changes = process._log_variance_gradients * process._variances[:, None]
        passed_on = np.roll(self.known * self._signal_shares, 1)
        changes[:, 1] += 2 * process._correlations * process._rates * passed_on
        return np.add.reduceat(changes * self._inverse_diagonal[:, None], process._starts, axis=0)

    @property
    def n_parameters(self) -> int:
        return self.process.n_parameters

    @property
    def variances(self) -> Vector:
        return self.process.variances + self.known

    @property
    def precision_diagonal(self) -> Vector:
        later = np.roll(self.process._correlations**2 * self._inverse_diagonal, -1)
        return 1 / self._factors[0] + self._signal_shares**2 * later

    def solve(self, values: Array) -> Array:
        process, deviations = self.process, np.sqrt(self.process._variances)
        new = scaled_rows(process.whiten(values), deviations).reshape(len(values), -1)
        solved = dpttrs(self._factors[0], self._factors[1][1, :-1], new)[0]
        return np.reshape(process._transposed @ scaled_rows(solved, deviations), values.shape)

    def whiten(self, values: Array) -> Array:
        new = scaled_rows(self.process.whiten(values), np.sqrt(self.process._variances))
        return scaled_rows(_substituted(self._factors[1], new, "N"), self._factors[0] ** -0.5)

    def unwhiten(self, values: Array) -> Array:
        new = scaled_rows(values, np.sqrt(self._factors[0]))
        carried = np.roll(scaled_rows(new, self._factors[1][1]), 1, axis=0)
        return self.process._earlier(new + carried)

    def start(self, residuals: Vector) -> Self:
        return replace(self, process=self.process.start(residuals))

    def moved(self, step: Vector) -> Self:
        return replace(self, process=self.process.moved(step))

    def with_known(self, variances: Vector | None) -> Errors:
        return self.process.with_known(variances)

    @cached_property
    def _factors(self) -> tuple[Vector, Matrix]:
        """d, and the bands of L."""
        correlations = self.process._correlations
        carried = correlations * np.roll(self.known, 1)
        diagonal = self.process._variances + self.known + correlations * carried
        pivots, below, _ = dpttrf(diagonal, -carried[1:])
        return pivots, np.column_stack([np.ones(len(pivots)), np.append(below, 0.0)]).T

    @property
    def _signal_shares(self) -> Vector:
        """The process's share of each row's variance, given those before."""
        return 1 - self.known / self._factors[0]

    @cached_property
    def _inverse_diagonal(self) -> Vector:
        """The diagonal of the tridiagonal matrix's inverse, from the last row backwards."""
        pivots, bands = self._factors
        return _substituted(-(bands**2), 1 / pivots, "T")


def _substituted(bands: Matrix, values: Array, transpose: str) -> Array:
    """Solve with a lower bidiagonal matrix, or its transpose. Its diagonal is taken as ones."""
    columns = values.reshape(len(values), -1)
    return np.reshape(dtbtrs(bands, columns, "L", transpose, "U")[0], values.shape)

"""Errors whose correlation fades with the lag: AR(1) in continuous time, with no other noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.interface import Slope
from shared_core.model.span import Block, dense

# Curves come in no order, so the first rows are a fair sample for a starting point.
SCANNED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Autoregression:
    """σ² exp(-lag / δ), as its own covariance. It is Markov, so a row needs only the one before.

    `gaps` holds each row's time since that one, and `logs` is log σ² and log δ.
    """

    gaps: Vector
    logs: Vector
    penalty: float = 0.0

    @classmethod
    def of(cls, curves: Curves) -> Self:
        gaps = np.diff(curves.scaled_time, prepend=0.0)
        gaps[curves.starts] = 1e30
        return cls(gaps, np.zeros(2))

    @property
    def covariance(self) -> Self:
        return self

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())

    def whiten(self, values: Array) -> Array:
        return np.asarray(self._whitener @ values)

    def colour(self, values: Array) -> Array:
        return self._earlier((values.T * np.sqrt(self._variances)).T)

    def solve(self, values: Array) -> Array:
        return np.asarray(self._transposed @ self.whiten(values))

    def cross(self, columns: Block) -> Matrix:
        white = self._whitener @ columns
        return dense(white.T @ white)

    def near(self, residuals: Vector) -> Self:
        """Scan the ranges, since the likelihood is flat at short ones."""
        first = residuals[:SCANNED_ROWS]
        before, gaps = np.roll(first, 1), self.gaps[:SCANNED_ROWS]

        def deviance(logs: Vector) -> float:
            trial = Autoregression(gaps, logs)
            new = first - trial._correlations * before
            return trial.log_determinant + float(new @ (new / trial._variances))

        return replace(self, logs=min((np.array([0.0, k]) for k in range(-14, 11)), key=deviance))

    def slope(self, weighted: Matrix) -> Slope[Self]:
        """Each row, given the one before, is a regression with a variance. This scores both."""
        white = self._later(weighted) * np.sqrt(self._variances)[:, None]
        before = np.roll(self.colour(white), 1, axis=0)
        by_variance = self._variance_slopes
        by_mean = before * (self._rates / np.sqrt(self._variances))[:, None]
        gradient = (1 - np.vecdot(white, white)) @ by_variance - [0, 2 * np.vdot(white, by_mean)]
        curvature = by_variance.T @ by_variance + np.diag([0, 2 * by_mean[:, 0] @ by_mean[:, 0]])
        return Slope(
            gradient,
            curvature,
            lambda columns: np.zeros((columns.shape[1], 2)),
            lambda step: replace(self, logs=self.logs + step),
        )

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
    def _variance_slopes(self) -> Matrix:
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
        return self._summed(values, "N")

    def _later(self, values: Array) -> Array:
        """The same with the rows after it."""
        return self._summed(values, "T")

    def _summed(self, values: Array, transpose: str) -> Array:
        columns = values.reshape(len(values), -1)
        return np.reshape(dtbtrs(self._bands, columns, "L", transpose, "U")[0], values.shape)

"""A stationary process θ ρ(lag / δ) plus independent noise, as a matrix for each schedule."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.errors import Errors
from shared_core.model.covariance.noise import Noise
from shared_core.model.span import adder

# The power of the lag in each kind's correlation.
POWERS = {"exponential": 1, "gaussian": 2}
LONGEST_LOG_RANGE = 5.0
# A schedule that this many curves share is decomposed once for them all.
SHARED_FROM = 4


@dataclass(frozen=True)
class Batch:
    """Curves of one length: `rows` is (curves, length), and `times` has one row if all share it."""

    rows: Indices
    times: Matrix

    @property
    def copies(self) -> int:
        return len(self.rows) // len(self.times)

    @property
    def distinct(self) -> Indices:
        """The rows of one curve for each row of `times`."""
        return self.rows[: len(self.times)]

    def decay(self, length: float, power: int) -> Array:
        """Return minus the log correlation between each pair of times."""
        lags = np.abs(self.times[:, :, None] - self.times[:, None]) / length
        # The cap keeps clear of subnormal numbers, on which the processor is very slow.
        return np.asarray(np.minimum(lags**power, 50))


def batches_of(curves: Curves) -> list[Batch]:
    batches = []
    for size in np.unique(curves.sizes):
        rows = curves.starts[curves.sizes == size, None] + np.arange(size)
        _, schedule, counts = np.unique(
            curves.grid_index[rows], axis=0, return_inverse=True, return_counts=True
        )
        shared = (counts >= SHARED_FROM) & (counts * size >= 100)
        for index in np.flatnonzero(shared):
            members = rows[schedule == index]
            batches.append(Batch(members, curves.scaled_time[members[:1]]))
        if len(rest := rows[~shared[schedule]]):
            batches.append(Batch(rest, curves.scaled_time[rest]))
    return batches


@dataclass(frozen=True, eq=False)
class Stationary(Errors):
    """The parameters are log θ, log δ, and then the noise's. It is its own `Derivatives`."""

    batches: list[Batch]
    power: int
    noise: Noise
    log_variance: float = 0.0
    log_range: float = 0.0

    @property
    def penalty(self) -> float:
        return self.noise.penalty

    @property
    def penalty_derivatives(self) -> tuple[Vector, Matrix]:
        gradient, hessian = self.noise.penalty_derivatives
        return np.pad(gradient, (2, 0)), np.pad(hessian, (2, 0))

    @property
    def derivatives(self) -> Self:
        return self

    @property
    def n_parameters(self) -> int:
        return 2 + self.noise.n_parameters

    @property
    def traces(self) -> Matrix:
        process = [self._diagonal(map(np.vecdot, self._precisions, each)) for each in self._process]
        by_row = np.column_stack([*process, self.noise.derivatives.moves(self.precision_diagonal)])
        return np.asarray(adder(self.noise.curve) @ by_row)

    @property
    def variances(self) -> Vector:
        return np.asarray(self.noise.variances + np.exp(self.log_variance))

    @property
    def precision_diagonal(self) -> Vector:
        return self._diagonal(np.einsum("cmm->cm", each) for each in self._precisions)

    @property
    def log_determinant(self) -> float:
        pairs = zip(self.batches, self._cholesky, strict=True)
        return float(sum(2 * b.copies * np.log(np.einsum("cmm->cm", r)).sum() for b, r in pairs))

    def solve(self, values: Array) -> Array:
        return self._apply(self._precisions, values)

    def whiten(self, values: Array) -> Array:
        return self._apply(self._whiteners, values)

    def unwhiten(self, values: Array) -> Array:
        return self._apply(self._cholesky, values)

    def process_derivatives(self, values: Array) -> list[Array]:
        """Apply Σ's derivatives in log θ and in log δ."""
        return [self._apply(matrices, values) for matrices in self._process]

    def surface(self, times: Vector) -> Matrix:
        """Return the covariance between the times, without the noise."""
        batch = Batch(np.arange(len(times))[None], times[None])
        return np.asarray(
            np.exp(self.log_variance - batch.decay(np.exp(self.log_range), self.power)[0])
        )

    def start(self, residuals: Vector) -> Self:
        """Scan the ranges, since the likelihood is flat at short ones."""
        trials = (
            replace(self, noise=self.noise.at_level(noise), log_range=log_range)
            for noise in (0.03, 0.3)
            for log_range in (-3.0, -1.0, 1.0)
        )
        return min(
            trials, key=lambda each: each.log_determinant + residuals @ each.solve(residuals)
        )

    def moved(self, step: Vector) -> Self:
        log_range = float(np.clip(self.log_range + step[1], -LONGEST_LOG_RANGE, LONGEST_LOG_RANGE))
        log_variance = self.log_variance + float(step[0])
        noise = self.noise.moved(step[2:])
        return replace(self, noise=noise, log_variance=log_variance, log_range=log_range)

    def moves(self, weighted: Vector) -> Matrix:
        by_noise = self.noise.derivatives.moves(weighted)
        return np.column_stack([*self.process_derivatives(weighted), by_noise])

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        process = [np.vecdot(left, each) for each in self.process_derivatives(right)]
        by_row = np.column_stack([*process, self.noise.derivatives.moves(np.vecdot(left, right))])
        return np.asarray(adder(self.noise.curve) @ by_row)

    def forms(self, columns: Matrix) -> Array:
        process = [columns.T @ each for each in self.process_derivatives(columns)]
        return np.concatenate([process, self.noise.derivatives.forms(columns)])

    def information(self) -> Matrix:
        """Return tr(Σ⁻¹ D Σ⁻¹ D) for each pair of coordinates."""
        total = np.zeros((2 + len(self.noise.logs),) * 2)
        for batch, precision, *process in zip(
            self.batches, self._precisions, *self._process, strict=True
        ):
            by_noise = self.noise.jacobian[batch.distinct].transpose(2, 0, 1)[:, :, None]
            terms = np.concatenate([precision @ np.array(process), precision * by_noise])
            total += batch.copies * np.tensordot(terms, terms.mT, ([1, 2, 3], [1, 2, 3]))
        return total

    @cached_property
    def _process(self) -> tuple[list[Array], list[Array]]:
        decays = [batch.decay(np.exp(self.log_range), self.power) for batch in self.batches]
        matrices = [np.exp(self.log_variance - decay) for decay in decays]
        return matrices, [self.power * d * m for d, m in zip(decays, matrices, strict=True)]

    @cached_property
    def _cholesky(self) -> list[Array]:
        noises = (self.noise.variances[batch.distinct] for batch in self.batches)
        return [
            np.linalg.cholesky(matrix + noise[:, None] * np.eye(noise.shape[1])).astype(np.float64)
            for matrix, noise in zip(self._process[0], noises, strict=True)
        ]

    @cached_property
    def _whiteners(self) -> list[Array]:
        return [np.linalg.inv(factor).astype(np.float64) for factor in self._cholesky]

    @cached_property
    def _precisions(self) -> list[Array]:
        return [whitener.mT @ whitener for whitener in self._whiteners]

    def _diagonal(self, diagonals: Iterable[Array]) -> Vector:
        by_row = np.empty(len(self.noise.curve))
        for batch, diagonal in zip(self.batches, diagonals, strict=True):
            by_row[batch.rows] = diagonal
        return by_row

    def _apply(self, matrices: Iterable[Array], values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        result = np.empty_like(columns)
        for batch, matrix in zip(self.batches, matrices, strict=True):
            result[batch.rows] = matrix @ columns[batch.rows]
        return result.reshape(values.shape)

"""Errors with one matrix over the visits, of which each curve has its own rows and columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.model.covariance.derivatives import OfCoefficients
from shared_core.model.covariance.errors import Errors
from shared_core.model.own_columns import OwnColumns

# These keep a matrix invertible where the likelihood has no maximum.
MIN_SHARE, MIN_VARIANCE = 1e-11, 1e-14
FURTHEST_LINK = 12.0


@dataclass(frozen=True, eq=False)
class Unstructured:
    """Any matrix FF'. A step S takes it to F exp(S) F', so all steps are alike."""

    factor: Matrix

    @property
    def matrix(self) -> Matrix:
        return self.factor @ self.factor.T

    @property
    def changes(self) -> Array:
        row, column = np.tril_indices(len(self.factor))
        half = self.factor.T[row, :, None] * self.factor.T[column, None]
        return np.asarray((half + half.mT) / 2)

    def start(self, deviations: Vector, correlations: Matrix) -> Self:
        values, vectors = np.linalg.eigh(correlations)
        # Pairwise correlations need not be those of any matrix.
        least = max(-2 * values[0], 1e-4)
        return replace(
            self, factor=deviations[:, None] * vectors * np.maximum(values, least) ** 0.5
        )

    def moved(self, step: Vector) -> Self:
        half = np.zeros_like(self.factor)
        half[np.tril_indices(len(half))] = step
        values, vectors = np.linalg.eigh((half + half.T) / 2)
        return replace(self, factor=self.factor @ (vectors * np.exp(values / 2)) @ vectors.T)


@dataclass(frozen=True, eq=False)
class SingleCorrelation:
    """One correlation ρ, the same for all pairs or to the power of their lag in visits.

    The coordinates are `logs`, the log variance of all visits or of each, and then `link`, which
    takes ρ's whole range to the real line.
    """

    n_visits: int
    is_serial: bool
    logs: Vector
    link: float = 0.5

    @property
    def correlation(self) -> float:
        odds = float(np.exp(self.link))
        return (odds - 1) / (odds + self._others)

    @property
    def matrix(self) -> Matrix:
        return np.asarray(self._scales * self.correlation**self._powers)

    @property
    def changes(self) -> Array:
        odds, powers = np.exp(self.link), self._powers
        rate = odds * (1 + self._others) / (odds + self._others) ** 2
        by_link = self._scales * rate * powers * self.correlation ** np.maximum(powers - 1, 0)
        own = np.eye(self.n_visits) if len(self.logs) > 1 else np.ones((1, self.n_visits))
        return np.array([*(self.matrix * (own[:, None] + own[:, :, None]) / 2), by_link])

    def start(self, deviations: Vector, correlations: Matrix) -> Self:
        variances = deviations**2 if len(self.logs) > 1 else np.mean(deviations**2, keepdims=True)
        start = float(np.clip(correlations[self._powers == 1].mean(), 0.05, 0.99))
        link = float(np.log((1 + self._others * start) / (1 - start)))
        return replace(self, logs=np.log(variances), link=link)

    def moved(self, step: Vector) -> Self:
        link = float(np.clip(self.link + step[-1], -FURTHEST_LINK, 2 * FURTHEST_LINK))
        return replace(self, logs=self.logs + step[:-1], link=link)

    @property
    def _others(self) -> int:
        """ρ lies above minus one over this."""
        return 1 if self.is_serial else self.n_visits - 1

    @property
    def _powers(self) -> Indices:
        lags = np.abs(np.arange(self.n_visits) - np.arange(self.n_visits)[:, None])
        return np.asarray(lags if self.is_serial else np.minimum(lags, 1))

    @property
    def _scales(self) -> Matrix:
        deviations = np.broadcast_to(np.exp(self.logs / 2), self.n_visits)
        return np.outer(deviations, deviations)


@dataclass(frozen=True, eq=False)
class Schedules:
    """Which visits each curve has. `seen` is (patterns, visits), and `cell` each row's place."""

    seen: Mask
    pattern: Indices
    cell: Indices

    @classmethod
    def of(cls, curve: Indices, visit: Indices, n_visits: int) -> Self:
        seen = np.zeros((int(curve[-1]) + 1, n_visits), bool)
        seen[curve, visit] = True
        packed = np.packbits(seen, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        return cls(seen[first], pattern, curve * n_visits + visit)

    @cached_property
    def counts(self) -> Vector:
        return np.bincount(self.pattern).astype(np.float64)

    @cached_property
    def both(self) -> Mask:
        return self.seen[:, :, None] & self.seen[:, None]

    @cached_property
    def pairs(self) -> Matrix:
        """How many curves have each pair of visits."""
        return np.asarray((self.seen.T * self.counts) @ self.seen)

    @cached_property
    def columns(self) -> OwnColumns:
        """Each row's visit, as an indicator."""
        curve, visit = np.divmod(self.cell, self.seen.shape[1])
        return OwnColumns(curve, sparse.eye_array(self.seen.shape[1], format="csr")[visit])

    def unshared(self) -> Self:
        """Give each curve a pattern of its own."""
        each = np.arange(len(self.pattern))
        if np.array_equal(self.pattern, each):
            return self
        return replace(self, seen=self.seen[self.pattern], pattern=each)

    def laid_out(self, values: Array) -> Array:
        """Return shape (curves, visits, columns), with zero at the visits that were missed."""
        return self.columns.project(values)


@dataclass(frozen=True, eq=False)
class VisitErrors(Errors):
    """Curves with the same visits share a factorisation. A missed visit stands in it as a one."""

    schedules: Schedules
    shape: Unstructured | SingleCorrelation
    known: Vector | None = None

    @cached_property
    def matrix(self) -> Matrix:
        matrix = self.shape.matrix
        return matrix + np.diag(MIN_SHARE * np.diag(matrix) + MIN_VARIANCE)

    @cached_property
    def log_determinant(self) -> float:
        logs = np.log(np.einsum("pmm->pm", self._cholesky)).sum(axis=1)
        return 2 * float(logs @ self.schedules.counts)

    @cached_property
    def derivatives(self) -> OfCoefficients:
        return OfCoefficients(self.schedules.columns, self.shape.changes)

    @property
    def traces(self) -> Matrix:
        return self.derivatives.contracted(self._precisions)[self.schedules.pattern]

    @property
    def n_parameters(self) -> int:
        return len(self.derivatives.changes)

    @property
    def variances(self) -> Vector:
        variances = np.diag(self.matrix)[self.schedules.cell % len(self.matrix)]
        return variances if self.known is None else variances + self.known

    @property
    def precision_diagonal(self) -> Vector:
        diagonals = np.einsum("pmm->pm", self._precisions)[self.schedules.pattern]
        return np.asarray(diagonals.ravel()[self.schedules.cell])

    def solve(self, values: Array) -> Array:
        return self._apply(self._precisions, values)

    def whiten(self, values: Array) -> Array:
        return self._apply(self._whiteners, values)

    def unwhiten(self, values: Array) -> Array:
        return self._apply(self._cholesky, values)

    def start(self, residuals: Vector) -> Self:
        table = self.schedules.laid_out(residuals)[:, :, 0]
        moments = table.T @ table / np.maximum(self.schedules.pairs, 1)
        deviations = np.sqrt(np.diag(moments) + 1e-8 * np.mean(residuals**2) + MIN_VARIANCE)
        correlations = moments / np.outer(deviations, deviations)
        return replace(self, shape=self.shape.start(deviations, correlations))

    def moved(self, step: Vector) -> Self:
        return replace(self, shape=self.shape.moved(step))

    def with_known(self, variances: Vector | None) -> Self:
        return replace(self, schedules=self.schedules.unshared(), known=variances)

    def exact_hessian(self, weighted: Matrix) -> Matrix | None:
        if not isinstance(self.shape, Unstructured):
            return None
        sums, changes = self.schedules.laid_out(weighted), self.derivatives.changes
        precisions, size = self._precisions[self.schedules.pattern], changes.shape[1]
        others = 2 * sums @ sums.mT - precisions
        pairs = precisions.reshape(len(sums), -1).T @ others.reshape(len(sums), -1)
        flat = changes.reshape(len(changes), -1)
        return flat @ pairs.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1) @ flat.T

    @cached_property
    def _cholesky(self) -> Array:
        padded = np.where(self.schedules.both, self.matrix, np.eye(len(self.matrix)))
        if self.known is not None:
            curve, visit = np.divmod(self.schedules.cell, len(self.matrix))
            padded[curve, visit, visit] += self.known
        return np.asarray(np.linalg.cholesky(padded))

    @cached_property
    def _whiteners(self) -> Array:
        return np.asarray(np.linalg.inv(self._cholesky) * self.schedules.both)

    @cached_property
    def _precisions(self) -> Array:
        return self._whiteners.mT @ self._whiteners

    def _apply(self, matrices: Array, values: Array) -> Array:
        schedules = self.schedules
        result = matrices[schedules.pattern] @ schedules.laid_out(values)
        return result.reshape(-1, result.shape[2])[schedules.cell].reshape(values.shape)

"""Errors with one matrix over the visits, of which each curve has its own rows and columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.model.covariance.derivatives import OfCoefficients
from shared_core.model.covariance.errors import Errors, NewtonParts
from shared_core.model.covariance.visit_patterns import ScaledCorrelation, Unstructured
from shared_core.model.own_columns import OwnColumns
from shared_core.model.span import adder

# These keep a matrix invertible where the likelihood has no maximum.
MIN_SHARE, MIN_VARIANCE = 1e-11, 1e-14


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

    @cached_property
    def by_pattern(self) -> sparse.csr_array:
        """What sums the curves of each pattern."""
        return adder(self.pattern)

    def unshared(self) -> Self:
        """Give each curve a pattern of its own."""
        each = np.arange(len(self.pattern))
        if np.array_equal(self.pattern, each):
            return self
        return replace(self, seen=self.seen[self.pattern], pattern=each)

    def laid_out(self, values: Array) -> Array:
        """Return shape (curves, visits, columns), with zero at the visits that were missed."""
        values = values.reshape(len(values), -1)
        shape = len(self.pattern), self.seen.shape[1], values.shape[1]
        table = np.zeros(shape)
        table.reshape(shape[0] * shape[1], shape[2])[self.cell] = values
        return table


@dataclass(frozen=True, eq=False)
class VisitErrors(Errors):
    """Curves with the same visits share a factorisation. A missed visit stands in it as a one."""

    schedules: Schedules
    shape: Unstructured | ScaledCorrelation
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
        return self.derivatives.contracted(self.precisions)[self.schedules.pattern]

    @property
    def n_parameters(self) -> int:
        return len(self.derivatives.changes)

    @property
    def variances(self) -> Vector:
        variances = np.diag(self.matrix)[self.schedules.cell % len(self.matrix)]
        return variances if self.known is None else variances + self.known

    @property
    def precision_diagonal(self) -> Vector:
        diagonals = np.einsum("pmm->pm", self.precisions)[self.schedules.pattern]
        return np.asarray(diagonals.ravel()[self.schedules.cell])

    def solve(self, values: Array) -> Array:
        return self._apply(self.precisions, values)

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

    def exact_hessian(self, weighted: Matrix) -> Matrix:
        """Sum tr(P D (2W - P) D') + tr((P - W) D₂) over the curves.

        P is a curve's precision, W its sum of w w', and D₂ the second derivative.
        """
        squares = self._squares(weighted)
        precisions = self.precisions * self.schedules.counts[:, None, None]
        first = self.shape.trace_pairs(self.precisions, 2 * squares - precisions)
        return first + self.shape.second_traces(np.sum(precisions - squares, axis=0))

    def newton_parts(self, weighted: Matrix) -> NewtonParts:
        schedules, derivatives = self.schedules, self.derivatives
        table = schedules.laid_out(weighted)
        precision = np.tensordot(schedules.counts, self.precisions, 1)
        gradient = derivatives.contracted((precision - np.sum(table @ table.mT, axis=0))[None])[0]

        def coupling(columns: Matrix) -> Matrix:
            other = table if columns is weighted else schedules.laid_out(columns)
            pairs = table[:, :, 0].T.copy() @ other.reshape(len(other), -1)
            return derivatives.contracted(pairs.reshape(len(pairs), len(pairs), -1).T)

        if isinstance(self.shape, Unstructured):
            squares = self._squares(weighted[:, :1])
            return gradient, self.shape.trace_pairs(self.precisions, squares), coupling
        white = self.whiten(derivatives.moves(weighted[:, 0]))
        return gradient, white.T @ white, coupling

    def _squares(self, weighted: Matrix) -> Array:
        """Return each pattern's sum of w w'."""
        sums = self.schedules.laid_out(weighted)
        squares = (sums @ sums.mT).reshape(len(sums), -1)
        return np.reshape(self.schedules.by_pattern @ squares, self.precisions.shape)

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
    def precisions(self) -> Array:
        """Each pattern's inverse, with zeros at the visits that it lacks."""
        return self._whiteners.mT @ self._whiteners

    def _apply(self, matrices: Array, values: Array) -> Array:
        schedules = self.schedules
        result = matrices.take(schedules.pattern, 0) @ schedules.laid_out(values)
        return result.reshape(-1, result.shape[2]).take(schedules.cell, 0).reshape(values.shape)

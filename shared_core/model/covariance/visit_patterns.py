"""Matrices over the visits: unstructured, or variances times a pattern of correlations.

Each has its `matrix`, its derivatives `changes`, a `start` from sample moments, and `moved`.
For stacks of symmetric A and B, `trace_pairs` sums tr(A D B D') for each pair of derivatives, and
`second_traces` gives tr(A D₂) for each second derivative.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.errors import SMALL_STEP

FURTHEST_LINK = 12.0
# Starting correlations stay within these.
WEAK, STRONG = 0.05, 0.99
COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class Unstructured:
    """Any matrix FF'. A step S takes it to F exp(S) F', so all steps are alike."""

    factor: Matrix

    @property
    def matrix(self) -> Matrix:
        return self.factor @ self.factor.T

    @cached_property
    def changes(self) -> Array:
        row, column = np.tril_indices(len(self.factor))
        half = self.factor.T[row, :, None] * self.factor.T[column, None]
        return np.asarray((half + half.mT) / 2)

    def trace_pairs(self, first: Array, second: Array) -> Matrix:
        size, flat = len(self.factor), self.changes.reshape(len(self.changes), -1)
        pairs = first.reshape(len(first), -1).T @ second.reshape(len(first), -1)
        return flat @ pairs.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1) @ flat.T

    def second_traces(self, gradient: Matrix) -> float:
        """At the optimum the gradient in the matrix is zero."""
        return 0.0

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

    Its coordinate, `link`, takes ρ's whole range to the real line.
    """

    n_visits: int
    is_serial: bool
    link: float = 0.5

    @property
    def value(self) -> float:
        odds = float(np.exp(self.link))
        return (odds - 1) / (odds + self._others)

    @cached_property
    def matrix(self) -> Matrix:
        return np.asarray(self.value**self._powers)

    @property
    def changes(self) -> Array:
        odds, powers = np.exp(self.link), self._powers
        rate = odds * (1 + self._others) / (odds + self._others) ** 2
        return np.array([rate * powers * self.value ** np.maximum(powers - 1, 0)])

    def start(self, correlations: Matrix) -> Self:
        start = float(np.clip(correlations[self._powers == 1].mean(), WEAK, STRONG))
        return replace(self, link=float(np.log((1 + self._others * start) / (1 - start))))

    def moved(self, step: Vector) -> Self:
        link = float(np.clip(self.link + step[0], -FURTHEST_LINK, 2 * FURTHEST_LINK))
        return replace(self, link=link)

    @property
    def _others(self) -> int:
        """ρ lies above minus one over this."""
        return 1 if self.is_serial else self.n_visits - 1

    @property
    def _powers(self) -> Indices:
        lags = _lags(self.n_visits)
        return lags if self.is_serial else np.minimum(lags, 1)


@dataclass(frozen=True, eq=False)
class Toeplitz:
    """A correlation for each lag.

    `links` holds Fisher's z of the partial autocorrelations, any values of which give a positive
    definite matrix (Barndorff-Nielsen and Schou 1973).
    """

    links: Vector

    @property
    def matrix(self) -> Matrix:
        return np.asarray(self._by_lag[0].real[_lags(len(self.links) + 1)])

    @property
    def changes(self) -> Array:
        return np.asarray(self._by_lag.imag[:, _lags(len(self.links) + 1)] / COMPLEX_STEP)

    def start(self, correlations: Matrix) -> Self:
        first = np.arctanh(np.clip(np.diagonal(correlations, 1).mean(), WEAK, STRONG))
        return replace(self, links=first * np.eye(len(self.links))[0])

    def moved(self, step: Vector) -> Self:
        return replace(self, links=np.clip(self.links + step, -FURTHEST_LINK, FURTHEST_LINK))

    @cached_property
    def _by_lag(self) -> np.ndarray:
        """Durbin and Levinson's recursion. Row k's imaginary part differentiates it in link k."""
        count = len(self.links)
        partials = np.tanh(self.links + 1j * COMPLEX_STEP * np.eye(count))
        found, weights, left = np.ones((count, count + 1), complex), partials[:, :0], np.ones(count)
        for lag, partial in enumerate(partials.T):
            found[:, lag + 1] = np.sum(weights * found[:, lag:0:-1], axis=1) + partial * left
            weights = np.column_stack([weights - partial[:, None] * weights[:, ::-1], partial])
            left = left * (1 - partial**2)
        return found


@dataclass(frozen=True, eq=False)
class Antedependence:
    """Each visit has a correlation with the next, and others' are the products of those between.

    `links` holds their Fisher's z.
    """

    links: Vector

    @cached_property
    def matrix(self) -> Matrix:
        count = len(self.links) + 1
        is_later = np.arange(count) > np.arange(count)[:, None]
        products = np.cumprod(np.where(is_later, np.append(1.0, np.tanh(self.links)), 1.0), axis=1)
        return np.asarray(products * products.T)

    @property
    def changes(self) -> Array:
        before, after = np.tril(self.matrix)[:-1], np.triu(self.matrix)[1:]
        half = (before / np.cosh(self.links[:, None]) ** 2)[:, :, None] * after[:, None]
        return np.asarray(half + half.mT)

    def start(self, correlations: Matrix) -> Self:
        return replace(self, links=np.arctanh(np.clip(np.diagonal(correlations, 1), WEAK, STRONG)))

    def moved(self, step: Vector) -> Self:
        return replace(self, links=np.clip(self.links + step, -FURTHEST_LINK, FURTHEST_LINK))


@dataclass(frozen=True, eq=False)
class ScaledCorrelation:
    """The coordinates are `logs`, the log variance of all visits or of each, then the pattern's."""

    logs: Vector
    correlation: SingleCorrelation | Toeplitz | Antedependence

    @classmethod
    def of(cls, kind: str, n_visits: int) -> Self:
        """Take mmrm's name of a structure. One that ends in `h` has a variance for each visit."""
        logs, stem = np.zeros(n_visits if kind.endswith("h") else 1), kind.removesuffix("h")
        if stem in ("cs", "ar1"):
            return cls(logs, SingleCorrelation(n_visits, is_serial=stem == "ar1"))
        links = np.full(n_visits - 1, 0.3)
        return cls(logs, Toeplitz(links) if stem == "toep" else Antedependence(links))

    @cached_property
    def matrix(self) -> Matrix:
        return self._scaled(self.correlation.matrix)

    @cached_property
    def changes(self) -> Array:
        by_logs = self.matrix * ((self._visits[:, None] + self._visits[:, :, None]) / 2)
        return np.concatenate([by_logs, self._scaled(self.correlation.changes)])

    def trace_pairs(self, first: Array, second: Array) -> Matrix:
        """A visit's log variance has the derivative (e s' + s e') / 2, for its column s."""
        count, matrix, flat = (
            len(self.logs),
            self.matrix,
            self.changes.reshape(len(self.changes), -1),
        )
        left, right = first @ matrix, second @ matrix
        crossed = np.sum(left * right.mT, axis=0)
        straight = np.sum(first * (matrix @ right) + (matrix @ left) * second, axis=0)
        pairs = np.empty((len(flat), len(flat)))
        pairs[:count, :count] = self._visits @ (crossed + crossed.T + straight) @ self._visits.T / 4
        sums = np.array([np.sum(first @ each @ second, axis=0) for each in self.changes[count:]])
        pairs[count:] = sums.reshape(len(sums), -1) @ flat.T
        pairs[:count, count:] = pairs[count:, :count].T
        return pairs

    def second_traces(self, gradient: Matrix) -> Matrix:
        """The correlations' own come from central differences."""
        count, pattern, scaled = len(self.logs), self.correlation, self._scaled(gradient)
        traces = np.empty((len(self.changes),) * 2)
        traces[:count] = self._visits @ np.vecdot(self.changes, gradient).T
        traces[count:, :count] = traces[:count, count:].T
        for index, step in enumerate(SMALL_STEP * np.eye(len(traces) - count), count):
            change = pattern.moved(step).changes - pattern.moved(-step).changes
            traces[index, count:] = np.tensordot(change, scaled) / (2 * SMALL_STEP)
        return (traces + traces.T) / 2

    def start(self, deviations: Vector, correlations: Matrix) -> Self:
        variances = deviations**2 if len(self.logs) > 1 else np.mean(deviations**2, keepdims=True)
        return type(self)(np.log(variances), self.correlation.start(correlations))

    def moved(self, step: Vector) -> Self:
        count = len(self.logs)
        return type(self)(self.logs + step[:count], self.correlation.moved(step[count:]))

    @property
    def _visits(self) -> Matrix:
        """The visits whose variance each of the `logs` sets."""
        size = len(self.correlation.matrix)
        return np.eye(size) if len(self.logs) > 1 else np.ones((1, size))

    def _scaled(self, matrices: Array) -> Array:
        deviations = np.exp(self.logs / 2)
        return np.asarray(np.outer(deviations, deviations) * matrices)


def _lags(n_visits: int) -> Indices:
    return np.asarray(np.abs(np.arange(n_visits) - np.arange(n_visits)[:, None]))

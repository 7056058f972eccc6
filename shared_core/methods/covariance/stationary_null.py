"""The null hypothesis of a stationary covariance θ ρ(lag / δ), plus white noise.

For one δ, rotating each curve to the eigenvectors of its correlation matrix makes the likelihood a
sum over independent coordinates. One matrix product then gives it for every response and every
ratio θ/σ² of a lattice. δ moves on a lattice too, and both minima are interpolated. This is the
bootstrap's fast path, and gives what `fit_model` does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.normals import bulk_normals
from shared_core.methods.covariance.pair_smoother import PairSmoother
from shared_core.methods.covariance.schema import CovarianceNullFit, NullName
from shared_core.model.covariance.stationary import POWERS, Batch, batches_of

LOG_RANGES = np.arange(-5.0, 5.01, 0.2)
LOG_RATIOS = np.arange(-7.0, 14.01, 0.25)
SCAN_STRIDE = 4
CACHED_NUMBERS = 2**24

# Quartic interpolation through five neighbouring nodes, on a fine grid between them.
_NODES, _FINE = np.arange(5), np.linspace(0, 4, 801)
_WEIGHTS = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(_NODES, 5))


@dataclass(frozen=True)
class _Node:
    """One δ: each batch's eigenvectors, all the eigenvalues, and the right side at θ = 1."""

    vectors: list[Array]
    values: Vector
    log_determinants: Vector
    right_side: Vector


class StationaryNull:
    """Fitted to residuals of mean zero by maximum likelihood."""

    survives_smoothing = False

    def __init__(
        self, name: NullName, curves: Curves, residuals: Vector, smoother: PairSmoother
    ) -> None:
        self.name, self.curves, self._smoother = name, curves, smoother
        self._residuals, self._batches = residuals, batches_of(curves)
        self._copies = np.concatenate([np.full(b.times.size, b.copies) for b in self._batches])
        self._nodes: dict[int, _Node] = {}
        self._sides: dict[int, Vector] = {}
        numbers = sum(b.times.size * b.times.shape[1] for b in self._batches)
        self._most_nodes = max(1, CACHED_NUMBERS // numbers)

        pieces = self._split(residuals[:, None])
        scanned = range(0, len(LOG_RANGES), SCAN_STRIDE)
        self._start = min(scanned, key=lambda index: self._profile(index, pieces)[0, 0])
        fitted, self.right_side = self._fit(pieces)
        self.variance, self.noise_variance, self.range = map(float, np.exp(fitted[0]))
        self._start = int(np.abs(LOG_RANGES - fitted[0, 2]).argmin())

    @property
    def robust_noise_variance(self) -> float:
        """A spline model would count the rough part of the process as noise a second time."""
        return self.noise_variance

    def draw_gaussian(self, rng: np.random.Generator, size: int, noise_variance: float) -> Matrix:
        return self._power(bulk_normals(rng, (self.curves.n_rows, size)), 0.5, noise_variance)

    def draw_robust(self, rng: np.random.Generator, size: int) -> Matrix:
        chosen = rng.integers(self.curves.n_rows, size=(self.curves.n_rows, size))
        return self._power(self._whitened.take(chosen), 0.5, self.noise_variance)

    def refitter(self, noise_variance: float) -> Callable[[Matrix], Matrix]:
        return lambda residuals: self._fit(self._split(residuals))[1]

    def report(self, scale: float) -> CovarianceNullFit:
        return CovarianceNullFit(
            name=self.name,
            process_variance=self.variance * scale**2,
            correlation_range=self.range * self.curves.time_half_range,
            noise_variance=self.noise_variance * scale**2,
        )

    def _fit(self, pieces: list[Array]) -> tuple[Matrix, Matrix]:
        """Return each response's log θ, log σ² and log δ, and the right side of its covariance."""
        low = min(max(self._start - 2, 0), len(LOG_RANGES) - 5)
        profiles = [self._profile(index, pieces) for index in range(low, low + 5)]
        # Widen the stretch of the lattice until it brackets every response's minimum.
        while True:
            best = np.argmin([profile[0] for profile in profiles], axis=0)
            if best.min() < 2 and low > 0:
                low -= 1
                profiles.insert(0, self._profile(low, pieces))
            elif best.max() > len(profiles) - 3 and low + len(profiles) < len(LOG_RANGES):
                profiles.append(self._profile(low + len(profiles), pieces))
            else:
                break
        deviance, log_variance, log_noise = np.transpose(profiles, (1, 2, 0))
        nodes, weights = _interpolated_minimum(deviance)
        logs = (
            log_variance,
            log_noise,
            np.broadcast_to(LOG_RANGES[low:], (len(best), len(LOG_RANGES) - low)),
        )
        fitted = np.column_stack([_interpolate(values, nodes, weights) for values in logs])
        sides = np.array([self._sides[low + index] for index in range(len(profiles))])
        unit_sides = np.einsum("bk,bkc->bc", weights, sides[nodes])
        return fitted, np.exp(fitted[:, :1]) * unit_sides

    def _profile(self, index: int, pieces: list[Array]) -> Matrix:
        """Return the least deviance at one δ, with its log θ and log σ²; shape (3, responses)."""
        node, n_rows = self._node(index), self.curves.n_rows
        squares = []
        for batch, vectors, piece in zip(self._batches, node.vectors, pieces, strict=True):
            rotated = vectors.mT @ piece
            if batch.copies > 1:
                squares.append(np.einsum("cmb,cmb->mb", rotated, rotated))
            else:
                squares.append(np.square(rotated, out=rotated).reshape(batch.rows.size, -1))
        precisions = 1 / (1 + node.values[:, None] * np.exp(LOG_RATIOS))
        log_noise = np.log(np.concatenate(squares).T @ precisions / n_rows + 1e-300)
        deviance = n_rows * log_noise + node.log_determinants
        nodes, weights = _interpolated_minimum(deviance)
        logs = (deviance, log_noise + LOG_RATIOS, log_noise)
        return np.array([_interpolate(values, nodes, weights) for values in logs])

    def _node(self, index: int) -> _Node:
        if index not in self._nodes:
            if len(self._nodes) >= self._most_nodes:
                del self._nodes[max(self._nodes, key=lambda other: abs(other - index))]
            self._nodes[index] = self._decompose(np.exp(LOG_RANGES[index]))
            self._sides[index] = self._nodes[index].right_side
        return self._nodes[index]

    def _decompose(self, length: float) -> _Node:
        size = self._smoother.n_basis
        vectors, values, products = [], [], np.zeros((size, size))
        for batch in self._batches:
            correlation = self._correlation(batch, length)
            eigen = np.linalg.eigh(correlation)
            vectors.append(eigen.eigenvectors)
            values.append(np.maximum(eigen.eigenvalues, 0.0).ravel())
            basis = self._smoother.grid_basis[self.curves.grid_index[batch.distinct]]
            others = correlation @ basis - basis
            products += batch.copies * basis.reshape(-1, size).T @ others.reshape(-1, size)
        every = np.concatenate(values)
        log_determinants = self._copies @ np.log1p(every[:, None] * np.exp(LOG_RATIOS))
        return _Node(vectors, every, log_determinants, self._smoother.pack(products))

    def _correlation(self, batch: Batch, length: float) -> Array:
        return np.exp(-batch.decay(length, POWERS[self.name]))

    def _power(self, values: Matrix, exponent: float, noise_variance: float) -> Matrix:
        """Multiply each curve by a symmetric power of its covariance."""
        result = np.empty_like(values)
        for batch, node_values, vectors in self._fitted_axes:
            spread = (self.variance * node_values + noise_variance) ** exponent
            result[batch.rows] = (vectors * spread[:, None]) @ vectors.mT @ values[batch.rows]
        return result

    @cached_property
    def _fitted_axes(self) -> list[tuple[Batch, Array, Array]]:
        parts = [(b, *np.linalg.eigh(self._correlation(b, self.range))) for b in self._batches]
        return [(batch, np.maximum(values, 0.0), vectors) for batch, values, vectors in parts]

    @cached_property
    def _whitened(self) -> Vector:
        white = self._power(self._residuals[:, None], -0.5, self.noise_variance)[:, 0]
        standard: Vector = (white - white.mean()) / white.std()
        return standard

    def _split(self, residuals: Matrix) -> list[Array]:
        return [residuals[batch.rows] for batch in self._batches]


def _interpolated_minimum(values: Matrix) -> tuple[Indices, Matrix]:
    """Return the five nodes around each row's minimum, and the weights that interpolate there."""
    nodes = (values.argmin(axis=1) - 2).clip(0, values.shape[1] - 5)[:, None] + _NODES
    near = np.take_along_axis(values, nodes, axis=1)
    return nodes, _WEIGHTS[((near - near[:, :1]) @ _WEIGHTS.T).argmin(axis=1)]


def _interpolate(values: Matrix, nodes: Indices, weights: Matrix) -> Vector:
    interpolated: Vector = np.sum(np.take_along_axis(values, nodes, axis=1) * weights, axis=1)
    return interpolated

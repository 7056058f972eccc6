"""A thin-plate regression spline in time (Wood 2003), with its smoothness chosen by GCV."""

from functools import lru_cache

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.linalg import eigsh

from shared_core.base.arrays import Indices, Matrix, Vector

DIMENSION = 10
MAX_KNOTS = 2000
# Past this many knots, finding only the leading eigenvectors is the quicker way.
FULL_DECOMPOSITION = 100
LOG_STEP = 0.25


class ThinPlateSmoother:
    """The smoother for rows at the times `grid[grid_index]`, with `grid` rising on [-1, 1].

    It is kept in Demmler-Reinsch form: `basis` is orthonormal over the rows, and a smoothing
    parameter λ shrinks coordinate k by 1 / (1 + λ `roughness[k]`). So choosing λ for many
    responses takes one matrix product.
    """

    def __init__(self, grid: Vector, grid_index: Indices, dimension: int = DIMENSION) -> None:
        self.n_rows = len(grid_index)
        chosen = np.linspace(0, len(grid) - 1, min(len(grid), MAX_KNOTS)).round().astype(np.intp)
        self._knots = grid[chosen]
        self._weights, penalty = _radial_basis(self._knots.tobytes(), min(dimension, len(chosen)))
        columns = self._columns(grid)

        # A line is never penalised, so it comes first and the rest is made orthogonal to it.
        counts = np.sqrt(np.bincount(grid_index, minlength=len(grid)))
        upper = np.asarray(np.linalg.qr(counts[:, None] * columns, mode="r"))
        free = min(2, len(grid))
        line = np.linalg.inv(upper[:free, :free])
        _, singular, right = np.linalg.svd(upper[free:, free:] @ penalty)
        kept = singular > 1e-9 * singular.max(initial=0.0)
        bends = penalty @ right[kept].T / singular[kept]
        self._transform = np.block(
            [[line, -line @ upper[:free, free:] @ bends], [np.zeros((len(bends), free)), bends]]
        )
        self.roughness: Vector = np.concatenate([np.zeros(free), singular[kept] ** -2.0])
        self.grid_basis: Matrix = columns @ self._transform
        self.basis: Matrix = self.grid_basis[grid_index]

        rough = self.roughness[free:] if kept.any() else np.ones(1)
        self._log_smoothing = np.arange(
            -np.log(rough.max()) - 9, 12 - np.log(rough.min()), LOG_STEP
        )

    def smooth(self, response: Vector) -> Vector:
        """Return the fitted curve's coefficients on `basis`."""
        coordinates = self.basis.T @ response
        left = np.array([np.sum((response - self.basis @ coordinates) ** 2)])
        return self.shrink(coordinates[:, None], left)[:, 0]

    def residuals(self, response: Vector) -> Vector:
        """Return the response less its smooth mean."""
        centred: Vector = response - response.mean()
        return centred - self.basis @ self.smooth(centred)

    def shrink(self, coordinates: Matrix, left: Vector) -> Matrix:
        """Return the coefficients that GCV chooses, shape (dimension, responses).

        `coordinates` is basis' y, and `left` the sum of squares of y outside the basis's span.
        """
        lost = self._lost(self._log_smoothing)
        spare = self.n_rows - len(self.roughness) + lost.sum(axis=0)
        scores = ((coordinates**2).T @ lost**2 + np.maximum(left, 0.0)[:, None]) / spare**2
        best = scores.argmin(axis=1).clip(1, len(spare) - 2)
        before, at, after = np.take_along_axis(scores, best[:, None] + [-1, 0, 1], axis=1).T
        bend = before - 2 * at + after
        shift = np.divide(before - after, 2 * bend, out=np.sign(before - after), where=bend > 0)
        chosen = self._log_smoothing[best] + LOG_STEP * shift.clip(-1, 1)
        shrunk: Matrix = coordinates * (1 - self._lost(chosen))
        return shrunk

    def basis_at(self, times: Vector) -> Matrix:
        """Return the basis at any times, shape (times, dimension)."""
        basis: Matrix = self._columns(times) @ self._transform
        return basis

    def _lost(self, log_smoothing: Vector) -> Matrix:
        """The share of each coordinate that each smoothing parameter removes."""
        stiffness = self.roughness[:, None] * np.exp(log_smoothing)
        return stiffness / (1 + stiffness)

    def _columns(self, times: Vector) -> Matrix:
        pieces = np.array_split(times, 1 + len(times) * len(self._knots) // 2**18)
        radial = np.vstack(
            [_cubed_distances(piece, self._knots) @ self._weights for piece in pieces]
        )
        return np.hstack([np.vander(times, min(2, len(self._knots)), increasing=True), radial])


def _cubed_distances(times: Vector, knots: Vector) -> Matrix:
    distances: Matrix = np.abs(times[:, None] - knots)
    return distances * distances * distances


@lru_cache(maxsize=4)
def _radial_basis(packed_knots: bytes, dimension: int) -> tuple[Matrix, Matrix]:
    """Return the knots' weights in each penalised function, and the penalty's inverse root.

    A study meets the same knots in every data set, hence the cache.
    """
    knots = np.frombuffer(packed_knots)
    if dimension <= 2:
        return np.zeros((len(knots), 0)), np.zeros((0, 0))
    kernel = _cubed_distances(knots, knots)
    if len(knots) <= max(FULL_DECOMPOSITION, 2 * dimension):
        values, vectors = np.linalg.eigh(kernel)
    else:
        values, vectors = eigsh(kernel, dimension, v0=np.exp(knots))
    leading = np.argsort(-np.abs(values))[:dimension]
    values, vectors = values[leading], vectors[:, leading]
    allowed = null_space(np.vander(knots, 2).T @ vectors)
    energy, axes = np.linalg.eigh(allowed.T @ (values[:, None] * allowed))
    kept = energy > 1e-14 * energy.max()
    return vectors @ allowed, axes[:, kept] / np.sqrt(energy[kept])

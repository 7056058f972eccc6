"""The papers' covariance estimate: smooth the raw products, keep the leading components, add noise.

The smoother is a tensor product of P-splines, fitted to the products of different rows of one
curve. For two levels, products across a cluster's curves give the shared part (Di et al. 2009).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.structures import MAX_SPLINES, rows_on_grid, shared_level
from shared_core.model.covariance.woodbury import ClusterLevel, EffectsCovariance
from shared_core.model.splines import Spline

# Products are correlated, so plain GCV undersmooths. Staicu et al. (2012) use this factor.
GCV_INFLATION = 1.5
NOISE_FLOOR = 1e-4
NOISE_STEPS = 5
# Up to this many distinct times, GCV judges the mean product at each pair of times.
LARGEST_TABLE = 1000


def fit_functional_pca(curves: Curves, values: Vector, pve: float = 0.99) -> EffectsCovariance:
    """Fit to residuals of mean square one, keeping the components that explain the share `pve`."""
    splines = Spline.even(max(1, min(MAX_SPLINES, len(curves.grid) - 1))).sparse_at(
        curves.scaled_grid
    )
    clusters, basis = shared_level(curves), splines.toarray()
    rows = rows_on_grid(curves, splines, share=clusters is None)
    sums, grams = rows.sums(values), rows.by_curve(rows.grams(np.ones(len(values))))

    by_curve = _Products.within(curves, values, curves.curve, sums, grams)
    total = (by_curve - _Products.of_single_rows(curves, values, basis)).smooth()
    own, shared = total, None
    if clusters is not None:
        add = ClusterLevel(total, clusters).total
        by_cluster = _Products.within(curves, values, curves.cluster, add(sums), add(grams))
        between = (by_cluster - by_curve).smooth()
        own = total - between
        shared = ClusterLevel(_components(between, pve), clusters)
    start = EffectsCovariance(rows, _components(own, pve), np.full(len(values), 0.1), shared)
    return _with_fitted_noise(start, values)


@dataclass(frozen=True)
class _Products:
    """The normal equations of a set of products r_j r_k, which never lists them.

    On a small grid, `counts` and `totals` tabulate the products by their two times. Otherwise they
    hold the number of products and the sum of their squares.
    """

    normal: Matrix
    target: Vector
    counts: Array
    totals: Array

    @classmethod
    def within(
        cls, curves: Curves, values: Vector, owner: Indices, sums: Matrix, grams: Array
    ) -> "_Products":
        """All products of rows with the same owner, each row with itself included."""
        flat = grams.reshape(len(grams), -1)
        normal, target = _regroup(flat.T @ flat), (sums.T @ sums).ravel()
        if len(curves.grid) > LARGEST_TABLE:
            squares = np.bincount(owner, values**2)
            count = np.sum(np.bincount(owner) ** 2.0)
            return cls(normal, target, np.asarray(count), np.asarray(squares @ squares))
        counts, totals = (
            _tabulate(weights, owner, curves) for weights in (np.ones(len(values)), values)
        )
        return cls(normal, target, counts, totals)

    @classmethod
    def of_single_rows(cls, curves: Curves, values: Vector, basis: Matrix) -> "_Products":
        counts = np.bincount(curves.grid_index).astype(np.float64)
        squares = np.bincount(curves.grid_index, values**2)
        normal = np.zeros((basis.shape[1] ** 2,) * 2)
        for start in range(0, len(basis), 10_000):
            part = slice(start, start + 10_000)
            outer = (basis[part, :, None] * basis[part, None, :]).reshape(-1, len(normal))
            normal += (outer.T * counts[part]) @ outer
        target = ((basis.T * squares) @ basis).ravel()
        if len(curves.grid) > LARGEST_TABLE:
            return cls(normal, target, np.asarray(counts.sum()), np.asarray(np.sum(values**4)))
        return cls(normal, target, np.diag(counts), np.diag(squares))

    def __sub__(self, other: "_Products") -> "_Products":
        return _Products(
            self.normal - other.normal,
            self.target - other.target,
            self.counts - other.counts,
            self.totals - other.totals,
        )

    def smooth(self) -> Matrix:
        """Return the surface's spline coefficients, with the smoothness that GCV picks."""
        size = round(len(self.target) ** 0.5)
        seen = self.counts > 0
        if not seen.any():
            return np.zeros((size, size))
        if self.counts.ndim:
            n_cells, squares = seen.sum(), np.sum(self.totals[seen] ** 2 / self.counts[seen])
        else:
            n_cells, squares = self.counts.sum(), self.totals.sum()

        # The surface is symmetric, so we solve for one triangle of its coefficients.
        first, second = np.triu_indices(size)
        fold = np.zeros((size * size, len(first)))
        fold[first * size + second, np.arange(len(first))] = 1
        fold[second * size + first, np.arange(len(first))] = 1
        bends = np.diff(np.eye(size), 2, axis=0)
        penalty = fold.T @ (np.kron(bends.T @ bends, np.eye(size)) + 1e-8 * np.eye(size**2)) @ fold
        normal = fold.T @ self.normal @ fold
        weight = np.trace(normal) / np.trace(penalty) if size > 2 else np.trace(normal)
        fit, vectors = eigh(normal, normal + weight * penalty)
        fit = np.clip(fit, 0, 1)
        rotated = vectors.T @ (fold.T @ self.target)

        shrink = 1 / (fit + np.logspace(-5, 5, 41)[:, None] * (1 - fit))
        misfit = np.maximum(squares - (2 * shrink - fit * shrink**2) @ rotated**2, 0)
        freedom = np.maximum(n_cells / 2 - GCV_INFLATION * shrink @ fit, 1e-3)
        best = shrink[np.argmin(misfit / freedom**2)]
        surface: Matrix = (fold @ (vectors @ (best * rotated))).reshape(size, size)
        return surface


def _tabulate(weights: Vector, owner: Indices, curves: Curves) -> Matrix:
    """Sum the products of the weights of rows with one owner, by their two times."""
    table = sparse.csr_array((weights, (owner, curves.grid_index)))
    if curves.filled_share < 0.1:
        return np.asarray((table.T @ table).toarray())
    dense = np.asarray(table.toarray())
    return np.asarray(dense.T @ dense)


def _regroup(pairs: Matrix) -> Matrix:
    """Turn the sum of vec(G) vec(G)' into the sum of G ⊗ G."""
    size = round(len(pairs) ** 0.5)
    return pairs.reshape((size,) * 4).swapaxes(1, 2).reshape(pairs.shape)


def _components(coefficients: Matrix, pve: float) -> Matrix:
    """Return the leading eigenfunctions' coefficients, each times its standard deviation."""
    basis = Spline.even(len(coefficients)).at(np.linspace(-1, 1, 201))
    root = np.linalg.cholesky(basis.T @ basis / len(basis))
    values, vectors = eigh(root.T @ coefficients @ root)
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    explained = np.cumsum(values)
    count = 1 + int(np.searchsorted(explained, pve * explained[-1]))
    return np.asarray(np.linalg.solve(root.T, vectors[:, :count] * np.sqrt(values[:count])))


def _with_fitted_noise(fit: EffectsCovariance, residuals: Vector) -> EffectsCovariance:
    """Solve the likelihood equation for the noise variance, with the components held fixed.

    The usual estimate, the raw less the smooth diagonal, is a small difference of two large and
    noisy terms. Cutting it at zero at each time doubles it on sparse designs with little noise.
    """
    for _ in range(NOISE_STEPS):
        noise = fit.less_effects(residuals)
        variance = float(noise @ noise / np.sum(1 - fit.leverage))
        fit = replace(fit, noise=np.full(len(noise), max(variance, NOISE_FLOOR)))
    return fit

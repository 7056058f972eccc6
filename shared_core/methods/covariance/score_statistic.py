"""The score for a smooth covariance surface, with the null model's own directions taken out.

Each parameter p adds a term D_p to a curve's covariance: the symmetric product of two basis
functions, or a derivative of the null's own. With w = Σ⁻¹r, its uncentred score is Σ w' D_p w, and
the information is J_pq = Σ tr(Σ⁻¹ D_p Σ⁻¹ D_q). The score's mean is J times the true parameters,
so once the null's columns of J are projected out it is zero, whatever Σ was used.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg import null_space

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.methods.covariance.schema import EFFECTS
from shared_core.methods.covariance.score_null import ScoreNull
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.own_columns import OwnColumns, outer_sums
from shared_core.model.semidefinite import inverse_root
from shared_core.model.span import Repeating
from shared_core.model.splines import Spline, polynomial_columns

BASIS_SIZES = (4, 6, 10)
RANK_CUT = 1e-10
# Damps the estimated surface where the data says little. The statistic does not use it.
RIDGE = 0.01


def basis_sizes(n_times: int, n_effects: int) -> list[int]:
    """Return the sizes that the distinct times can carry and that go beyond the null."""
    sizes = {min(size, n_times - 1) for size in BASIS_SIZES}
    return sorted(size for size in sizes if size > n_effects)


@dataclass(frozen=True, eq=False)
class SurfaceScore:
    """The score on one basis. Its parameters are the basis's pairs, then the null's other terms."""

    n_basis: int
    basis: Matrix
    """The functions at the distinct times, the null's polynomials first."""
    information: Matrix
    whitener: Matrix
    """Takes the score to its uncorrelated parts beyond the null, shape (parameters, df)."""

    @classmethod
    def of(cls, null: ScoreNull, n_basis: int, own_information: Matrix) -> "SurfaceScore":
        curves = null.curves
        roots = np.sqrt(np.bincount(curves.grid_index))[:, None]
        own = orthonormal_basis(
            roots * polynomial_columns(curves.scaled_grid, EFFECTS.get(null.name, 0))
        )
        splines = roots * Spline.over(curves.scaled_grid, n_basis).at(curves.scaled_grid)
        basis = orthonormal_basis(np.hstack([own, splines]))[:, :n_basis] / roots
        rows = basis[curves.grid_index]
        size, reducer = basis.shape[1], OwnColumns(curves.curve, rows)
        information = _information(
            null, reducer, null.fit.structure.covariance.solve(rows), own_information
        )
        root = inverse_root(information, RANK_CUT)
        in_null = np.append(np.triu_indices(size)[1] < own.shape[1], [True] * len(own_information))
        lengths = np.sqrt(np.maximum(np.diag(information)[in_null], 1e-300))
        beyond = null_space(information[in_null] @ root / lengths[:, None], np.sqrt(RANK_CUT))
        return cls(n_basis, basis, information, root @ beyond)

    @property
    def df(self) -> int:
        return int(self.whitener.shape[1])

    def parts(self, sums: Array, own_scores: Matrix) -> Matrix:
        """Return the whitened score of each column of w, given each curve's B'w: (columns, df)."""
        scores: Matrix = np.hstack([outer_sums(sums)[:, *self._pairs], own_scores])
        return scores @ self.whitener

    def surface_loadings(self, times: Indices) -> Array:
        """Return what each whitened part adds to the surface, shape (times, times, df).

        That is one Fisher-scoring step away from the null fit, at the chosen distinct times.
        """
        scale = np.sqrt(np.maximum(np.diag(self.information), 1e-300))[:, None]
        damped = self.information / scale / scale.T + RIDGE * np.eye(len(scale))
        steps = np.linalg.solve(damped, self.information @ self.whitener / scale) / scale
        first, second = self._pairs
        basis = self.basis[times]
        half = (basis[:, None, first] * basis[None, :, second]) @ steps[: len(first)]
        loadings: Array = (half + half.transpose(1, 0, 2)) / 2
        return loadings

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        return np.triu_indices(self.basis.shape[1])


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """The scores of one null model, on each basis that has something to test."""

    null: ScoreNull
    scores: tuple[SurfaceScore, ...]

    @classmethod
    def of(cls, null: ScoreNull) -> "ScoreTest":
        own = null.fit.structure.variance_information()
        sizes = basis_sizes(len(null.curves.grid), EFFECTS.get(null.name, 2))
        scores = (SurfaceScore.of(null, size, own) for size in sizes)
        return cls(null, tuple(score for score in scores if score.df))

    def parts(self, weighed: Matrix, variance: Vector) -> list[Matrix]:
        """Return each basis's parts, about standard normal under a Gaussian null."""
        process = [np.einsum("rb,rb->b", weighed, each) for each in self.null.derivatives(weighed)]
        noise = self._noise_derivatives.products(weighed * weighed).T
        own_scores = np.column_stack([*process, noise])
        deviation = np.sqrt(2) * variance[:, None]
        shared, weights = self._bases
        sums = shared.project(weighed)
        pairs = zip(self.scores, weights, strict=True)
        return [score.parts(each @ sums, own_scores) / deviation for score, each in pairs]

    def statistics(self, weighed: Matrix, variance: Vector) -> Matrix:
        """Return the statistics on the chi-square scale, shape (columns of w, bases)."""
        return np.column_stack([np.sum(part**2, axis=1) for part in self.parts(weighed, variance)])

    def observed(self) -> Vector:
        return np.ravel(self.statistics(*self.null.observed()))

    def resample(self, rng: np.random.Generator, size: int) -> Matrix:
        return self.statistics(*self.null.resample(rng, size))

    @cached_property
    def _noise_derivatives(self) -> Repeating:
        noise = self.null.fit.structure.noise
        return Repeating(noise.derivatives, noise.place)

    @cached_property
    def _bases(self) -> tuple[OwnColumns, list[Matrix]]:
        """Columns that span them all, so that one pass over the rows serves; and their weights."""
        curves, bases = self.null.curves, [score.basis for score in self.scores]
        shared = orthonormal_basis(np.hstack(bases))
        return OwnColumns(curves.curve, shared[curves.grid_index]), [b.T @ shared for b in bases]


def _information(
    null: ScoreNull, reducer: OwnColumns, weighed: Matrix, own_information: Matrix
) -> Matrix:
    """Return J, given Σ⁻¹B as `weighed`."""
    size = weighed.shape[1]
    grams = reducer.project(weighed).reshape(-1, size**2)
    products = (grams.T @ grams).reshape((size,) * 4)
    c, d = np.triu_indices(size)
    a, b = c[:, None], d[:, None]
    surface = (products[a, c, b, d] + products[a, d, b, c]) / 2
    noise = (weighed * column[:, None] for column in null.fit.structure.noise.derivatives.T)
    cross = np.array([(weighed.T @ each)[c, d] for each in chain(null.derivatives(weighed), noise)])
    return np.block([[surface, cross.T], [cross, own_information]])

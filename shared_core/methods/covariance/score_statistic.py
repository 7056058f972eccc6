"""The score for a smooth covariance surface, with the null model's own directions taken out.

The parameters are the symmetric products of two basis functions, and then the null's errors'.
The scores need no centring: their mean is the information times the true parameters, which the
efficient score projects out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.inference.covariance_scores import EfficientScore, scoring_step
from shared_core.methods.covariance.schema import EFFECTS
from shared_core.methods.covariance.score_null import ScoreNull
from shared_core.model.covariance.derivatives import OfCoefficients, entries
from shared_core.model.covariance.information import cross_information, errors_information
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.own_columns import OwnColumns, outer_sums
from shared_core.model.span import Repeating
from shared_core.model.splines import Spline, polynomial_columns

BASIS_SIZES = (4, 6, 10)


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
    changes: Array
    """Each pair's derivative, as a matrix on the basis."""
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
        columns, structure = OwnColumns(curves.curve, basis[curves.grid_index]), null.fit.structure
        pairs = OfCoefficients(columns, entries([columns.size]))
        left = cross_information(structure, pairs, [pairs, structure.errors.derivatives])
        count = len(pairs.changes)
        information = np.hstack([left, np.vstack([left[count:].T, own_information])])
        is_new = np.tril_indices(columns.size)[0] >= own.shape[1]
        score = EfficientScore(information, np.pad(is_new, (0, len(own_information))))
        return cls(n_basis, basis, pairs.changes, information, score.whitener())

    @property
    def df(self) -> int:
        return int(self.whitener.shape[1])

    def loadings(self, shared: Matrix) -> Matrix:
        """Return what takes the scores to the whitened parts, given wider, orthonormal functions B.

        Those scores are the entries of Σ (B'w)(B'w)' over the curves, and then the null's own.
        """
        weights, count = self.basis.T @ shared, len(self.changes)
        by_entry = (weights.T @ self.changes @ weights).reshape(count, -1).T @ self.whitener[:count]
        return np.vstack([by_entry, self.whitener[count:]])

    def surface_loadings(self, times: Indices) -> Array:
        """Return what each whitened part adds to the surface, shape (times, times, df).

        That is one Fisher-scoring step away from the null fit, at the chosen distinct times.
        """
        steps = scoring_step(self.information, self.information @ self.whitener)
        surfaces = self.basis[times] @ self.changes @ self.basis[times].T
        return np.tensordot(surfaces, steps[: len(surfaces)], (0, 0))


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """The scores of one null model, on each basis that has something to test."""

    null: ScoreNull
    scores: tuple[SurfaceScore, ...]

    @classmethod
    def of(cls, null: ScoreNull) -> "ScoreTest":
        own = errors_information(null.fit.structure)
        sizes = basis_sizes(len(null.curves.grid), EFFECTS.get(null.name, 2))
        scores = (SurfaceScore.of(null, size, own) for size in sizes)
        return cls(null, tuple(score for score in scores if score.df))

    def parts(self, weighed: Matrix, variance: Vector) -> list[Matrix]:
        """Return each basis's parts, about standard normal under a Gaussian null."""
        moves = self.null.process.process_derivatives(weighed) if self.null.process else []
        process = [np.einsum("rb,rb->b", weighed, each) for each in moves]
        noise = self._noise_derivatives.products(weighed * weighed).T
        shared, loadings = self._bases
        squares = outer_sums(shared.project(weighed)).reshape(len(noise), -1)
        scores = np.column_stack([squares, *process, noise]) / (np.sqrt(2) * variance[:, None])
        return [scores @ each for each in loadings]

    def statistics(self, weighed: Matrix, variance: Vector) -> Matrix:
        """Return the statistics on the chi-square scale, shape (columns of w, bases)."""
        return np.column_stack([np.sum(part**2, axis=1) for part in self.parts(weighed, variance)])

    def observed(self) -> Vector:
        return np.ravel(self.statistics(*self.null.observed()))

    def resample(self, rng: np.random.Generator, size: int) -> Matrix:
        return self.statistics(*self.null.resample(rng, size))

    @cached_property
    def _noise_derivatives(self) -> Repeating:
        return Repeating(self.null.noise.jacobian, self.null.noise.place)

    @cached_property
    def _bases(self) -> tuple[OwnColumns, list[Matrix]]:
        """Columns that span them all, so that one pass over the rows serves; and the loadings."""
        curves, bases = self.null.curves, [score.basis for score in self.scores]
        shared = orthonormal_basis(np.hstack(bases))
        loadings = [score.loadings(shared) for score in self.scores]
        return OwnColumns(curves.curve, shared[curves.grid_index]), loadings

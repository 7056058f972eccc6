"""The covariance of a user's model: any errors, plus any random terms at up to two levels.

Once the rows are whitened by the errors' R, what is left is random coefficients plus unit noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, Self, cast

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.average_information import EffectMoves
from shared_core.model.covariance.derivatives import Derivatives, OfCoefficients, entries
from shared_core.model.covariance.interface import Slope
from shared_core.model.covariance.random_effects import Level, bends, squares_of
from shared_core.model.covariance.row_errors import Errors, Independent
from shared_core.model.covariance.visit_errors import Unstructured, VisitErrors
from shared_core.model.covariance.woodbury import ClusterLevel, EffectRows, EffectsCovariance
from shared_core.model.own_columns import OwnColumns, in_slabs
from shared_core.model.semidefinite import block_diagonal
from shared_core.model.span import Block, dense

# The step of the central differences, in coordinates in which one is a large step.
SMALL_STEP = 1e-4
# A variance that makes up less than this share of what a unit's rows show counts as zero.
MIN_SHOWN = 1e-7
# Columns with more cells than this are solved a few at a time, since a solve makes three copies.
MAX_COPIED = 2**23


@dataclass(frozen=True, eq=False)
class Terms:
    """One level's `part` of the columns, and Σ's derivatives in its entries."""

    part: slice
    blocks: tuple[int, ...]
    directions: OfCoefficients

    @property
    def is_outer(self) -> bool:
        return self.part.stop is None


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """The columns of all levels side by side. The curves' own come first, in `own_blocks`.

    The rest, in `outer_blocks`, belong to the larger units that `outer_of_curve` numbers, in
    rising order. A block is a set of coefficients that may be correlated.
    """

    curve: Indices
    columns: Matrix
    own_blocks: tuple[int, ...]
    outer_blocks: tuple[int, ...] = ()
    outer_of_curve: Indices | None = None

    @cached_property
    def rows(self) -> EffectRows:
        return EffectRows(self.curve, self.columns)

    @cached_property
    def levels(self) -> list[Terms]:
        split = sum(self.own_blocks)
        parts = [(slice(0, split), self.own_blocks, self.curve)] if split else []
        if self.outer_of_curve is not None:
            parts.append((slice(split, None), self.outer_blocks, self.outer_of_curve[self.curve]))
        levels = []
        for part, blocks, unit in parts:
            columns = OwnColumns(unit, self.columns[:, part]) if self.outer_blocks else self.rows
            levels.append(Terms(part, blocks, OfCoefficients(columns, entries(blocks))))
        return levels


@dataclass(frozen=True, eq=False)
class Mixed:
    """It is its own covariance. `loadings` is a block-diagonal root for all of `terms`' columns.

    Its coordinates are the errors', and then each level's.
    """

    errors: Errors
    terms: RandomTerms | None = None
    loadings: Matrix = field(default_factory=lambda: np.empty((0, 0)))
    penalty: float = 0.0

    @property
    def covariance(self) -> Self:
        return self

    @property
    def log_determinant(self) -> float:
        total = self.errors.log_determinant if self._is_whitened else 0.0
        return total + (self._effects.log_determinant if self.terms else 0.0)

    def solve(self, values: Array) -> Array:
        if not self._is_whitened:
            return self._effects.solve(values)
        if values.ndim == 1 or values.size <= MAX_COPIED:
            return self.errors.solve(self.less_effects(values))
        weighted = np.empty_like(values)
        for some in in_slabs(*values.shape[::-1]):
            weighted[:, some] = self.errors.solve(self.less_effects(values[:, some].copy()))
        return weighted

    def cross(self, columns: Block) -> Matrix:
        if not self._is_whitened:
            return self._effects.cross(columns)
        columns = dense(columns)
        if columns.size > 2 * MAX_COPIED:
            slabs = in_slabs(*columns.shape[::-1])
            product = np.hstack([columns.T @ self.solve(columns[:, some]) for some in slabs])
            return (product + product.T) / 2
        white = self.errors.whiten(columns)
        return self._effects.cross(white) if self.terms else white.T @ white

    def whiten(self, values: Array) -> Array:
        white = self.errors.whiten(values) if self._is_whitened else values
        return self._effects.whiten(white) if self.terms else white

    def colour(self, values: Array) -> Array:
        values = self._effects.colour(values) if self.terms else values
        return self.errors.colour(values) if self._is_whitened else values

    def less_effects(self, values: Array) -> Array:
        """Take the predicted random effects off, which leaves the conditional residuals."""
        if not self.terms:
            return values
        predicted = self._effects.coefficients(self._weighted_terms.project(values))
        effects = self.terms.rows.expand(predicted).reshape(values.shape)
        return np.subtract(values, effects, out=effects)

    def afresh(self) -> Self:
        """Return a copy that shares nothing that was computed from the parameters."""
        return replace(self, errors=replace(cast(Any, self.errors)))

    def near(self, residuals: Vector) -> Self:
        if not self.terms:
            return replace(self, errors=self.errors.near(residuals))
        size = self.terms.columns.shape[1]
        start = replace(self, loadings=np.eye(size) * np.sqrt(0.5 / size))
        plain = Independent(np.zeros(1, np.intp), len(residuals), 0.1)
        left = replace(start, errors=plain).less_effects(residuals)
        return replace(start, errors=self.errors.near(1.2 * left))

    def slope(self, weighted: Matrix) -> Slope[Self]:
        """The curvature is the average information."""
        terms, errors = self.terms, self.errors
        sums = self._sums(weighted)
        levels, derivatives = self._levels(sums), errors.derivatives
        by_errors = _gradient(derivatives, self._error_traces, weighted)
        gradient = np.concatenate([by_errors, *(level.gradient for level in levels)])
        own, moved = derivatives.moves(weighted[:, 0]), partial(self._moved, levels)
        if not terms:
            curvature = self.cross(own) + bends(by_errors, levels)
            return Slope(gradient, curvature, lambda columns: columns.T @ own, moved)
        moves = EffectMoves.of(
            terms.rows.size,
            [
                (each.part, s[terms.outer_of_curve if each.is_outer else ..., :, 0], level.changes)
                for each, s, level in zip(terms.levels, sums, levels, strict=True)
            ],
        )

        def coupling(columns: Matrix) -> Matrix:
            is_known = columns is weighted and not terms.outer_blocks
            projected = sums[0] if is_known else terms.rows.project(columns)
            return np.hstack([columns.T @ own, moves.products(projected)])

        white = errors.whiten(own) if self._is_whitened else own
        curvature = moves.information(self._effects, white) + bends(by_errors, levels)
        return Slope(gradient, curvature, coupling, moved)

    def second_derivatives(self, columns: Matrix) -> tuple[Matrix, list[Derivatives]]:
        """Differentiate log|Σ| + Σ_k v_k'Σ⁻¹v_k twice at its least, given the columns v_k.

        Σ's own derivatives come too, in the same coordinates. On the boundary, those that would
        leave it are zero.
        """
        weighted = self.solve(columns)
        levels = self._levels(self._sums(weighted))
        parts, errors = self._derivatives(levels), self.errors
        if (
            not levels
            and isinstance(errors, VisitErrors)
            and isinstance(errors.shape, Unstructured)
        ):
            return errors.second_derivatives(weighted), parts

        def gradient(step: Vector) -> Vector:
            moved = self._moved(levels, step)
            own, at = moved._derivatives(levels), moved.solve(columns)
            pairs = zip(own, moved.traces(own), strict=True)
            return np.concatenate([_gradient(*pair, at) for pair in pairs])

        bent = bends(np.zeros(self.n_errors), levels)
        steps = SMALL_STEP * np.eye(len(bent))
        found = np.array([gradient(step) - gradient(-step) for step in steps]) / (2 * SMALL_STEP)
        return (found + found.T) / 2 + bent, parts

    @cached_property
    def directions(self) -> list[Derivatives]:
        """Σ's derivatives in the errors' coordinates, and in each entry of each level's matrix."""
        return [self.errors.derivatives, *(level.directions for level in self._terms)]

    def traces(self, parts: Sequence[Derivatives]) -> list[Matrix]:
        """Return each unit's tr(Σ⁻¹D), for `directions` or others of the same kinds."""
        traces = [self._error_traces]
        for level, part in zip(self._terms, parts[1:], strict=True):
            assert isinstance(part, OfCoefficients)
            traces.append(part.contracted(self._precisions(level)))
        return traces

    def precision_of(self, columns: OwnColumns) -> Array:
        """Return B_i'Σ⁻¹B_i for each curve's own columns B_i."""
        precision = columns.project(self.errors.solve(columns.dense))
        if self.terms:
            left, right = map(columns.project, self._taken())
            precision -= left @ right.mT
        return precision

    @property
    def precision_diagonal(self) -> Vector:
        return self.errors.precision_diagonal - (np.vecdot(*self._taken()) if self.terms else 0.0)

    @property
    def variances(self) -> Vector:
        """Σ's diagonal."""
        if not self.terms:
            return self.errors.variances
        loaded = self.terms.columns @ self.loadings
        return np.asarray(self.errors.variances + np.vecdot(loaded, loaded))

    def singular_blocks(self) -> list[bool]:
        """Say of each block of coefficients whether its covariance is singular, to the data."""
        found = []
        for level in self._terms:
            root = self.loadings[level.part, level.part]
            shown = root.T @ self._precisions(level).mean(axis=0) @ root
            for end, size in zip(accumulate(level.blocks), level.blocks, strict=True):
                block = slice(end - size, end)
                found.append(bool(np.linalg.eigvalsh(shown[block, block])[0] < MIN_SHOWN))
        return found

    @cached_property
    def n_errors(self) -> int:
        """The number of the errors' coordinates."""
        return int(self.errors.traces.shape[1])

    @property
    def n_parameters(self) -> int:
        return self.n_errors + sum(len(level.directions.changes) for level in self._terms)

    @property
    def _is_whitened(self) -> bool:
        """Whether `_effects` is on the whitened rows. Independent noise can go into it as it is."""
        return not self.terms or not isinstance(self.errors, Independent)

    @cached_property
    def _effects(self) -> EffectsCovariance:
        terms, errors = self.terms, self.errors
        assert terms is not None
        if isinstance(errors, Independent):
            rows, noise = terms.rows, errors.variance
        else:
            rows, noise = terms.rows.with_columns(errors.whiten(terms.columns)), 1.0
        is_own, shared = np.arange(rows.size) < sum(terms.own_blocks), None
        if terms.outer_of_curve is not None:
            shared = ClusterLevel(self.loadings * ~is_own, terms.outer_of_curve)
        noises = np.full(len(terms.curve), noise)
        return EffectsCovariance(rows, self.loadings * is_own, noises, shared)

    @property
    def _terms(self) -> list[Terms]:
        return self.terms.levels if self.terms else []

    @cached_property
    def _weighted_terms(self) -> OwnColumns:
        """R⁻¹Z."""
        assert self.terms is not None
        return self.terms.rows.with_columns(self.errors.solve(self.terms.columns))

    def _taken(self) -> tuple[Matrix, Matrix]:
        """Return columns A and B such that a curve's own block of Σ⁻¹ is R⁻¹ - A B'."""
        return self._weighted_terms.dense, self._weighted_terms.expand(self._effects.doubt)

    @cached_property
    def _error_traces(self) -> Matrix:
        errors = self.errors
        return errors.traces - (errors.derivatives.products(*self._taken()) if self.terms else 0.0)

    def _precisions(self, level: Terms) -> Array:
        """Return Z'Σ⁻¹Z for each of a level's units."""
        if level.is_outer:
            return self._effects.common.precision[:, level.part, level.part]
        return self._effects.precisions[:, level.part, level.part]

    def _sums(self, weighted: Matrix) -> list[Array]:
        """Return each level's Z'w for its units."""
        return [level.directions.columns.project(weighted) for level in self._terms]

    def _levels(self, sums: list[Array]) -> list[Level]:
        return [
            Level.of(
                self.loadings[level.part, level.part],
                self._precisions(level).sum(axis=0),
                squares_of(own),
                self._effects.own.information.sum(axis=0)[level.part, level.part],
                len(own),
                level.blocks,
            )
            for level, own in zip(self._terms, sums, strict=True)
        ]

    def _derivatives(self, levels: list[Level]) -> list[Derivatives]:
        pairs = zip(self._terms, levels, strict=True)
        own = [replace(each.directions, changes=level.changes.T) for each, level in pairs]
        return [self.errors.derivatives, *own]

    def _moved(self, levels: list[Level], step: Vector) -> Self:
        ends = np.cumsum([self.n_errors, *(len(level.gradient) for level in levels)])
        own, *steps = np.split(step, ends[:-1])
        roots = [level.moved(part) for level, part in zip(levels, steps, strict=True)]
        return replace(self, errors=self.errors.moved(own), loadings=block_diagonal(roots))


def _gradient(part: Derivatives, traces: Matrix, weighted: Matrix) -> Vector:
    """Return the deviance's derivatives in a part's parameters, given each unit's tr(Σ⁻¹D)."""
    return np.asarray(np.sum(traces - part.products(weighted, weighted), axis=0))

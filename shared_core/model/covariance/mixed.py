"""The one covariance, Σ = ZGZ' + R (Laird and Ware 1982), with random effects at up to two levels.

Once the rows are whitened by R, what is left is random effects plus unit noise. For a derivative
D of Σ and w = Σ⁻¹r, the deviance's gradient is tr(Σ⁻¹D) - w'D w (Harville 1977), and its Hessian
is approximated by the average information (D w)'Σ⁻¹(D w) (Gilmour, Thompson and Cullis 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, Self, cast

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.average_information import AverageInformation
from shared_core.model.covariance.derivatives import Derivatives, OfCoefficients
from shared_core.model.covariance.errors import Errors, NewtonParts
from shared_core.model.covariance.interface import NewtonSystem
from shared_core.model.covariance.level_coordinates import (
    LevelCoordinates,
    hessian_correction,
    linked_entries,
)
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.random_effects import Level, RandomEffects
from shared_core.model.covariance.stratified import Stratified
from shared_core.model.covariance.woodbury import ClusterLevel, EffectsCovariance
from shared_core.model.own_columns import OwnColumns, in_slabs
from shared_core.model.semidefinite import matrix_sqrt
from shared_core.model.span import Block, dense

# A variance that makes up less than this share of what a unit's rows show counts as zero.
MIN_SHOWN = 1e-7
# Columns with more cells than this are solved a few at a time, since a solve makes three copies.
MAX_COPIED = 2**23


@dataclass(frozen=True, eq=False)
class MixedCovariance:
    """`loadings` holds a factor L of each level's G = LL'. Its parameters are R's, then each G's.

    With `em_steps`, starting values come from that many steps of EM on these loadings, which needs
    independent errors. EM finds each variance's order of size faster than Newton's method.
    """

    errors: Errors
    random: RandomEffects | None = None
    loadings: tuple[Matrix, ...] = ()
    em_steps: int = 0

    @property
    def covariance(self) -> Self:
        return self

    @property
    def penalty(self) -> float:
        return self.errors.penalty

    @property
    def log_determinant(self) -> float:
        total = self.errors.log_determinant if self._is_whitened else 0.0
        return total + (self.effects.log_determinant if self.random else 0.0)

    def solve(self, values: Array) -> Array:
        if not self._is_whitened:
            return self.effects.solve(values)
        if values.ndim == 1 or values.size <= MAX_COPIED:
            return self.errors.solve(self.less_effects(values))
        weighted = np.empty_like(values)
        for some in in_slabs(*values.shape[::-1]):
            weighted[:, some] = self.errors.solve(self.less_effects(values[:, some].copy()))
        return weighted

    def cross(self, columns: Block) -> Matrix:
        if not self._is_whitened:
            return self.effects.cross(columns)
        columns = dense(columns)
        if columns.size > 2 * MAX_COPIED:
            slabs = in_slabs(*columns.shape[::-1])
            product = np.hstack([columns.T @ self.solve(columns[:, some]) for some in slabs])
            return (product + product.T) / 2
        white = self.errors.whiten(columns)
        return self.effects.cross(white) if self.random else white.T @ white

    def whiten(self, values: Array) -> Array:
        white = self.errors.whiten(values) if self._is_whitened else values
        return self.effects.whiten(white) if self.random else white

    def unwhiten(self, values: Array) -> Array:
        values = self.effects.unwhiten(values) if self.random else values
        return self.errors.unwhiten(values) if self._is_whitened else values

    def less_effects(self, values: Array) -> Array:
        """Take the predicted random effects off, which leaves the conditional residuals."""
        if not self.random:
            return values
        if not self._is_whitened:
            return self.effects.less_effects(values)
        predicted = self.effects.coefficients(self._weighted_columns.project(values))
        effects = self.random.rows.expand(predicted).reshape(values.shape)
        return np.subtract(values, effects, out=effects)

    def uncached(self) -> Self:
        """Return a copy that holds none of the factorisations."""
        return replace(self, errors=replace(cast(Any, self.errors)))

    def with_known(self, variances: Vector | None) -> Self:
        """Add a known variance to each row, in place of any that it has."""
        random = self.random
        if random and (rows := random.rows.unshared()) is not random.rows:
            random = replace(random, rows=rows)
        return replace(self, errors=self.errors.with_known(variances), random=random)

    def start(self, residuals: Vector) -> Self:
        if not self.random:
            return replace(self, errors=self.errors.start(residuals))
        rows = self.random.rows
        if self.em_steps:
            # Second differences within curves show the noise.
            second = np.diff(residuals, 2)[rows.unit[2:] == rows.unit[:-2]]
            level = min(float(np.mean(second**2)) / 6, 0.5) if len(second) else 0.5
            found = replace(self, errors=self.noise.at_level(level))
            for _ in range(self.em_steps):
                found = found._em_step(residuals)
            return found
        loadings = tuple(np.eye(len(each)) * np.sqrt(0.5 / rows.size) for each in self.loadings)
        plain = replace(self, errors=Noise.constant(rows.unit).at_level(0.1), loadings=loadings)
        return replace(plain, errors=self.errors.start(1.2 * plain.less_effects(residuals)))

    def newton_system(self, weighted: Matrix) -> NewtonSystem[Self]:
        errors, random, count = self.errors, self.random, self.errors.n_parameters
        by_penalty, penalty_hessian = errors.penalty_derivatives
        if not random:
            gradient, information, products = errors.newton_parts(weighted) or self._parts(weighted)
            gradient = gradient + by_penalty
            hessian = information + hessian_correction(gradient, []) + penalty_hessian
            return NewtonSystem(gradient, hessian, products, partial(self.moved, []))
        own = errors.derivatives.moves(weighted[:, 0])
        by_errors = self._errors_gradient(weighted) + by_penalty
        sums, is_free = random.rows.project(weighted), not random.is_held
        levels = self.coordinates(sums)
        moves = AverageInformation.of(
            random.rows.size,
            [
                (level.part, self._by_curve(level, sums[:, :, 0]) * is_free, each.changes)
                for level, each in zip(random.levels, levels, strict=True)
            ],
        )

        def coupling(columns: Matrix) -> Matrix:
            projected = sums if columns is weighted else random.rows.project(columns)
            return np.hstack([columns.T @ own, moves.products(projected)])

        white = errors.whiten(own) if self._is_whitened else own
        hessian = moves.information(self.effects, white) + hessian_correction(by_errors, levels)
        hessian[:count, :count] += penalty_hessian
        gradient = np.concatenate([by_errors, *(each.gradient * is_free for each in levels)])
        return NewtonSystem(gradient, hessian, coupling, partial(self.moved, levels))

    def _parts(self, weighted: Matrix) -> NewtonParts:
        """Return `newton_parts` for any kind of errors."""
        moves = self.errors.derivatives.moves(weighted[:, 0])
        return self._errors_gradient(weighted), self.cross(moves), lambda v: v.T @ moves

    def _errors_gradient(self, weighted: Matrix) -> Vector:
        """Differentiate log|Σ| + Σ_k v_k'Σ⁻¹v_k in R's parameters, given the columns Σ⁻¹v_k."""
        if isinstance(self.errors, Noise):
            excess = self.precision_diagonal - np.vecdot(weighted, weighted)
            return np.asarray(excess @ self.errors.jacobian)
        products = self.errors.derivatives.products(weighted, weighted)
        return np.asarray(np.sum(self._error_traces - products, axis=0))

    def coordinates(self, sums: Array) -> list[LevelCoordinates]:
        """Return local coordinates for each level's G, given each curve's Z'Σ⁻¹v."""
        information = self.effects.own.information
        return [
            LevelCoordinates.of(
                loadings,
                *self._moments(level, sums),
                self._summed(level, information)[level.part, level.part],
                level.blocks,
            )
            for level, loadings in zip(self.levels, self.loadings, strict=True)
        ]

    def moved(self, levels: Sequence[LevelCoordinates], step: Vector) -> Self:
        """Take a step in R's parameters and in the levels' local coordinates."""
        ends = np.cumsum([self.errors.n_parameters, *(len(each.gradient) for each in levels)])
        own, *steps = np.split(step, ends[:-1])
        loadings = tuple(each.moved(part) for each, part in zip(levels, steps, strict=True))
        return replace(self, errors=self.errors.moved(own), loadings=loadings)

    @property
    def derivatives(self) -> list[Derivatives]:
        """Σ's derivatives in R's parameters, and in each entry of each level's G."""
        return [self.errors.derivatives, *(self.random.derivatives if self.random else ())]

    def traces(self, parts: Sequence[Derivatives]) -> list[Matrix]:
        """Return each unit's tr(Σ⁻¹D), for `derivatives` or others of the same kinds."""
        traces = [self._error_traces]
        for level, part in zip(self.levels, parts[1:], strict=True):
            assert isinstance(part, OfCoefficients)
            each = part.contracted(self._precisions(level))
            each = each if level.is_outer else self.effects.rows.by_curve(each)
            traces.append(self._of_members(level, each))
        return traces

    def derivatives_in(self, levels: Sequence[LevelCoordinates]) -> list[Derivatives]:
        """Return Σ's derivatives in R's parameters, and in the levels' local coordinates."""
        pairs = zip(self.random.derivatives if self.random else (), levels, strict=True)
        own = (replace(part, changes=each.changes.T) for part, each in pairs)
        return [self.errors.derivatives, *own]

    def unit_scores(self, parts: Sequence[Derivatives], weighted: Matrix) -> list[Matrix]:
        """Return each unit's part of minus the deviance's gradient: Σ_k w_k'D w_k - tr(Σ⁻¹D)."""
        pairs = zip(parts, self.traces(parts), strict=True)
        return [part.products(weighted, weighted) - traces for part, traces in pairs]

    def sum_by_cluster(self, values: Matrix, cluster_of_curve: Indices) -> Matrix:
        """Sum the rows of the curves, or of the outer units, over clusters that hold them whole."""
        cluster, outer = cluster_of_curve, self.random.outer_of_curve if self.random else None
        if len(values) == cluster[-1] + 1:
            return values
        if len(values) < len(cluster) and outer is not None:
            cluster = cluster[np.unique(outer, return_index=True)[1]]
        return np.add.reduceat(values, np.flatnonzero(np.diff(cluster, prepend=-1)), axis=0)

    def precision_of(self, columns: OwnColumns) -> Array:
        """Return B_i'Σ⁻¹B_i for each curve's own columns B_i."""
        precision = columns.project(self.errors.solve(columns.dense))
        if self.random:
            left, right = map(columns.project, self._low_rank_part())
            precision -= left @ right.mT
        return precision

    @property
    def precision_diagonal(self) -> Vector:
        if not self._is_whitened:
            return (1 - self.effects.leverage) / self.effects.noise
        taken = np.vecdot(*self._low_rank_part()) if self.random else 0.0
        return self.errors.precision_diagonal - taken

    @property
    def variances(self) -> Vector:
        """Σ's diagonal."""
        total = self.errors.variances
        for part, loadings in zip(self.derivatives[1:], self.loadings, strict=True):
            assert isinstance(part, OfCoefficients)
            loaded = part.columns.columns @ loadings
            total = total + np.vecdot(loaded, loaded)
        return total

    def singular_blocks(self) -> list[bool]:
        """Say of each block of coefficients whether its covariance is singular, to the data."""
        found = []
        for level, loadings in zip(self.levels, self.loadings, strict=True):
            precision, count = self._total_precision(level)
            shown = loadings.T @ precision @ loadings / count
            for end, size in zip(accumulate(level.blocks), level.blocks, strict=True):
                block = slice(end - size, end)
                found.append(bool(np.linalg.eigvalsh(shown[block, block])[0] < MIN_SHOWN))
        return found

    @property
    def n_parameters(self) -> int:
        sizes = (size for level in self.levels for size in level.blocks)
        return self.errors.n_parameters + sum(size * (size + 1) // 2 for size in sizes)

    @property
    def levels(self) -> tuple[Level, ...]:
        return self.random.levels if self.random else ()

    @property
    def is_stratified(self) -> bool:
        by_noise = isinstance(self.errors, Noise) and self.errors.n_strata > 1
        by_levels = any(level.stratum is not None for level in self.levels)
        return by_noise or by_levels or isinstance(self.errors, Stratified)

    @property
    def noise(self) -> Noise:
        """The errors, where they are known to be independent."""
        assert isinstance(self.errors, Noise)
        return self.errors

    @cached_property
    def effects(self) -> EffectsCovariance:
        """Σ itself if the errors are independent, and otherwise Σ on the rows whitened by R."""
        assert self.random is not None
        rows, outer = self.random.rows, self.random.outer_of_curve
        stratum = self.random.stratum_of_curve
        every = np.zeros((2 if stratum is None else stratum.max() + 2, rows.size, rows.size))
        for level, each in zip(self.levels, self.loadings, strict=True):
            every[-1 if level.is_outer else level.stratum or 0, level.part, level.part] = each
        loadings = every[0] if stratum is None else every[:-1]
        shared = None if outer is None else ClusterLevel(every[-1], outer)
        if not self._is_whitened:
            return EffectsCovariance(rows, loadings, self.errors.variances, shared, stratum)
        white = rows.with_columns(self.errors.whiten(rows.dense))
        return EffectsCovariance(white, loadings, np.ones(len(rows.unit)), shared, stratum)

    @property
    def _is_whitened(self) -> bool:
        return not self.random or not isinstance(self.errors, Noise)

    @cached_property
    def _weighted_columns(self) -> OwnColumns:
        """R⁻¹Z."""
        assert self.random is not None
        return self.random.rows.with_columns(self.errors.solve(self.random.rows.dense))

    def _low_rank_part(self) -> tuple[Matrix, Matrix]:
        """Return columns A and B such that a curve's own block of Σ⁻¹ is R⁻¹ - A B'."""
        columns, effects = self._weighted_columns, self.effects
        return columns.dense, columns.expand(effects.rows.by_curve(effects.cond_var))

    @cached_property
    def _error_traces(self) -> Matrix:
        errors = self.errors
        if isinstance(errors, Noise):
            return errors.derivatives.contracted(self.precision_diagonal)
        if not self.random:
            return errors.traces
        return errors.traces - errors.derivatives.products(*self._low_rank_part())

    def _precisions(self, level: Level) -> Array:
        """Return Z'Σ⁻¹Z for each outer unit, or for each pattern of curves."""
        every = self.effects.common.precision if level.is_outer else self.effects.precisions
        return every[:, level.part, level.part]

    def _of_members(self, level: Level, values: Array) -> Array:
        """Set to zero the values of the curves outside the level's stratum."""
        members = self.random.members(level) if self.random else None
        return values if members is None else (values.T * members).T

    def _counts(self, level: Level) -> Vector:
        """Count the level's curves of each pattern."""
        rows, members = self.effects.rows, self.random.members(level) if self.random else None
        return rows.counts if members is None else np.asarray(np.bincount(rows.pattern, members))

    def _summed(self, level: Level, matrices: Array) -> Matrix:
        """Sum the patterns' matrices over the level's curves."""
        flat = self._counts(level) @ matrices.reshape(len(matrices), -1)
        return np.reshape(flat, matrices.shape[1:])

    def _total_precision(self, level: Level) -> tuple[Matrix, int]:
        """Return the sum of Z'Σ⁻¹Z over a level's units, and their number."""
        each = self._precisions(level)
        if level.is_outer:
            return each.sum(axis=0), len(each)
        return self._summed(level, each), round(self._counts(level).sum())

    def _by_unit(self, level: Level, sums: Array) -> Array:
        """Take the curves' Z'w to the level's own."""
        shared, own = self.effects.shared, sums[:, level.part]
        return shared.total(own) if shared and level.is_outer else self._of_members(level, own)

    def _by_curve(self, level: Level, sums: Array) -> Array:
        """The same, for the unit that holds each curve."""
        shared, own = self.effects.shared, self._by_unit(level, sums)
        return own[shared.cluster_of_curve] if shared and level.is_outer else own

    def _moments(self, level: Level, sums: Array) -> tuple[Matrix, Matrix, int]:
        """Return the sums of Z'Σ⁻¹Z and of Z'w w'Z over a level's units, and their number."""
        precision, count = self._total_precision(level)
        flat = self._by_unit(level, sums).mT.reshape(-1, len(precision))
        return precision, flat.T @ flat, count

    def _em_step(self, residuals: Vector) -> Self:
        """Laird and Ware (1982), with one factor for all of the noise's variances."""
        effects, loadings = self.effects, []
        weighted = effects.solve(residuals)
        sums = effects.rows.project(weighted)
        for level, each in zip(self.levels, self.loadings, strict=True):
            (precision, squares, count), old = self._moments(level, sums), each @ each.T
            new = old + old @ (squares - precision) @ old / count
            loadings.append(matrix_sqrt(new * linked_entries(level.blocks)))
        ratio = weighted**2 @ effects.noise / np.sum(1 - effects.leverage)
        noise = self.noise.moved(float(np.log(max(float(ratio), 1e-6))))
        return replace(self, loadings=tuple(loadings), errors=noise)

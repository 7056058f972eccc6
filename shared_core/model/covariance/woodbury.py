"""Random coefficients for each curve and perhaps each cluster, plus independent noise.

Woodbury's identity, (N + ZGZ')⁻¹ = N⁻¹ - N⁻¹Z (G⁻¹ + Z'N⁻¹Z)⁻¹ Z'N⁻¹, once for each level,
makes every operation linear in the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap
from typing import Self

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.own_columns import OwnColumns, in_parts
from shared_core.model.span import Block, BlockT, adder, dense, inner, is_filled, scaled_rows

# Sharing factorisations pays if no more than this share of the curves have their own.
MAX_DISTINCT = 0.8
# Values with at least this many columns and cells are taken in parts, which saves memory.
NARROW, LARGE = 8, 2**22
# Wider columns still take as many rows at a time as these, or adding up the parts would dominate.
WIDE = 64


class EffectRows(OwnColumns):
    """Each curve's columns Z_i. They depend on the design alone, so fits can share them.

    Curves with equal columns may have one `pattern`, and so share a factorisation. `grams` and
    `forms` have one matrix for each pattern.
    """

    def __init__(
        self,
        curve: Indices,
        columns: Block,
        n_curves: int | None = None,
        place: Indices | None = None,
    ) -> None:
        """To share, give each row's `place`, which must fix its columns and its noise variance.

        Rows are then sorted by curve and place, and there may be no second level.
        """
        super().__init__(curve, columns, n_curves)
        self.pattern, self._models = np.arange(self.n_units), None
        if place is None:
            return
        tags = np.random.default_rng(0).integers(2**64, size=place.max() + 1, dtype=np.uint64)
        hashes = np.zeros(self.n_units, np.uint64)
        np.add.at(hashes, curve, tags[place])
        _, first, found = np.unique(hashes, return_index=True, return_inverse=True)
        if len(first) > MAX_DISTINCT * self.n_units:
            return
        model = first[found]
        self.pattern = np.searchsorted(np.sort(first), model)
        is_shown = model[curve] == curve
        self._shown = np.flatnonzero(is_shown)
        self._models = OwnColumns(self.pattern[curve[is_shown]], columns[self._shown], len(first))
        twins = (self._starts[model] - self._starts[:-1])[curve] + np.arange(len(curve))
        self._twin = (np.cumsum(is_shown) - 1)[twins]

    @cached_property
    def counts(self) -> Vector:
        """The curves of each pattern."""
        return np.bincount(self.pattern).astype(np.float64)

    def unshared(self) -> "EffectRows":
        """Give each curve a pattern of its own."""
        return self.with_columns(self.columns) if self._models else self

    def by_curve(self, matrices: Array, curves: slice = slice(None)) -> Array:
        """Take the patterns' matrices to the curves'."""
        return matrices[self.pattern[curves] if self._models else curves]

    def grams(self, weights: Vector) -> Array:
        return self._models.grams(weights[self._shown]) if self._models else super().grams(weights)

    def forms(self, matrices: Array) -> Vector:
        return self._models.forms(matrices)[self._twin] if self._models else super().forms(matrices)


@dataclass(frozen=True, eq=False)
class ClusterLevel:
    """Coefficients that a cluster's curves share, `loadings` times standard normals."""

    loadings: Matrix
    cluster_of_curve: Indices

    def total(self, values: Array) -> Array:
        """Sum shape (curves, ...) to (clusters, ...)."""
        totals = self._adder @ values.reshape(len(values), -1)
        return np.reshape(totals, (len(totals), *values.shape[1:]))

    def part(self, curves: slice) -> "ClusterLevel":
        cluster = self.cluster_of_curve[curves]
        return ClusterLevel(self.loadings, cluster - cluster[0])

    @cached_property
    def _adder(self) -> sparse.csr_array:
        return adder(self.cluster_of_curve)


@dataclass(frozen=True, eq=False)
class Posterior:
    """One level's coefficients given the rows, for units whose rows carry `information`."""

    information: Array
    covariance: Array
    log_determinants: Vector

    @classmethod
    def of(cls, information: Array, loadings: Matrix) -> Self:
        covariance, log_determinants = np.empty_like(information), np.empty(len(information))
        for part in in_parts(len(information), 2 * information[0].size):
            inverse = _inverse_cholesky(information[part], loadings)
            log_determinants[part] = -2 * np.log(np.einsum("kkn->kn", inverse)).sum(axis=0)
            root = loadings @ inverse
            covariance[part] = np.einsum("kan,kbn->abn", root, root).transpose(2, 0, 1)
        return cls(information, covariance, log_determinants)

    @cached_property
    def precision(self) -> Array:
        """Z'V⁻¹Z, where V holds this level and those within it."""
        precision = np.empty_like(self.information)
        for part in in_parts(len(precision), 4 * precision[0].size):
            each = self.information[part]
            np.subtract(each, each @ self.covariance[part] @ each, out=precision[part])
        return precision


@dataclass(frozen=True, eq=False)
class EffectsCovariance:
    """Curve i is Z_i L z_i for standard normal z_i and L = `loadings`, plus noise.

    `noise` holds each row's variance. With `shared`, a curve also holds its cluster's part. With
    `stratum`, which numbers each curve's, `loadings` stacks an L for each stratum.
    """

    rows: EffectRows
    loadings: Matrix
    noise: Vector
    shared: ClusterLevel | None = None
    stratum: Indices | None = None

    @cached_property
    def own(self) -> Posterior:
        """By pattern, and given the cluster's part."""
        information = self.rows.grams(self._weights)
        if self.stratum is None:
            return Posterior.of(information, self.loadings)
        covariance, log_determinants = np.empty_like(information), np.empty(len(information))
        for index, loadings in enumerate(self.loadings):
            patterns = np.unique(self.rows.pattern[self.stratum == index])
            part = Posterior.of(information[patterns], loadings)
            covariance[patterns], log_determinants[patterns] = (
                part.covariance,
                part.log_determinants,
            )
        return Posterior(information, covariance, log_determinants)

    @cached_property
    def common(self) -> Posterior:
        """By cluster."""
        assert self.shared is not None
        return Posterior.of(self.shared.total(self.own.precision), self.shared.loadings)

    @cached_property
    def log_determinant(self) -> float:
        even = self._even_weight
        total = -len(self.noise) * np.log(even) if even else np.log(self.noise).sum()
        total += self.own.log_determinants @ self.rows.counts
        return float(total + (self.common.log_determinants.sum() if self.shared else 0.0))

    def solve(self, values: Array) -> Array:
        weighted = self.less_effects(values)
        np.multiply(weighted.T, self._even_weight or self._weights, out=weighted.T)
        return weighted

    def less_effects(self, values: Array) -> Array:
        """Take the predicted effects off, which leaves the conditional residuals."""
        if values.ndim == 1 or values.shape[1] < NARROW or values.size < LARGE:
            effects = self.rows.expand(self.predict(values)).reshape(values.shape)
            return np.subtract(values, effects, out=effects)
        left = np.empty_like(values)
        for curves, rows, own in self._parts(values.shape[1]):
            weighted, factor = self._over_noise(values[rows], rows)
            sums = factor * own.project(weighted)
            np.subtract(values[rows], own.expand(self.coefficients(sums, curves)), out=left[rows])
        return left

    def predict(self, values: Array) -> Array:
        """Return the curves' expected coefficients, shape (curves, size, columns)."""
        weighted, factor = self._over_noise(values, slice(None))
        return self.coefficients(factor * self.rows.project(weighted))

    def coefficients(self, sums: Array, curves: slice = slice(None)) -> Array:
        """The same, given Z' (values / noise) for each of some whole clusters' `curves`."""
        alone = self._own_covariance[curves] @ sums
        if self.shared is None:
            return alone
        cluster = self.shared.cluster_of_curve[curves]
        level = self.shared if len(sums) == self.rows.n_units else self.shared.part(curves)
        evidence = level.total(sums - self.own.information[curves] @ alone)
        common = self.common.covariance[cluster[0] : cluster[-1] + 1] @ evidence
        return alone + self._passed_on[curves] @ common[level.cluster_of_curve]

    def cross(self, columns: Block) -> Matrix:
        width = columns.shape[1]
        product = np.zeros((width, width))
        for curves, rows, own in self._parts(width):
            part = columns if own is self.rows else columns[rows]
            if is_filled(part) and part.shape[0] * width <= LARGE:
                part = dense(part)
            weighted, factor = self._over_noise(part, rows)
            stacked = own.stacked(weighted)
            sums = dense(stacked).reshape(own.n_units, own.size, width)
            if is_filled(stacked):
                stacked = sums.reshape(stacked.shape)
            explained = self.coefficients(sums, curves).reshape(stacked.shape)
            product += factor * (inner(part, weighted) - factor * (stacked.T @ explained))
        return (product + product.T) / 2

    def whiten(self, values: Array) -> Array:
        white = scaled_rows(values, 1 / self._deviation)
        for root in self._roots:
            white = root.applied(white, root.inverse)
        return white

    def unwhiten(self, values: Array) -> Array:
        for root in reversed(self._roots):
            values = root.applied(values, root.forward)
        return scaled_rows(values, self._deviation)

    @cached_property
    def leverage(self) -> Vector:
        """How far each row's predicted value follows the row. So diag Σ⁻¹ = (1 - it) / noise."""
        return self.rows.forms(self.cond_var) / self.noise

    @property
    def cond_var(self) -> Array:
        """The covariance of each pattern's coefficients, with its cluster's, given the rows."""
        if self.shared is None:
            return self.own.covariance
        return self.own.covariance + self._passed_on @ self._common_cond_var @ self._passed_on.mT

    @cached_property
    def precisions(self) -> Array:
        """Each pattern's Z'Σ⁻¹Z."""
        own = self.own.precision
        return own if self.shared is None else own - own @ self._common_cond_var @ own

    def studentised(self, residuals: Vector) -> Vector:
        """Return the conditional residuals, each scaled to have its noise's variance."""
        return self.less_effects(residuals) / np.sqrt(np.maximum(1 - self.leverage, 1e-11))

    def stretches(self, width: int) -> Iterator[slice]:
        """Split the curves into a few whole clusters at a time, for work on so many columns."""
        count, cells = self.rows.n_units, self.rows.size * min(width, WIDE)
        firsts = np.array([part.start for part in in_parts(count, cells)])
        if self.shared:
            cluster = self.shared.cluster_of_curve
            firsts = np.unique(np.searchsorted(cluster, cluster[firsts]))
        return starmap(slice, pairwise([*firsts, count]))

    @cached_property
    def _own_covariance(self) -> Array:
        return self.rows.by_curve(self.own.covariance)

    @property
    def _common_cond_var(self) -> Array:
        assert self.shared is not None
        return self.common.covariance[self.shared.cluster_of_curve]

    @cached_property
    def _passed_on(self) -> Array:
        """How far a curve's expected coefficients move with its cluster's."""
        return np.eye(self.rows.size) - self.own.covariance @ self.own.information

    @cached_property
    def _weights(self) -> Vector:
        return 1 / self.noise

    @cached_property
    def _even_weight(self) -> float | None:
        return None if np.ptp(self.noise) else float(1 / self.noise[0])

    def _over_noise(self, values: BlockT, rows: slice) -> tuple[BlockT, float]:
        """Return these rows' values over their noise, in two factors. Even noise needs no copy."""
        if self._even_weight:
            return values, self._even_weight
        return scaled_rows(values, self._weights[rows]), 1.0

    @cached_property
    def _deviation(self) -> Vector:
        return np.sqrt(self.noise)

    @cached_property
    def _roots(self) -> list["_SquareRoot"]:
        rows, deviation = self.rows, self._deviation[:, None]
        stratum = self.stratum
        loaded = (
            rows.dense @ self.loadings if stratum is None else rows.expand(self.loadings[stratum])
        )
        own = _SquareRoot.of(loaded / deviation, rows.unit)
        if self.shared is None:
            return [own]
        common = own.applied(rows.dense @ self.shared.loadings / deviation, own.inverse)
        return [own, _SquareRoot.of(common, self.shared.cluster_of_curve[rows.unit])]

    def _parts(self, width: int) -> Iterator[tuple[slice, slice, OwnColumns]]:
        """Yield each stretch's curves, rows and columns."""
        return ((curves, *self.rows.part(curves)) for curves in self.stretches(width))


@dataclass(frozen=True, eq=False)
class _SquareRoot:
    """The symmetric root of I + U U' for each owner's rows of U, as I + U `forward` U'."""

    columns: OwnColumns
    forward: Array
    inverse: Array

    @classmethod
    def of(cls, columns: Matrix, owner: Indices) -> Self:
        own = OwnColumns(owner, columns)
        values, vectors = np.linalg.eigh(own.project(columns))
        root = np.sqrt(1 + np.maximum(values, 0))[:, None]
        scaled = vectors / (1 + root)
        return cls(own, scaled @ vectors.mT, -(scaled / root) @ vectors.mT)

    def applied(self, values: Array, middle: Array) -> Array:
        changed = self.columns.expand(middle @ self.columns.project(values)).reshape(values.shape)
        changed += values
        return changed


def _inverse_cholesky(information: Array, loadings: Matrix) -> Array:
    """Invert the lower Cholesky factor of each I + L'A L, and return shape (rank, rank, units).

    Each step of the elimination runs over all the units, since LAPACK's overhead on each would
    dwarf the arithmetic. It turns [I + L'A L, I] into the upper factor and the lower's inverse.
    """
    count, (size, rank) = len(information), loadings.shape
    work, each = np.zeros((rank, 2 * rank, count)), np.arange(rank)
    half = loadings.T @ information.reshape(count, -1).T.reshape(size, -1)
    np.matmul(loadings.T, half.reshape(rank, size, count), out=work[:, :rank])
    work[each, each] += 1
    work[each, rank + each] = 1
    for index in range(rank):
        band = work[:, index : index + rank + 1]
        if index:
            band[index] -= np.einsum("kn,kbn->bn", band[:index, 0], band[:index])
        band[index] /= np.sqrt(np.maximum(band[index, 0], 1))
    return work[:, rank:]

"""Clusters' scores for whatever a wider mean adds to the null hypothesis's.

With T the added columns, off the null's by generalised least squares, cluster i's score is
u_i = T_i'Σ_i⁻¹r_i. It has mean zero even when being seen depends on earlier values, if Σ is right;
and with complete data, whatever Σ is. δ = I⁻¹Σu_i estimates the departure under any weights,
as far as it lies in T's span. This is the effective score of Hemerik, Goeman and Finos (2020).

When being seen depends on earlier values, the fitted Σ follows a departure and takes part of it up.
The efficient score is then u_i less what cluster i moves the total by through Σ, and its
information is smaller to match.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.interface import Covariance
from shared_core.model.own_columns import OwnColumns
from shared_core.model.semidefinite import inverse_sqrt, matrix_sqrt
from shared_core.model.span import Block, Span, inner, product

MAX_LEVERAGE = 0.95
# Leverage is an average over clusters. As many are used as fit in these cells, and at least 64.
LEVERAGE_CELLS = 2**20
LEVERAGE_CLUSTERS = 64
# The covariance takes at most this share of the information on any departure.
MAX_TAKEN = 0.9


class Influence(Protocol):
    """How a fitted covariance follows the data. See `CovarianceInfluence`."""

    @property
    def of_clusters(self) -> Matrix: ...

    @property
    def remaining_step(self) -> Vector: ...

    def coupling(self, weighted: Matrix, about: Vector | None = None) -> Matrix: ...


class Unweighted:
    """The identity, for scores that trust no covariance. Dropout can bias those."""

    log_determinant = 0.0

    def solve(self, values: Array) -> Array:
        return values

    whiten = unwhiten = solve

    def cross(self, columns: Block) -> Matrix:
        return inner(columns, columns)


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores are in coordinates in which their total is standard normal if Σ is right.

    The first `n_null` coordinates of `span` are the null's. `factor` is the upper Cholesky factor
    of the information, so to project out the first columns is to drop the first coordinates.
    """

    curves: Curves
    covariance: Covariance
    span: Span
    n_null: int
    factor: Matrix
    residuals: Vector
    _influence: Influence | None = None
    _coupling: Matrix | None = None

    @classmethod
    def of(
        cls, curves: Curves, covariance: Covariance, residuals: Vector, span: Span, n_null: int
    ) -> Self:
        """`residuals` are about any mean that the null allows."""
        factor = cholesky(span.basis.T @ covariance.cross(span.columns) @ span.basis)
        return cls(curves, covariance, span, n_null, factor, residuals)

    def efficient(self, influence: Influence) -> Self:
        """Return the scores that allow for the covariance's having been fitted.

        The coupling is taken about the wider mean. About the null's it holds a multiple of the
        total itself, which would then be judged against too small a variance.
        """
        size, own = len(self.factor) - self.n_null, np.s_[self.n_null :, self.n_null :]
        weighted = self.covariance.solve(self._tested.values(np.eye(size)))
        about = self._weighted - weighted @ self.total
        coupling = influence.coupling(weighted, about)
        taken, axes = np.linalg.eigh(coupling @ coupling.T)
        left = cholesky(axes * (1 - np.minimum(taken, MAX_TAKEN)) @ axes.T)
        factor = self.factor.copy()
        factor[own] = left @ factor[own]
        coupling = dtrtri(left)[0].T @ coupling
        return replace(self, factor=factor, _influence=influence, _coupling=coupling)

    @cached_property
    def total(self) -> Vector:
        total = self._tested.coordinates(self._weighted)
        if self._influence and self._coupling is not None:
            total -= self._coupling @ self._influence.remaining_step
        return total

    @cached_property
    def cluster_scores(self) -> Matrix:
        """Each cluster's score, corrected for leverage as in HC2: shape (clusters, scores).

        Fitting the null shrinks the scores, so that they vary less than their total does. With few
        subjects or many other terms, plain flips would reject too often.
        """
        plain = OwnColumns(self.curves.cluster, self.span.columns).sums(self._weighted)
        leverage, axes = np.linalg.eigh(self._leverage())
        enlarged = axes / np.sqrt(1 - np.clip(leverage, 0, MAX_LEVERAGE)) @ axes.T
        scores = plain @ (self._tested.basis @ enlarged)
        if self._influence and self._coupling is not None:
            scores -= self._influence.of_clusters @ (self._coupling.T @ enlarged)
        return np.asarray(scores)

    @cached_property
    def to_departure(self) -> Matrix:
        """Takes scores to δ's coordinates in `span`, so that δ's sum of squares is theirs."""
        return self._inverse[self.n_null :, self.n_null :]

    @cached_property
    def to_size(self) -> Matrix:
        """The same as far as δ's sum of squares goes, but with the censored rows left out of it.

        Where all rows are censored, δ runs away with every cluster's score of one sign.
        """
        if self.curves.censoring is None:
            return self.to_departure
        gram = self.span.gram_of(np.flatnonzero(self.curves.censoring == 0))
        null, tested = np.s_[: self.n_null], np.s_[self.n_null :]
        shared = gram[tested, null] @ inverse_sqrt(gram[null, null])
        return matrix_sqrt(gram[tested, tested] - shared @ shared.T) @ self.to_departure

    @cached_property
    def departure(self) -> Span:
        """Its `values` of the scores are δ at the rows, less δ's least-squares null fit."""
        return Span(self.span.columns, self.span.basis[:, self.n_null :] @ self.to_departure)

    def coordinates(self, total: Vector) -> Vector:
        """Return the coordinates in `span` of what the wider fit adds to the null's."""
        return self._inverse[:, self.n_null :] @ total

    def of_effects(self, coordinates: Array) -> Array:
        """Return the scores that effects with these coordinates in `span` would have."""
        return self.factor[self.n_null :] @ coordinates

    @cached_property
    def _inverse(self) -> Matrix:
        return np.asarray(dtrtri(self.factor)[0])

    @cached_property
    def _null(self) -> Span:
        return Span(self.span.columns, self.span.basis @ self._inverse[:, : self.n_null])

    @cached_property
    def _tested(self) -> Span:
        return Span(self.span.columns, self.span.basis @ self._inverse[:, self.n_null :])

    @cached_property
    def _weighted(self) -> Vector:
        change = self._null.values(self._null.coordinates(self.covariance.solve(self.residuals)))
        return self.covariance.solve(self.residuals - change)

    def _leverage(self) -> Matrix:
        """Return Σ B_i'B_i for B_i = X_i'Σ_i⁻¹T_i: the share of the variance that the fit takes."""
        curves, size = self.curves, len(self.total)
        total, columns = np.zeros((size, size)), self.span.columns
        width = size if isinstance(columns, np.ndarray) else columns.shape[1]
        affordable = max(LEVERAGE_CLUSTERS, LEVERAGE_CELLS // width // max(self.n_null, 1))
        count = min(curves.n_clusters, affordable)
        rows = int(np.searchsorted(curves.cluster, count))
        by_cluster = OwnColumns(curves.cluster[:rows], product(columns[:rows], self._tested.basis))
        step = max(1, LEVERAGE_CELLS // max(curves.n_rows, count * size))
        for first in range(0, self.n_null, step):
            null = product(columns, self._null.basis[:, first : first + step])
            parts = by_cluster.project(self.covariance.solve(null)[:rows]).mT.reshape(-1, size)
            total += parts.T @ parts
        return total * (curves.n_clusters / count)

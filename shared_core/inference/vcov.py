"""Standard errors, degrees of freedom and Wald tests, for any fit. Nothing else computes them.

A method hands over its fit and rows L of weights on the columns of the fit's mean. Each estimator
works in the coordinates in which the model's own covariance of the coefficients, (X'Σ⁻¹X)⁻¹, is
the identity, and supplies two things there: its `matrix`, and its `degrees_of_freedom`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from shared_core.base.arrays import Array, Mask, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.bounds import unmeasured
from shared_core.model.censored import Curvature
from shared_core.model.covariance.derivatives import Derivatives
from shared_core.model.covariance.information import observed_hessian
from shared_core.model.family import inverse_jacobian, on_pearson_scale
from shared_core.model.fit import Fit
from shared_core.model.influence import CovarianceInfluence
from shared_core.model.orthonormal import ESTIMABLE
from shared_core.model.own_columns import OwnColumns, in_slabs

# Degrees of freedom past this are as good as infinite, which JSON cannot hold.
MAX_DF = 1e9
# A direction in which the deviance bends less than this is one along the boundary.
FLAT = 1e-7
JACKKNIFE_ROUNDS = 5
# With few events, or few measured values, the sandwich collapses. So it keeps this share of the
# model's standard error.
MIN_SHARE = 0.6
# A row is not estimable if more than this share of it rests on censored values alone.
UNMEASURED = 1e-4


@dataclass(frozen=True, eq=False)
class LinearEstimates:
    """Lβ on the link's scale. `values` is NaN where the data does not determine a row."""

    values: Vector
    se: Vector
    df: Vector

    def margins(self, alpha: float) -> Vector:
        """Return the half-widths of two-sided t intervals."""
        # The lower tail keeps its precision for a tiny alpha.
        return np.asarray(-stdtrit(self.df, max(alpha, 1e-30) / 2) * self.se)

    @property
    def p_values(self) -> Vector:
        return np.asarray(2 * stdtr(self.df, -np.abs(self.values) / np.maximum(self.se, 1e-300)))


@dataclass(frozen=True)
class WaldTest:
    """An F-test that several combinations are zero."""

    statistic: float
    df: int
    denominator_df: float

    @property
    def p_value(self) -> float:
        return float(fdtrc(self.df, self.denominator_df, self.statistic))


@dataclass(frozen=True, eq=False)
class Vcov(ABC):
    """The `fit` is on the rows of `curves`, whose clusters are independent."""

    curves: Curves
    fit: Fit[Any]

    @property
    @abstractmethod
    def matrix(self) -> Matrix: ...

    @abstractmethod
    def degrees_of_freedom(self, directions: Matrix) -> Vector:
        """Take rows of length one."""

    @abstractmethod
    def f_test(self, statistic: float, directions: Matrix) -> WaldTest:
        """Refer Wald's statistic over its rank, for these orthonormal rows, to an F law."""

    @cached_property
    def coefficients(self) -> Vector:
        """The weights of the mean's columns. If those are collinear, it is one of many."""
        return self.fit.mean.basis @ self.fit.mean.coordinates(self.fit.fitted)

    def is_estimable(self, rows: Matrix) -> Mask:
        """Bounds alone give no estimate: their likelihood rises for ever beyond the limit."""
        if not self.fit.bounds:
            return self._is_spanned(rows)
        weights = rows @ self.fit.mean.basis
        free = np.linalg.norm(weights @ self._unmeasured, axis=1)
        is_measured = free <= UNMEASURED * np.linalg.norm(weights, axis=1)
        return np.asarray(self._is_spanned(rows) & is_measured)

    @cached_property
    def _unmeasured(self) -> Matrix:
        assert self.fit.bounds
        return unmeasured(self.fit.mean, self.fit.bounds.rows)

    def _is_spanned(self, rows: Matrix) -> Mask:
        mean = self.fit.mean
        if mean.size == mean.columns.shape[1]:
            return np.asarray(np.isfinite(rows).all(axis=1))
        outside = rows - rows @ mean.basis @ (mean.basis.T @ mean.gram)
        scale = np.sqrt(np.diag(mean.gram))
        scale[scale == 0] = scale.max()
        lengths = np.linalg.norm([outside / scale, rows / scale], axis=2)
        return np.asarray(lengths[0] <= ESTIMABLE * lengths[1])

    def estimates(self, rows: Matrix) -> LinearEstimates:
        """A row of NaN stands for one that is known not to be estimable."""
        known, rows = self.is_estimable(rows), np.nan_to_num(rows)
        white = self.whitened(rows)
        lengths = np.linalg.norm(white, axis=1, keepdims=True)
        df = self.degrees_of_freedom(white / np.where(lengths, lengths, 1.0))
        se = np.sqrt(np.maximum(np.vecdot(white @ self.matrix, white), 0))
        values = np.where(known, rows @ self.coefficients, np.nan)
        return LinearEstimates(values, se, np.clip(df, 1.0, MAX_DF))

    def covariance(self, rows: Matrix) -> Matrix:
        white = self.whitened(rows)
        return white @ self.matrix @ white.T

    def wald(self, rows: Matrix) -> WaldTest | None:
        """Test that all the estimable rows are zero, if any of them could be otherwise."""
        white = self.whitened(rows[self.is_estimable(rows)])
        if not len(white := white[white.any(axis=1)]):
            return None
        rank = np.linalg.matrix_rank(white / np.linalg.norm(white, axis=1)[:, None], rtol=1e-9)
        directions = np.linalg.svd(white, full_matrices=False).Vh[:rank]
        values = directions @ self._white_coefficients
        variances, axes = np.linalg.eigh(directions @ self.matrix @ directions.T)
        statistic = np.mean((values @ axes) ** 2 / np.maximum(variances, 1e-12))
        return self.f_test(float(statistic), directions)

    def whitened(self, rows: Matrix) -> Matrix:
        """Take rows to the coordinates of `matrix`."""
        return np.asarray(self.fit.scale * rows @ self._to_columns)

    @cached_property
    def _to_columns(self) -> Matrix:
        return self.fit.mean.basis @ self.fit.vcov_factor

    @cached_property
    def _white_coefficients(self) -> Vector:
        coordinates = self.fit.mean.coordinates(self.fit.fitted) / self.fit.scale
        return np.asarray(np.linalg.lstsq(self.fit.vcov_factor, coordinates, 1e-15)[0])


class Satterthwaite(Vcov):
    """The model's own variance, for a REML fit, as in SAS, lmerTest and mmrm.

    A variance v has 2v² / (g'A g) degrees of freedom (Satterthwaite 1946), for its gradient g in
    the covariance's parameters θ, whose own covariance A is twice the inverse of the restricted
    deviance's Hessian.
    """

    @property
    def matrix(self) -> Matrix:
        return np.eye(self.fit.vcov_factor.shape[1])

    def degrees_of_freedom(self, directions: Matrix) -> Vector:
        gradients = self.forms[:, 1:, 1:]
        spread = np.empty(len(directions))
        for some in in_slabs(len(directions), len(gradients) * directions.shape[1]):
            along = np.vecdot(directions[some] @ gradients, directions[some])
            spread[some] = np.sum(along**2, axis=0)
        return np.asarray(np.maximum(2 / np.maximum(spread, 2 / MAX_DF), 1.0))

    def f_test(self, statistic: float, directions: Matrix) -> WaldTest:
        """Match the mean of the sum of squared t statistics (Fai and Cornelius 1996)."""
        df, rank = self.degrees_of_freedom(directions), len(directions)
        expected = np.sum(df / np.maximum(df - 2, 1e-9))
        pooled = 2.0 if df.min() <= 2 else 2 * expected / (expected - rank)
        return WaldTest(statistic, rank, float(df[0] if rank == 1 else pooled))

    @property
    def forms(self) -> Array:
        """[r X]'Σ⁻¹D Σ⁻¹[r X], for each of the coordinates of θ in which A is the identity."""
        return self._information[2]

    @cached_property
    def _information(self) -> tuple[list[Derivatives], Matrix, Array]:
        """Σ's derivatives in θ, an F with FF' = A, and the `forms`."""
        fit = self.fit
        columns = np.column_stack([fit.residuals, fit.directions])
        hessian, parts = observed_hessian(fit.structure, columns)
        weighted = fit.structure.solve(columns)
        forms = np.concatenate([part.forms(weighted) for part in parts])
        if fit.bounds:
            curvature = Curvature.of(fit)
            hessian = hessian + curvature.hessian
            forms[:, 0, 1:] += curvature.moves.T @ weighted[:, 1:]
        # The mean follows the covariance, which takes these from the Hessian at a fixed mean.
        coupling, flat = forms[:, 0, 1:], forms[:, 1:, 1:].reshape(len(forms), -1)
        values, vectors = np.linalg.eigh(hessian - 2 * coupling @ coupling.T - flat @ flat.T)
        factor = vectors[:, values > FLAT] * np.sqrt(2 / values[values > FLAT])
        return parts, factor, np.tensordot(factor, forms, (0, 0))


class Asymptotic(Satterthwaite):
    """The model's own variance, taken as known, which gives Wald's normal intervals."""

    def degrees_of_freedom(self, directions: Matrix) -> Vector:
        return np.full(len(directions), MAX_DF)


class ObservedInformation(Satterthwaite):
    """The inverse of the joint observed information in β and θ (Kenward and Molenberghs 1998).

    That is (X'Σ⁻¹X)⁻¹ + (dβ/dθ) A (dβ/dθ)'. The second term matters when dropout follows earlier
    values or some are censored, and vanishes with complete data.
    """

    @cached_property
    def matrix(self) -> Matrix:
        coupling = self.forms[:, 0, 1:]
        return np.eye(coupling.shape[1]) + coupling.T @ coupling


@dataclass(frozen=True, eq=False)
class Sandwich(Vcov):
    """The jackknife over clusters, with the degrees of freedom of Bell and McCaffrey (2002).

    It holds whatever the true covariance. If `is_joint`, a cluster also moves the estimates through
    the fitted covariance, which matters when dropout follows earlier values. With censored values
    it always does. For a binary or count response the rows' weights follow the data too.
    """

    is_joint: bool = False

    @cached_property
    def matrix(self) -> Matrix:
        matrix = self.white_influence.T @ self.white_influence
        if not self.curves.variables.link and not self.fit.bounds:
            return matrix
        variances, axes = np.linalg.eigh(matrix)
        return np.asarray(axes * np.maximum(variances, MIN_SHARE**2) @ axes.T)

    def influence(self, rows: Matrix) -> Matrix:
        """Return each cluster's influence on each row's estimate, shape (clusters, rows)."""
        return self.white_influence @ self.whitened(rows).T

    @cached_property
    def white_influence(self) -> Matrix:
        """Leaving a cluster out moves the fit away from it, which enlarges its residuals.

        A few rounds of that approach the jackknife (CR3), and stay finite where one cluster fixes
        the fit. Unless `is_joint`, estimating equations stop at one round, which is Liang and
        Zeger's (1986) sandwich.
        """
        fit, count = self.fit, self.curves.n_clusters
        moves = np.zeros((count, fit.vcov_factor.shape[1]))
        for _ in range(self._rounds):
            away = self._own.expand((moves @ self._to_columns.T)[:, :, None])[:, 0]
            moves = self._own.sums(self._solve(fit.residuals + away)) @ self._to_columns
        if self._rounds == 1:
            return np.asarray(moves * np.sqrt(count / max(count - 2, 1)))
        names = self.curves.variables
        if self.is_joint or fit.bounds:
            gaussian = on_pearson_scale(fit) if names.link else fit
            through = CovarianceInfluence(self.curves, gaussian)
            moves -= through.of_clusters @ through.coupling(gaussian.weighted_directions).T
        if names.link:
            moves = moves @ inverse_jacobian(names.family, fit).T
        return np.asarray(moves * np.sqrt((count - 1) / count))

    def degrees_of_freedom(self, directions: Matrix) -> Vector:
        """Under the working model the clusters' influences have the covariance diag(a) - VV'.

        Its eigenvalues give Satterthwaite's degrees of freedom. Each cluster's correction for
        leverage is taken as one number.
        """
        curves, size = self.curves, self._own.size
        df = np.empty(len(directions))
        for some in in_slabs(len(directions), max(curves.n_rows, curves.n_clusters * size)):
            weights = self._to_columns @ directions[some].T
            weighted = self._solve(np.asarray(self.fit.mean.columns @ weights))
            along = self._own.project(weighted).transpose(2, 0, 1) @ self._to_columns
            variances, taken = np.vecdot(along, directions[some, None]), np.vecdot(along, along)
            left = np.maximum(variances - taken, 0)
            enlarged = np.clip(variances / np.maximum(left, 1e-300), 1, self._rounds)
            along *= enlarged[:, :, None]
            off_diagonal = np.sum((along.mT @ along) ** 2, axis=(1, 2))
            off_diagonal -= np.sum((enlarged**2 * taken) ** 2, axis=1)
            diagonal = enlarged**2 * left
            squares = np.vecdot(diagonal, diagonal) + off_diagonal
            df[some] = diagonal.sum(axis=1) ** 2 / np.maximum(squares, 1e-300)
        return np.clip(df, 1.0, max(curves.n_clusters - 1, 1))

    def f_test(self, statistic: float, directions: Matrix) -> WaldTest:
        """Hotelling's correction for an estimated matrix."""
        df, rank = float(self.degrees_of_freedom(directions).mean()), len(directions)
        left = max(df - rank + 1, 1.0)
        return WaldTest(statistic * left / df, rank, left)

    @property
    def _rounds(self) -> int:
        return 1 if self.curves.variables.link and not self.is_joint else JACKKNIFE_ROUNDS

    @cached_property
    def _own(self) -> OwnColumns:
        return OwnColumns(self.curves.cluster, self.fit.mean.columns)

    def _solve(self, values: Array) -> Array:
        return np.asarray(self.fit.structure.covariance.solve(values))


class SmoothedSandwich(Sandwich):
    """For a penalised mean, whose coordinates are its columns' own."""

    def is_estimable(self, rows: Matrix) -> Mask:
        """The penalty holds a coefficient that rests on bounds alone."""
        return self._is_spanned(rows)

    @cached_property
    def coefficients(self) -> Vector:
        factor, score = (
            self.fit.vcov_factor,
            self.fit.mean.coordinates(self._solve(self.fit.response)),
        )
        return np.asarray(factor @ (score @ factor))

"""Standard errors and degrees of freedom of combinations of a fitted model's coefficients.

Satterthwaite's (1946) degrees of freedom are 2v² / (g'A g), for a variance v with the gradient g
in the covariance's parameters, whose own covariance is A. F-tests follow Fai and Cornelius (1996).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.formula.design import Design
from shared_core.inference.effects import MAX_DF
from shared_core.model.covariance.information import observed_hessian
from shared_core.model.fit import Fit
from shared_core.model.influence import MIN_SHARE, Coefficients, Ratios

# A direction in which the deviance bends less than this is one along the boundary.
FLAT = 1e-7
COMBINATIONS_AT_ONCE = 16


@dataclass(frozen=True)
class WaldTest:
    """An F-test of several combinations."""

    statistic: float
    df: int
    denominator_df: float

    @property
    def p_value(self) -> float:
        return float(fdtrc(self.df, self.denominator_df, self.statistic))


@dataclass(frozen=True, eq=False)
class Vcov:
    """`weights` has a row for each combination, and a column for each coefficient.

    A binary or count response always gets the sandwich.
    """

    design: Design
    fit: Fit[Any]

    @cached_property
    def coefficients(self) -> Vector:
        return self.design.fixed.inverse @ self.design.mean.coordinates(self.fit.fitted)

    @property
    def has_sandwich(self) -> bool:
        return self.design.units.n_clusters > 2

    def errors(self, weights: Matrix, *, sandwich: bool = False) -> tuple[Vector, Vector]:
        """Return each combination's standard error and degrees of freedom."""
        inner = weights @ self.design.fixed.inverse
        white = inner @ self.fit.vcov_factor
        lengths = np.linalg.norm(white, axis=1)
        directions = white / np.where(lengths, lengths, 1.0)[:, None]
        if self._is_linked:
            errors = np.array([self._ratios.error(each) for each in inner])
        elif sandwich:
            errors = np.linalg.norm(self._influence @ inner.T, axis=0)
        else:
            return self.fit.scale * lengths, self._satterthwaite(directions)
        return errors, self._effective_clusters(directions)

    def joint(self, weights: Matrix, *, sandwich: bool = False) -> WaldTest | None:
        """Test that all are zero, as lmerTest does: in uncorrelated parts with their own df."""
        inner = weights @ self.design.fixed.inverse
        white = inner @ self.fit.vcov_factor
        lengths = np.linalg.norm(white, axis=1)
        if not lengths.any():
            return None
        rank = np.linalg.matrix_rank(white / np.where(lengths, lengths, 1.0)[:, None], rtol=1e-9)
        directions = np.linalg.svd(white, full_matrices=False).Vh[:rank]
        inner = directions @ np.linalg.inv(self.fit.vcov_factor) / self.fit.scale
        values = inner @ self.design.mean.coordinates(self.fit.fitted)
        if not (sandwich or self._is_linked):
            df = self._satterthwaite(directions)
            expected = np.sum(df / np.maximum(df - 2, 1e-9))
            pooled = 2.0 if df.min() <= 2 else 2 * expected / (expected - rank)
            return WaldTest(
                float(np.mean(values**2)), int(rank), float(df[0] if rank == 1 else pooled)
            )
        influence, count = self._influence @ inner.T, self.design.units.n_clusters
        variances, axes = np.linalg.eigh(influence.T @ influence)
        if self._is_linked:
            variances = np.maximum(variances * count / (count - 2), MIN_SHARE**2)
        clusters = float(self._effective_clusters(directions).mean())
        # Hotelling's correction for an estimated matrix.
        left = max(clusters - rank + 1, 1.0)
        statistic = np.mean((values @ axes) ** 2 / np.maximum(variances, 1e-12)) * left / clusters
        return WaldTest(float(statistic), int(rank), float(left))

    @property
    def _is_linked(self) -> bool:
        return bool(self.design.units.variables.link)

    @cached_property
    def _ratios(self) -> Ratios:
        return Ratios.of(self.design.units, self.fit)

    @cached_property
    def _influence(self) -> Matrix:
        if self._is_linked:
            return self._ratios.fitted.influence
        return Coefficients.of(self.design.units, self.fit).influence

    @cached_property
    def _vcov_gradients(self) -> Array:
        """The derivatives of the coefficients' covariance, in coordinates where both are white.

        The parameters' covariance is twice the inverse of the restricted deviance's curvature.
        """
        fit = self.fit
        columns = np.column_stack([fit.residuals, fit.directions])
        hessian, parts = observed_hessian(fit.structure, columns)
        weighted = fit.weighted_columns
        forms = np.concatenate([part.forms(weighted) for part in parts])
        # The mean follows the covariance, which takes these from the curvature at a fixed mean.
        coupling, slopes = forms[:, 0, 1:], forms[:, 1:, 1:]
        flat = slopes.reshape(len(slopes), -1)
        values, vectors = np.linalg.eigh(hessian - 2 * coupling @ coupling.T - flat @ flat.T)
        kept = values > FLAT
        return np.tensordot(vectors[:, kept] * np.sqrt(2 / values[kept]), slopes, (0, 0))

    def _satterthwaite(self, directions: Matrix) -> Vector:
        slopes = self._vcov_gradients
        spread = np.array([np.sum((slopes @ each @ each) ** 2) for each in directions])
        return np.asarray(np.maximum(2 / np.maximum(spread, 2 / MAX_DF), 1.0))

    def _effective_clusters(self, directions: Matrix) -> Vector:
        """Count the clusters by their shares of each variance under the model, less one."""
        fit, counts = self.fit, []
        for start in range(0, len(directions), COMBINATIONS_AT_ONCE):
            part = directions[start : start + COMBINATIONS_AT_ONCE].T
            by_row = (fit.directions @ part) * (fit.weighted_directions @ part)
            squares = np.sum(self.design.units.sum_by_cluster(by_row) ** 2, axis=0)
            counts.append(1 / np.maximum(squares, 1 / MAX_DF))
        return np.asarray(np.maximum(np.concatenate(counts) - 1, 1.0))

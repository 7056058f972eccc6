"""The one estimator of coefficient curves, in y(t) = Σ x_k(t) β_k(t), for every test that has them.

| The times | The estimate |
| --- | --- |
| Shared, with no gaps | Least squares at each time |
| Shared, with gaps | A coefficient at each time, by likelihood under a flexible covariance |
| Irregular | A penalised spline for each coefficient, under the same covariance |

Weights are on the intercept and then the model's columns, in the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.bands import CurveEstimate, folded
from shared_core.inference.flexible import fit_flexible, has_informative_dropout, sandwich_of
from shared_core.inference.vcov import JACKKNIFE_ROUNDS, LinearEstimates, Sandwich, SmoothedSandwich
from shared_core.model.censored import latent_residuals, refitted_mean
from shared_core.model.covariance.structures import distinct_curves
from shared_core.model.covariates import ModelColumns
from shared_core.model.family import affordable_functions
from shared_core.model.fit import Fit
from shared_core.model.matrix import MAX_CELLS
from shared_core.model.slices import Reach, Slices, by_time, curve_of_unit, is_full
from shared_core.model.varying import Regressors, VaryingModel, shared_sizes

# A spline has from the first to the second number of functions: one for each so many rows.
FUNCTIONS, MAX_FUNCTIONS, ROWS_A_FUNCTION = 24, 40, 15
MIN_COEFFICIENTS, MAX_COEFFICIENTS, ROWS_A_COEFFICIENT = 80, 600, 3
# However few the events, a binary or count response has this many functions.
MIN_FUNCTIONS = 3
# On a dense grid, gaps in up to this share of the curves at any time are too few to matter.
FEW_GAPS = 0.02
IRREGULAR_POINTS, DRAWN_POINTS = 101, 201
# The sandwich's degrees of freedom cost a solve each, so a curve's come from these shares of its
# times. They change fastest near the ends.
DF_PLACES = np.array([0, 0.06, 0.5, 0.8, 0.94, 1])
DIP = 0.75
# An estimate's squared skewness adds this much to the reciprocal of its degrees of freedom.
# The residuals' counts up to the second number, past which a few outliers make it.
SKEW_COST, MAX_SKEWNESS = 0.6, 2.0
# In the degrees of freedom, a stratum's variance is shrunk to the pooled one as if by these curves.
PRIOR_CURVES = 6
# A standard error below this share of the response's size is rounding error.
ROUNDING = 1e-11

Kind = Literal["least-squares", "likelihood", "penalised-splines"]
Combination = Sequence[tuple[Vector, Vector]]
"""A number made of curves: a sum of pairs of weights, on the columns and on the `times`."""


@dataclass(frozen=True, eq=False)
class CoefficientCurves(ABC):
    """`strata` numbers the curves that may have a covariance of their own."""

    curves: Curves
    regressors: Regressors
    strata: Indices
    times: Vector
    support: Slices | Reach

    def known(self, weights: Vector) -> Mask:
        """Mark the times at which the data determines a curve."""
        found = self.support.determines(weights @ self.regressors.change)
        return np.broadcast_to(found, self.times.shape)

    def curve(self, weights: Vector, most: int = DRAWN_POINTS) -> CurveEstimate:
        """Return a curve at `times`, or at `most` of them."""
        count = len(self.times)
        places = np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)
        known = self.known(weights)[places]
        found = self._curve(weights @ self.regressors.change, places, known)
        # A time at which nothing varies has a band of no width, and is no discovery.
        least = self._rounding * np.linalg.norm(weights @ self.regressors.change)
        values, df = np.where(known, found.values, np.nan), self._skewed(found.df, [weights])
        return replace(found, values=values, se=np.maximum(found.se, least), df=df)

    def estimates(self, combinations: Sequence[Combination]) -> LinearEstimates:
        """One that has no weight, or has some where a curve is not known, is NaN."""
        change = self.regressors.change
        found = self._estimates([[(w @ change, over) for w, over in c] for c in combinations])
        known = [
            all(over.any() and self.known(w)[over != 0].all() for w, over in combination)
            for combination in combinations
        ]
        df = self._skewed(found.df, [sum(w for w, _ in each) for each in combinations])
        return replace(found, values=np.where(known, found.values, np.nan), df=df)

    @cached_property
    def deviation(self) -> float:
        """The root mean square of the residuals."""
        return float(np.linalg.norm(self._residuals) / np.sqrt(self.curves.n_rows))

    @property
    @abstractmethod
    def _residuals(self) -> Array: ...

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @abstractmethod
    def _curve(self, weights: Vector, places: Indices, known: Mask) -> CurveEstimate:
        """This and the next take weights on the standardised design."""

    @abstractmethod
    def _estimates(self, combinations: Sequence[Combination]) -> LinearEstimates: ...

    def _skewed(self, df: Vector, weights: Sequence[Any]) -> Vector:
        """Lengthen the tails as far as the estimates are skewed, which between equal groups is nil.

        A small group that lacks its rare large values has both a low mean and a low variance.
        """
        if self.curves.variables.link:
            return df
        lopsided = [self.support.skewness(each @ self.regressors.change) for each in weights]
        return np.asarray(
            np.maximum(1 / (1 / df + SKEW_COST * (self._skewness * np.array(lopsided)) ** 2), 1)
        )

    @cached_property
    def _skewness(self) -> float:
        scaled = self._residuals.ravel("K") / (self.deviation + self._rounding)
        return min(abs(float(scaled**2 @ scaled)) / self.curves.n_rows, MAX_SKEWNESS)

    @cached_property
    def _rounding(self) -> float:
        return ROUNDING * float(np.abs(self.curves.response).max())


@dataclass(frozen=True, eq=False)
class LeastSquaresCurves(CoefficientCurves):
    """With no gaps and fixed covariates, any covariance gives least squares at each time.

    So this is `Sandwich` for all the times at once. With few clusters its scale is lower, so that
    a balanced design gets the textbook standard error. Its degrees of freedom are Bell and
    McCaffrey's with a variance for each stratum, which for two groups are near Welch's.
    """

    support: Slices

    @property
    def kind(self) -> Kind:
        return "least-squares"

    def _curve(self, weights: Vector, places: Indices, known: Mask) -> CurveEstimate:
        own = places if len(self.support.basis) > 1 else slice(None)
        shares, enlarged, parts, hidden = (each[own] for each in self._shares(weights))
        influence = self.support.by_cluster(enlarged * self._residuals[places]).T
        return CurveEstimate(
            values=np.vecdot(shares, self._response[places]),
            se=np.linalg.norm(influence, axis=0),
            df=np.broadcast_to(self._df(parts, hidden), len(places)),
            times=self.times[places],
            influence=folded(influence),
        )

    def _estimates(self, combinations: Sequence[Combination]) -> LinearEstimates:
        def over_time(over: Vector, values: Matrix, others: Matrix) -> Vector:
            """Sum over the times, for each unit."""
            if len(values) == 1:
                return np.asarray(values[0] * (over @ others))
            return np.asarray(over @ (values * others))

        found, ones = list[Any](), np.ones((len(self.times), 1))
        for combination in combinations:
            value, influence, moments = 0.0, 0.0 * self._residuals[0], np.zeros((2, 1))
            for weights, over in combination:
                shares, enlarged, *own = self._shares(weights)
                value += over_time(over, shares, self._response).sum()
                influence += over_time(over, enlarged, self._residuals)
                moments = moments + [over_time(over**2, each, ones) for each in own]
            se = np.linalg.norm(self.support.by_cluster(influence[None]))
            found.append([value, se, self._df(*moments)])
        return LinearEstimates(*np.reshape(found, (-1, 3)).T)

    def _shares(self, weights: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """Return the units' weights, as they are and as the jackknife enlarges them.

        Then come each cluster's part of the working variance, and what the fit hides of that.
        """
        slices, count = self.support, self.curves.n_clusters
        enlarged = shares = slices.shares(weights)
        for _ in range(JACKKNIFE_ROUNDS - 1):
            enlarged = shares + slices.within_clusters(enlarged)
        parts, hidden = (
            slices.by_cluster(self._variances * shares * each)
            for each in (shares, slices.within_clusters(shares))
        )
        taken = np.minimum(
            hidden.sum(axis=1) / (parts.sum(axis=1) + 1e-300), slices.between_clusters / count
        )
        return shares, enlarged * np.sqrt(np.maximum(1 - taken, 0))[:, None], parts, hidden

    def _df(self, parts: Matrix, hidden: Matrix) -> Vector:
        squares = np.sum(
            parts**3 / np.maximum(parts - hidden, parts / JACKKNIFE_ROUNDS + 1e-300), -1
        )
        df = parts.sum(axis=-1) ** 2 / np.maximum(squares, 1e-300)
        return np.asarray(np.clip(df, 1.0, max(self.curves.n_clusters - 1, 1)))

    @cached_property
    def _response(self) -> Matrix:
        return by_time(self.curves, self.curves.response)

    @cached_property
    def _residuals(self) -> Matrix:
        return self.support.residuals(self._response)

    @cached_property
    def _variances(self) -> Vector:
        """Each unit's stratum's variance over the pooled one, with every time counting alike."""
        squares, leverage = self._residuals**2, self.support.leverage
        own = 1 / (squares.mean(axis=1) + self._rounding**2) @ squares / len(squares)
        left = np.mean((leverage > 0) - leverage, axis=0)
        strata = self.strata[curve_of_unit(self.curves)]
        totals, counts = (np.bincount(strata, each) + PRIOR_CURVES for each in (own, left))
        return np.asarray((totals / counts)[strata])


@dataclass(frozen=True, eq=False)
class LikelihoodCurves(CoefficientCurves):
    """`sizes` counts the functions of each block's spline. `warm_start` is a flexible fit."""

    sizes: Sequence[int]
    is_smoothed: bool
    warm_start: Fit[Any] | None = None

    @property
    def _residuals(self) -> Vector:
        return self.vcov.fit.scale * latent_residuals(self.vcov.fit)

    @property
    def kind(self) -> Kind:
        return "penalised-splines" if self.is_smoothed else "likelihood"

    @cached_property
    def model(self) -> VaryingModel:
        return VaryingModel.of(self.curves, self.regressors, self.sizes)

    @cached_property
    def fit(self) -> Fit[Any]:
        """With no penalty. A spline's residuals show the covariance of a dense grid well enough."""
        curves, mean = self.curves, self.model.span
        if self.is_smoothed or max(self.sizes) <= MAX_FUNCTIONS:
            return fit_flexible(curves, mean, self.warm_start, strata=self.strata)
        coarse = VaryingModel.of(curves, self.regressors, [FUNCTIONS] * len(self.sizes))
        fit = fit_flexible(curves, coarse.span, self.warm_start, strata=self.strata)
        return refitted_mean(replace(fit, mean=mean, reml=False))

    @cached_property
    def vcov(self) -> Sandwich:
        plain = sandwich_of(self.curves, self.fit)
        if not self.is_smoothed:
            return plain
        return SmoothedSandwich(self.curves, self.model.smoothed(self.fit), plain.is_joint)

    def _curve(self, weights: Vector, places: Indices, known: Mask) -> CurveEstimate:
        vcov, times = self.vcov, self.times[places]
        rows = self.model.rows(weights, times)
        white, df = vcov.whitened(rows), np.ones(len(times))
        if len(seen := np.flatnonzero(known)):
            few = self._df_places(seen)
            directions = white[few] / np.linalg.norm(white[few], axis=1, keepdims=True)
            df = 1 / np.interp(np.arange(len(times)), few, 1 / vcov.degrees_of_freedom(directions))
        return CurveEstimate(
            values=rows @ vcov.coefficients,
            se=np.sqrt(np.maximum(np.vecdot(white @ vcov.matrix, white), 0)),
            df=df,
            times=times,
            influence=self._white_influence @ white.T,
        )

    def _estimates(self, combinations: Sequence[Combination]) -> LinearEstimates:
        rows = [sum(over @ self.model.rows(w, self.times) for w, over in c) for c in combinations]
        return self.vcov.estimates(np.array(rows))

    def _df_places(self, seen: Indices) -> Indices:
        """Take them all if attendance dips between those few, since the df dip with it."""
        few: Indices = seen[np.unique(np.rint(DF_PLACES * (len(seen) - 1)).astype(np.intp))]
        curves, count = self.curves, len(self.curves.grid)
        if count > MAX_FUNCTIONS:
            return few
        cells = self.strata[curves.curve] * count + curves.grid_index
        rows = np.bincount(cells, None, (self.strata.max() + 1) * count).reshape(-1, count)
        dips = (each[seen] < DIP * np.interp(seen, few, each[few]) for each in rows)
        return seen if any(map(np.any, dips)) else few

    @cached_property
    def _white_influence(self) -> Matrix:
        return folded(self.vcov.white_influence)


def coefficient_curves(
    curves: Curves,
    columns: ModelColumns,
    strata: Indices | None = None,
    warm_start: Fit[Any] | None = None,
    least_functions: int = 0,
) -> CoefficientCurves:
    """Choose the estimator that suits the times. Nothing is fitted until an estimate is asked for.

    The `columns` are on the rows of `curves`, or on their `design_rows`.
    The `strata` are by default the groups. `least_functions` enlarges the splines.
    """
    regressors, grid = Regressors.of(columns), curves.grid
    strata = curves.group_of_curve if strata is None else strata
    design, width = regressors.design, regressors.design.shape[1]
    if curves.censoring is not None:
        # Bounds alone determine nothing.
        design = design * (curves.censoring == 0)[:, None]
    budget = int(np.clip(2 * MAX_CELLS // curves.n_rows, MIN_COEFFICIENTS, MAX_COEFFICIENTS))
    if _shares_times(curves):
        fits = len(grid) * width <= min(budget, curves.n_rows * 2 // 3)
        shared = curves, regressors, strata, grid
        if _suits_least_squares(curves, is_affordable=fits):
            return LeastSquaresCurves(*shared, Slices.by_time(curves, design))
        is_brief = len(grid) <= MAX_FUNCTIONS or not curves.variables.link
        if fits and is_brief and affordable_functions(curves, len(grid), 1, width) == len(grid):
            sizes = [len(grid)] * (1 + len(columns.terms))
            return LikelihoodCurves(
                *shared, Slices.by_time(curves, design), sizes, False, warm_start
            )
    wanted = max(
        int(np.clip(curves.n_rows / width / ROWS_A_FUNCTION, FUNCTIONS, MAX_FUNCTIONS)),
        least_functions,
    )
    wanted = affordable_functions(curves, wanted, MIN_FUNCTIONS, width)
    widths = [block.shape[1] for block in regressors.blocks]
    sizes = shared_sizes(widths, wanted, min(budget, curves.n_rows // ROWS_A_COEFFICIENT))
    times = _reported_times(curves)
    reach = Reach.of(curves, design, times)
    return LikelihoodCurves(curves, regressors, strata, times, reach, sizes, True, warm_start)


def curves_cost(curves: Curves) -> float:
    """Estimate the seconds that the estimator takes. Gaps call for the likelihood."""
    by_likelihood = curves.filled_share < 1 or bool(curves.variables.link)
    return 1e-7 * curves.n_rows + by_likelihood * (
        2e-6 * curves.n_rows + 1e-4 * distinct_curves(curves)
    )


def design_rows(curves: Curves) -> Curves:
    """Return the rows on which to build a model's columns: if one for each curve will do, those."""
    names, is_later = curves.variables, np.diff(curves.curve) == 0
    columns = (each.values for each in curves.covariates.values())
    if names.link or curves.censoring is not None or not is_full(curves):
        return curves
    if any(np.any((each[1:] != each[:-1]) & is_later) for each in columns):
        return curves
    first = curves.starts
    return replace(
        curves,
        time=curves.time[first],
        response=curves.response[first],
        curve=curves.curve[first],
        covariates={name: column.take(first) for name, column in curves.covariates.items()},
    )


def _shares_times(curves: Curves) -> bool:
    """A long tail of dropout empties a grid of visits, and yet each has many rows."""
    if curves.design == "common":
        return True
    counts = np.bincount(curves.grid_index)
    well_attended = counts[counts > curves.n_curves / 2].sum()
    return len(counts) <= FUNCTIONS and bool(well_attended > curves.n_rows / 2)


def _suits_least_squares(curves: Curves, *, is_affordable: bool) -> bool:
    """Gaps need the likelihood, unless they are very few, or by chance on a very large grid."""
    if curves.variables.link or curves.censoring is not None:
        return False
    if curves.filled_share == 1:
        return True
    if len(curves.grid) <= MAX_FUNCTIONS:
        return False
    if np.bincount(curves.grid_index).min() >= (1 - FEW_GAPS) * curves.n_curves:
        return True
    return not is_affordable and not has_informative_dropout(curves)


def _reported_times(curves: Curves) -> Vector:
    """Return observed times, so that none falls in a stretch with no data."""
    grid = curves.grid
    if len(grid) <= IRREGULAR_POINTS:
        return grid
    even = np.searchsorted(grid, np.linspace(grid[0], grid[-1], IRREGULAR_POINTS // 2 + 1))
    ranks = np.linspace(0, len(grid) - 1, IRREGULAR_POINTS // 2).round().astype(np.intp)
    return np.asarray(grid[np.union1d(even, ranks)])

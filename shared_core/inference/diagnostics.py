"""Diagnostics of what a test assumes. None of them fits a covariance."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtri, ndtri_exp

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.bounds import completed

# The chance that a diagnostic finds a fault in data that has none.
FALSE_ALARMS = 0.015
RARE_FALSE_ALARMS = 0.002
ROWS_A_BIN = 20
MAX_MODERATORS = 8
COMPLETING_ROUNDS = 20
# Outliers lie this many robust deviations out, are at most this share of the rows, and hold at
# least this share of the sum of squares.
FAR, FEW, MOVING = 6.0, 0.05, 0.25
# Subjects' log noise variances must spread by about this much before it matters.
MATERIAL_SPREAD = 0.4
# So must their noise and their distance from the mean go together, by this correlation.
MATERIAL_LINK = 0.15
# A test, its estimates and its warnings all ask about the same curves.
_DROPOUT: WeakKeyDictionary[Curves, bool] = WeakKeyDictionary()
_RESIDUALS: WeakKeyDictionary[Curves, Vector] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The data about a rough mean, which follows time within each group, and the covariates."""

    curves: Curves

    @property
    def informative_dropout(self) -> bool:
        """Whether a value, its change or its size predicts if and when the next visit comes."""
        if self.curves not in _DROPOUT:
            _DROPOUT[self.curves] = self._predicts_visits()
        return _DROPOUT[self.curves]

    def _predicts_visits(self) -> bool:
        curves = self.curves
        if curves.filled_share == 1 or curves.sizes.max() == 1:
            return False
        goes_on = np.diff(curves.curve, append=-1) == 0
        gaps = np.diff(curves.scaled_time, append=1.0) * goes_on
        waits = np.tanh(gaps / (2 * gaps[goes_on].mean() or 1.0))
        level = np.tanh(self.residuals / 2)
        change = np.diff(level, prepend=0.0) * np.roll(goes_on, 1)
        history = self._centred(np.column_stack([level, change, np.abs(level)]))
        signs = np.column_stack([history, self._moderators * history[:, :1]])
        leaving = self._centred(goes_on[:, None].astype(float))
        waiting = self._centred(waits[:, None], goes_on.astype(float))
        return self._has_mean(np.hstack([signs * leaving, signs * waiting]), FALSE_ALARMS)

    def spread_differs_by_terms(self) -> bool:
        """Whether the residuals' size changes with the group or with a covariate."""
        sizes = self._detrended(np.log(0.1 + self.residuals**2), self._time_bins)
        return self._has_mean(self._moderators * sizes[:, None], FALSE_ALARMS)

    def spread_differs_between_curves(self) -> bool:
        """The same for curves as wholes, judged as if their terms were permuted.

        That has the power which `spread_differs_by_terms` lacks for a small group, or for a spread
        that differs only late, only in the curves' slopes or only in the noise.
        """
        curves, goes_on = self.curves, np.diff(self.curves.curve, append=-1) == 0
        sizes = self._detrended(np.abs(self.residuals), self._time_bins)
        steps = np.abs(np.diff(self.residuals, append=0.0))
        steps = self._detrended(steps, self._time_bins, goes_on.astype(float))
        drifts = np.abs(self.residuals - self.residuals[curves.starts][curves.curve])
        drifts = self._detrended(drifts, self._time_bins, np.roll(goes_on, 1).astype(float))
        late = (1 + curves.scaled_time) ** 2
        by_row = np.column_stack([sizes, sizes * late, drifts * late, steps])
        spreads = curves.sum_by_curve(by_row) / np.sqrt(curves.sizes)[:, None]
        terms = curves.sum_by_curve(self._moderators) / curves.sizes[:, None]
        terms, spreads = (
            each[:, lengths > 1e-9] / lengths[lengths > 1e-9]
            for each in (terms - terms.mean(axis=0), spreads - spreads.mean(axis=0))
            for lengths in [np.linalg.norm(each, axis=0)]
        )
        z = np.abs(terms.T @ spreads) * np.sqrt(curves.n_clusters - 1)
        return bool(z.size and z.max() > -ndtri(FALSE_ALARMS / z.size))

    def spread_differs_by_subject(self) -> bool:
        """Bartlett's test of the noise, as each row's distance from its neighbours' line.

        A few rows tell little of the noise, so it also counts if noisy subjects lie far out.
        """
        curves, values = self.curves, self.residuals
        before, after = np.diff(curves.scaled_time)[:-1], np.diff(curves.scaled_time)[1:]
        inner = np.flatnonzero((curves.curve[2:] == curves.curve[:-2]) & (before + after > 0))
        share = after[inner] / (before + after)[inner]
        bends = values[inner + 1] - share * values[inner] - (1 - share) * values[inner + 2]
        squares = bends**2 / (1 + share**2 + (1 - share) ** 2)
        if not squares.any():
            return False
        bins = self._time_bins[inner + 1]
        squares /= (np.bincount(bins, squares) / np.maximum(np.bincount(bins), 1) + 1e-300)[bins]
        counts = np.bincount(curves.curve[inner])
        variances = np.bincount(curves.curve[inner], squares)[counts > 0] / counts[counts > 0]
        # Neighbouring distances share rows, so each further one adds half a degree of freedom.
        degrees = (1 + counts[counts > 0]) / 2
        relative = np.maximum(variances / np.average(variances, weights=degrees), 1e-3)
        statistic, df = (
            -degrees @ np.log(relative) / (1 + np.mean(1 / degrees) / 3),
            len(degrees) - 1,
        )
        if df < 1:
            return False
        ends = values[curves.starts + curves.sizes - 1] - values[curves.starts]
        lines = (
            np.column_stack([curves.sum_by_curve(values) / curves.sizes, ends])[
                np.flatnonzero(counts)
            ]
            ** 2
        )
        far = np.sqrt(lines @ (1 / np.maximum(lines.mean(axis=0), 1e-300)))
        far, noisy = (each - each.mean() for each in (far, np.sqrt(relative)))
        link = far @ noisy / (np.linalg.norm(far) * np.linalg.norm(noisy) + 1e-300)
        # Stouffer's sum of the two tests' normal scores.
        alone = -ndtri(np.clip(chdtrc(df, statistic), 1e-300, 1 - 1e-9))
        both = (alone + link * np.sqrt(df)) / np.sqrt(2)
        is_material = statistic - df > degrees.sum() * MATERIAL_SPREAD**2 / 2
        if is_material and alone > -ndtri(RARE_FALSE_ALARMS):
            return True
        return bool(link > MATERIAL_LINK and both > -ndtri(FALSE_ALARMS))

    def outliers(self) -> tuple[Indices, float]:
        """Return the few rows far from the rest, furthest first, and their share of the squares."""
        sizes, none = np.abs(self.residuals), (np.empty(0, np.intp), 0.0)
        if sizes.max() < np.sqrt(MOVING / FEW):
            return none
        # The 90th percentile gives a deviation that ties, such as a zero baseline, cannot shrink.
        far = np.flatnonzero(
            sizes > FAR * np.partition(sizes, k := 9 * len(sizes) // 10)[k] / 1.645
        )
        if len(far) > FEW * len(sizes):
            # One huge value drags its visit's mean, and so all the other residuals there.
            far = far[sizes[far] > sizes.max() / 3]
        share = float(sizes[far] @ sizes[far]) / len(sizes)
        if share < MOVING or len(far) > max(1, FEW * len(sizes)):
            return none
        return far[np.argsort(-sizes[far], kind="stable")], share

    @property
    def residuals(self) -> Vector:
        """They have a mean square of one, unless they are all zero."""
        if self.curves not in _RESIDUALS:
            _RESIDUALS[self.curves] = self._residuals()
        return _RESIDUALS[self.curves]

    def _residuals(self) -> Vector:
        response, exposure = self.curves.response, self.curves.exposure
        response = response if exposure is None else response / exposure
        response = response / (np.abs(response).max() or 1.0)
        left = self._left(response) if self.curves.censoring is None else self._drawn(response)
        return left / max(float(np.sqrt(np.mean(left**2))), 1e-13)

    def _left(self, values: Vector) -> Vector:
        return self._centred(values[:, None])[:, 0]

    def _drawn(self, response: Vector) -> Vector:
        """Take a fixed draw beyond each limit, or a more censored group would seem to vary less."""
        censoring = self.curves.censoring
        assert censoring is not None
        left, depths, deviations = completed(
            response, censoring, self._left, self._time_bins, COMPLETING_ROUNDS
        )
        logs = log_ndtr(depths) - np.random.default_rng(0).exponential(size=len(depths))
        left[censoring != 0] = -censoring[censoring != 0] * deviations * ndtri_exp(logs)
        return left

    @cached_property
    def _time_bins(self) -> Indices:
        """Each shared time is a bin. Others are gathered, and get a line in each bin."""
        curves = self.curves
        if curves.design == "common":
            return curves.grid_index
        below = np.cumsum(np.bincount(curves.grid_index)) - 1
        width = ROWS_A_BIN * curves.n_groups + curves.n_rows // 50
        return np.asarray(below // width)[curves.grid_index]

    @cached_property
    def _bins(self) -> Indices:
        return self._time_bins * self.curves.n_groups + self.curves.group

    @cached_property
    def _covariates(self) -> Matrix:
        """Numeric covariates and factors' first levels, each within [-1, 1]."""
        columns = [np.empty((self.curves.n_rows, 0))]
        for _, column in sorted(self.curves.covariates.items()):
            values = np.nan_to_num(column.values)[:, None]
            if column.levels:
                values = (values == np.arange(1, len(column.levels))[:MAX_MODERATORS]).astype(float)
            columns.append((values - values.mean(axis=0)) / (np.ptp(values) or 1.0))
        return np.hstack(columns)[:, : 4 * MAX_MODERATORS]

    @cached_property
    def _moderators(self) -> Matrix:
        groups = self.curves.group[:, None] == np.arange(1, len(self.curves.group_labels))
        columns = np.hstack([groups, self._covariates])[:, :MAX_MODERATORS]
        return self._detrended(columns, self._time_bins)

    @cached_property
    def _effects(self) -> Matrix:
        """Each covariate has a level and a slope."""
        return np.hstack([self._covariates, self._covariates * self.curves.scaled_time[:, None]])

    @cached_property
    def _detrended_effects(self) -> Matrix:
        return self._detrended(self._effects, self._bins)

    def _centred(self, columns: Matrix, kept: Vector | None = None) -> Matrix:
        """Take the rough mean off. Rows that are not `kept` play no part, and get zero."""
        own = self._detrended(columns, self._bins, kept)
        if not self._effects.size:
            return own
        if kept is None:
            effects = self._detrended_effects
        else:
            effects = self._detrended(self._effects, self._bins, kept)
        return np.asarray(
            own - effects @ np.linalg.lstsq(effects.T @ effects, effects.T @ own, 1e-10)[0]
        )

    def _detrended(self, columns: Array, bins: Indices, kept: Vector | None = None) -> Array:
        """Take one column, or a matrix of them."""
        weights = np.ones(len(columns)) if kept is None else kept

        def take_off(values: Array, regressor: Vector) -> Array:
            squares = np.bincount(bins, regressor**2) + 1e-20
            for each in np.atleast_2d(values):
                each -= (np.bincount(bins, each * regressor) / squares)[bins] * regressor
            return values

        left = take_off(np.multiply(columns.T, weights, order="C"), weights)
        if self.curves.design != "common":
            take_off(left, take_off(self.curves.scaled_time * weights, weights))
        return left.T

    def _has_mean(self, products: Matrix, false_alarms: float) -> bool:
        """Whether any column's sum is too large for its clusters' parts."""
        parts = self.curves.sum_by_cluster(products)
        squares = np.sum(parts**2, axis=0)
        varies = squares > 1e-12
        if not varies.any():
            return False
        z = parts.sum(axis=0)[varies] / np.sqrt(squares[varies])
        return bool(np.abs(z).max() > -ndtri(false_alarms / 2 / len(z)))

"""How the mean departs from the trend, estimated by the likelihood's scores.

Raw residuals bend wherever those with high or low values have left. These scores do not, so every
`robust` check of a trend is a function of the departure that they estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.flexible import (
    fit_flexible,
    has_informative_dropout,
    scores_of,
    strata_of,
)
from shared_core.inference.flips import signs_a_draw
from shared_core.methods.trend.null_fit import TrendFit, fit_trend, refitted_tangents
from shared_core.methods.trend.options import TrendOptions
from shared_core.model.covariance.structures import distinct_curves
from shared_core.model.fit import Fit
from shared_core.model.matrix import MAX_CELLS
from shared_core.model.scores import Scores
from shared_core.model.span import adder, dense, side_by_side
from shared_core.model.splines import Spline

MAX_SPLINES = 36
ROWS_PER_SPLINE = 8
COVARIATE_SPLINES = 6
MAX_COVARIATE_COLUMNS = 200
CURVE_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Departure:
    """`trend` is the user's model, and `fit` the same trend under a flexible covariance.

    Both count in `trend.scale`, once `fit`'s residuals are multiplied by its own scale.
    """

    trend: TrendFit
    fit: Fit[Any]

    @classmethod
    def of(cls, curves: Curves, options: TrendOptions) -> "Departure":
        trend = fit_trend(curves, options)
        if curves.variables.link:
            return cls(trend, trend.fit)
        # Without dropout, a covariance that the groups do not share biases nothing.
        strata = strata_of(curves, curves.covariates if has_informative_dropout(curves) else ())
        fit = fit_flexible(curves, trend.fit.mean, response=trend.response, strata=strata)
        # A wrong covariance can bias a curve's parameters, and with them its tangent plane.
        for _ in range(CURVE_ROUNDS if options.curve else 0):
            mean = refitted_tangents(trend, options, fit.structure.covariance)
            fit = fit_flexible(curves, mean, fit, trend.response, strata)
        return cls(trend, fit)

    @cached_property
    def over_time(self) -> Scores:
        curves = self.trend.curves
        return self._scores([self._splines(curves.grid, curves.grid_index, self._most_splines)])

    def along(self, distinct: Vector, place: Indices) -> Scores:
        """Return the scores of any curve in a column whose rows hold `distinct[place]`."""
        if place is self.trend.curves.grid_index:
            return self.over_time
        return self._scores([self._splines(distinct, place, self._most_splines)])

    def over_everything(self) -> Scores:
        """Add each covariate's own curve, its change over time, and their products in pairs."""
        curves, plain, bends = self.trend.curves, [], []
        for name, column in sorted(curves.covariates.items()):
            distinct, place = np.unique(column.values, return_inverse=True)
            if column.levels:
                plain += [(place == level).astype(float) for level in range(1, len(distinct))]
            elif name != curves.variables.time and len(distinct) > 1:
                plain.append((column.values - column.values.mean()) / np.ptp(distinct))
                bends.append(self._splines(distinct, place, COVARIATE_SPLINES))
        if not plain:
            return self.over_time
        time = curves.scaled_grid, curves.grid_index
        coarse, room = self._splines(*time, COVARIATE_SPLINES), self._room()
        changes = [sparse.csr_array(coarse * column[:, None]) for column in plain[:room]]
        products = [sparse.csr_array((a * b)[:, None]) for a, b in combinations(plain[:12], 2)]
        parts = [self._splines(*time, self._most_splines), *bends, *changes, *products]
        widths = np.cumsum([part.shape[1] for part in parts])
        return self._scores(parts[: np.searchsorted(widths, widths[0] + room, "right")])

    def curve_sums(self, scores: Scores, bins: Indices) -> Matrix:
        """Return what each score adds to the departure's sum over each bin, (bins, scores)."""
        curve = scores.departure
        return dense(adder(bins) @ curve.columns) @ curve.basis * self.fit.scale

    def curves_at_rows(self, scores: Scores) -> tuple[Vector, Vector]:
        """Return the estimated mean's nearest trend, and the departure from that."""
        step = scores.span.values(scores.coordinates(scores.total)) * self.fit.scale
        departure = scores.departure.values(scores.total) * self.fit.scale
        return self.fit.fitted + step - departure, departure

    @property
    def _most_splines(self) -> int:
        affordable = int(self.trend.curves.events) // ROWS_PER_SPLINE
        return min(MAX_SPLINES, max(affordable, self.trend.n_parameters + 2))

    def _room(self) -> int:
        rows = self.trend.curves.n_rows
        return min(MAX_COVARIATE_COLUMNS, max(rows // 4, 12), MAX_CELLS // rows)

    def _splines(self, distinct: Vector, place: Indices, size: int) -> sparse.csr_array:
        scaled = 2 * (distinct - distinct[0]) / np.ptp(distinct) - 1
        return Spline.over(scaled, size).sparse_at(scaled)[place]

    def _scores(self, parts: list[sparse.csr_array]) -> Scores:
        columns = side_by_side(*parts) if parts[1:] else parts[0]
        return scores_of(self.trend.curves, self.fit, self.fit.mean.extended(columns))


def fit_cost(curves: Curves, options: TrendOptions, n_flips: int) -> float:
    """Estimate the seconds for both fits, the scores and their flips."""
    by_row = 3e-5 if options.curve else 3e-6
    fits = 0.02 + by_row * curves.n_rows + 4e-5 * distinct_curves(curves)
    return fits + n_flips * (2e-7 + 4e-9 * signs_a_draw(curves))

"""Numbers that describe a curve: its area, its mean over a window, and its peak."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from shared_core.base.arrays import Array, Vector
from shared_core.base.plots import with_gaps
from shared_core.inference.bands import Stretch
from shared_core.inference.coefficient_curves import CoefficientCurves
from shared_core.inference.curve_effects import contrast_scale, window_weights
from shared_core.inference.peaks import PeakDraws
from shared_core.methods.effect_curves.model import Quantity
from shared_core.methods.effect_curves.schema import CurveSummary, SummaryKind
from shared_core.model.family import inverse_link


@dataclass(frozen=True, eq=False)
class Summaries:
    """Those of the groups' means and of the effects, whose `peaks` are on the link's scale."""

    estimator: CoefficientCurves
    peaks: dict[Quantity, PeakDraws]
    windows: Sequence[Stretch]
    alpha: float

    def __iter__(self) -> Iterator[CurveSummary]:
        for each in sorted(self.peaks, key=lambda each: not each.is_mean):
            yield from self._integrals(each)
            yield from self._peaks(each)

    def _integrals(self, quantity: Quantity) -> Iterator[CurveSummary]:
        estimator, names = self.estimator, self.estimator.curves.variables
        known = estimator.known(quantity.weights)
        whole = (float(estimator.times[known][0]), float(estimator.times[known][-1]))
        # A line may bridge a gap, but not a stretch that lies beyond a limit.
        hidden = self._hidden(quantity, (-1, 1))
        overs = [
            window_weights(estimator.times, known, start, end)
            * (not np.any((start <= hidden) & (hidden <= end)))
            for start, end in (whole, *self.windows)
        ]
        found = estimator.estimates([[(quantity.weights, over)] for over in overs])
        area, *means = found.values[:, None] + np.outer(found.margins(self.alpha), [0, -1, 1])
        if not names.link:
            yield _row("area", quantity, whole, area * (whole[1] - whole[0]))
        elif parts := self._means_in(quantity):
            ends = self._linked_area(parts, overs[0])
            yield _row("area", quantity, whole, ends * np.ptp(whole) ** quantity.is_mean)
        for window, ends in zip(self.windows, means, strict=True):
            yield _row("window", quantity, window, self._shown(quantity, ends))

    def _linked_area(self, means: Sequence[Quantity], over: Vector) -> Vector:
        """Return the average risk or rate, or the ratio of two, by the delta method on its log."""
        family, value, parts = self.estimator.curves.variables.family, 0.0, []
        for sign, mean in zip((1, -1), means, strict=False):
            shown = inverse_link(family, np.nan_to_num(self.estimator.curve(mean.weights).values))
            slopes = shown * (1 - shown) if family == "binomial" else shown
            value += sign * np.log(over @ shown)
            parts.append((mean.weights, sign * over * slopes / (over @ shown)))
        found = self.estimator.estimates([parts])
        margins = found.margins(self.alpha) * [0, -1, 1] + 0 * found.values
        return np.asarray(contrast_scale(self.estimator.curves.variables)(value + margins))

    def _peaks(self, quantity: Quantity) -> Iterator[CurveSummary]:
        own, shown = self.peaks[quantity], partial(self._shown, quantity)
        if means := [self.peaks[each] for each in self._means_in(quantity)]:
            first = means[0] - means[1] if len(means) > 1 else means[0]
            # The peak may lie where the values are above a limit.
            lost = np.nan if len(self._hidden(quantity, (1,))) else 0.0
            yield _row("peak", quantity, None, shown(first.height(self.alpha)) + lost)
            yield _row("peak_time", quantity, None, first.time(self.alpha) + lost)
        if not quantity.is_mean:
            yield _row("extreme", quantity, None, shown(own.height(self.alpha)))
            yield _row("extreme_time", quantity, None, own.time(self.alpha))

    def _hidden(self, quantity: Quantity, sides: Sequence[int]) -> Vector:
        """Return the times with no estimate at which some value is censored on these sides."""
        estimator, curves = self.estimator, self.estimator.curves
        if curves.censoring is None:
            return np.zeros(0)
        unknown = estimator.times[~estimator.known(quantity.weights)]
        return np.intersect1d(unknown, curves.time[np.isin(curves.censoring, sides)])

    def _means_in(self, quantity: Quantity) -> list[Quantity]:
        """Return a mean itself, or the two that an effect compares."""
        if quantity.is_mean:
            return [quantity]
        means = {
            each.group: each for each in self.peaks if each.is_mean and each.term == quantity.term
        }
        levels = quantity.group, quantity.reference
        return [means[level] for level in levels] if means.keys() >= set(levels) else []

    def _shown(self, quantity: Quantity, values: Vector) -> Vector:
        names = self.estimator.curves.variables
        if quantity.is_mean:
            return inverse_link(names.family, values)
        return contrast_scale(names)(values)


def _row(kind: SummaryKind, of: Quantity, stretch: Stretch | None, ends: Array) -> CurveSummary:
    (start, end), (estimate, lower, upper) = stretch or (None, None), with_gaps(ends)
    return CurveSummary(
        kind=kind,
        label=of.label,
        term=of.term,
        group=of.group,
        reference=of.reference,
        start=start,
        end=end,
        estimate=estimate,
        lower=lower,
        upper=upper,
    )

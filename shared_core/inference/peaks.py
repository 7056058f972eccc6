"""Intervals for the height and the time of a curve's peak, from draws of the curve's error.

The estimated peak is the largest of several noisy values, and so too high. With e the error, it
exceeds the true peak by at least e at the true peak's time, and by at most e at its own. The latter
was selected, so it is bounded by the largest studentised error among its rivals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Indices, Mask, Matrix, Vector
from shared_core.inference.bands import CurveEstimate

# A time could hold the peak if the curve there is within this many standard errors of the top.
RIVAL = 2.0


@dataclass(frozen=True, eq=False)
class Peak:
    """A curve's maximum or, if `is_extreme`, its furthest point from zero."""

    curve: CurveEstimate
    is_extreme: bool

    @cached_property
    def place(self) -> int:
        return int(self._top(self.curve.values[None])[0])

    def draws(self, field: Matrix) -> Matrix:
        """Take studentised errors to bounds on the errors of the height and of the time.

        The columns are the height's lower and upper bounds, and then the time's.
        """
        curve, place = self.curve, self.place
        errors, times = field * curve.se, curve.times
        rivals, at_top = field[:, self._rivals] * curve.se[place], errors[:, place]
        is_trough = self.is_extreme and curve.values[place] < 0
        heights = (rivals.min(axis=1), at_top) if is_trough else (at_top, rivals.max(axis=1))
        # The true peak lies anywhere up to halfway to the next time.
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]) - times[place]
        top = self._top(curve.values + errors)
        return np.column_stack([*heights, edges[top], edges[top + 1]])

    def _top(self, values: Matrix) -> Indices:
        heights = np.abs(values) if self.is_extreme else values
        return np.asarray(np.where(self.curve.known, heights, -np.inf).argmax(axis=1))

    @cached_property
    def _rivals(self) -> Mask:
        curve, place = self.curve, self.place
        scaled = curve.directions * curve.se
        errors = np.linalg.norm(scaled - scaled[:, [place]], axis=0)
        return np.asarray(np.abs(curve.values - curve.values[place]) <= RIVAL * errors)


@dataclass(frozen=True, eq=False)
class PeakDraws:
    """A peak's height and time, or their differences between two curves, with `Peak.draws`."""

    estimates: Vector
    draws: Matrix

    @classmethod
    def of(cls, peak: Peak, draws: Matrix) -> "PeakDraws":
        return cls(np.array([peak.curve.values[peak.place], peak.curve.times[peak.place]]), draws)

    def __sub__(self, other: "PeakDraws") -> "PeakDraws":
        return PeakDraws(
            self.estimates - other.estimates, self.draws - other.draws[:, [1, 0, 3, 2]]
        )

    def height(self, alpha: float) -> Vector:
        """Return the estimate and its interval."""
        low, high = self._range(0, alpha)
        return np.asarray(self.estimates[0] - np.array([0, high, low]))

    def time(self, alpha: float) -> Vector:
        """The same. The drawn peaks' own times serve, since a flat top or an end skews them."""
        low, high = self._range(2, alpha)
        return np.asarray(self.estimates[1] + np.array([0, low, high]))

    def _range(self, column: int, alpha: float) -> tuple[float, float]:
        low = np.quantile(self.draws[:, column], alpha / 2, method="weibull")
        high = np.quantile(self.draws[:, column + 1], 1 - alpha / 2, method="weibull")
        return min(float(low), 0.0), max(float(high), 0.0)

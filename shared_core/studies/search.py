"""Find the number of subjects at which a test reaches the wanted power.

Both steps rest on one approximation: the normal quantile of the power is a straight line in the
square root of the number of subjects. It is exact for a z-test, and close nearby for any other.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from shared_core.studies.schema import StudyRate

# The sizes that a search publishes, as multiples of where scouting put the crossing. Scouting errs
# by about a tenth.
RUNGS = (0.7, 1.0, 1.4)
# Scouting's data sets for each rough step, and for the last, but no more than a row has. With
# fewer, the sizes often miss the crossing.
ROUGH_SCOUTS, LAST_SCOUTS = 25, 100
MAX_ROUGH_STEPS = 8
LONGEST_STEP = 3.0
# The line is fitted to sizes within this factor of the crossing, and trusted this far past them.
NEARBY, BEYOND = 2.0, 1.25
# Between sizes further apart than this, the line's own error is no longer small.
WIDEST_GAP = 4.0


@dataclass(frozen=True, kw_only=True)
class Search:
    """Chooses the sizes for one line of a study's table.

    It scouts with data sets of its own, numbered past the table's. So every process that asks
    finds the same sizes, and the table's rates are not biased by the choice.
    """

    rejects: Callable[[int, range], int]
    """Counts the rejections with so many subjects, among the data sets of these numbers."""
    guess: int
    least: int
    most: int
    step: int
    """Sizes are multiples of this."""
    wanted: float
    alpha: float
    replicates: int

    def size(self, rung: int) -> int:
        return self._sizes[rung]

    @cached_property
    def _sizes(self) -> list[int]:
        centre, used = self._whole(self.guess), self.replicates + 1
        for _ in range(MAX_ROUGH_STEPS):
            before, (centre, used) = centre, self._scout(centre, used, ROUGH_SCOUTS)
            if RUNGS[0] <= centre / before <= RUNGS[-1]:
                break
        centre = min(self._scout(centre, used, LAST_SCOUTS)[0], round(self.most / RUNGS[-1]))
        low, middle, high = (self._whole(centre * rung) for rung in RUNGS)
        high = max(high, self.least + 2 * self.step)
        middle = min(max(middle, self.least + self.step), high - self.step)
        return [min(low, middle - self.step), middle, high]

    def _scout(self, subjects: int, used: int, scouts: int) -> tuple[int, int]:
        """Return where a z-test with the power found here would cross, and the next free number."""
        count = min(scouts, self.replicates)
        rate = _smoothed(self.rejects(subjects, range(used, used + count)), count)
        critical = -ndtri(self.alpha / 2)
        ratio = (critical + ndtri(self.wanted)) / max(critical + ndtri(rate), 1e-3)
        factor = min(max(ratio**2, 1 / LONGEST_STEP), LONGEST_STEP)
        return self._whole(subjects * factor), used + count

    def _whole(self, subjects: float) -> int:
        return min(max(self.step * round(subjects / self.step), self.least), self.most)


def textbook_subjects(standardised: float, alpha: float, power: float) -> float:
    """Return the subjects in each of two arms that a z-test needs for this difference."""
    return float(2 * ((ndtri(power) - ndtri(alpha / 2)) / max(abs(standardised), 1e-9)) ** 2)


class Crossing(NamedTuple):
    """A number of subjects, with a 95% interval for the simulation's error."""

    subjects: float
    lower: float
    upper: float


def crossing(line: Sequence[StudyRate], wanted: float) -> Crossing | None:
    """Return where rows of rising size reach the wanted power, or None if they do not show it."""
    rows = [row for row in line if row.replicates]
    if len(rows) < 2:
        return None
    sizes, counts = np.array([[row.subjects, row.replicates] for row in rows], float).T
    rates = np.array([_smoothed(row.rejections, row.replicates) for row in rows])
    above = min(max(int(np.sum(rates < wanted)), 1), len(rows) - 1)
    pair = rows[above - 1 : above + 1]
    # A rate of none or all says only that the crossing is somewhere else.
    widest = WIDEST_GAP if all(0 < row.rejections < row.replicates for row in pair) else NEARBY
    if sizes[above] > widest * sizes[above - 1]:
        return None
    used = (sizes >= sizes[above] / NEARBY**1.1) & (sizes <= sizes[above - 1] * NEARBY**1.1)
    used[above - 1 : above + 1] = True
    quantiles = ndtri(rates)
    weights = used * counts * np.exp(-(quantiles**2)) / (2 * np.pi * rates * (1 - rates))
    columns = np.column_stack([np.ones(len(rows)), np.sqrt(sizes)])
    covariance = np.linalg.inv(columns.T * weights @ columns)
    start, slope = covariance @ (columns.T * weights @ quantiles)
    critical = -ndtri(0.025)
    if slope <= critical * math.sqrt(covariance[1, 1]):
        return None
    root = (ndtri(wanted) - start) / slope
    if not math.sqrt(sizes[0] / BEYOND) <= root <= math.sqrt(sizes[-1] * BEYOND):
        return None
    margin = critical * math.sqrt(np.array([1, root]) @ covariance @ [1, root]) / slope
    return Crossing(float(root**2), float(max(root - margin, 1) ** 2), float((root + margin) ** 2))


def _smoothed(rejections: int, count: int) -> float:
    """Keep a rate off zero and one, where its quantile is infinite."""
    return (rejections + 0.5) / (count + 1)

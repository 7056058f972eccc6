"""Check a study's sizes and estimate their cost, from a few small data sets.

Planning runs as a request arrives, so its time must not grow with the study.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError

FEW_SUBJECTS, ENOUGH_SUBJECTS = 8, 200
EXCESSES = ("too_many_times", "too_large", "formula_too_large")
"""Refusals that more subjects or another draw would not mend."""

Probe: TypeAlias = Callable[[int, float], Vector]
"""Draws a data set of so many subjects and visits, and returns the seconds that each variant of the
test needs for it, or raises the test's `DataError`."""


@dataclass
class SizeRefused(Exception):
    """The test refuses data sets of this size, as it showed on the size that was `tried`."""

    subjects: int
    visits: float
    tried: tuple[int, float]
    error: DataError


def grid_costs(
    probe: Probe, subjects: Sequence[int], visits: Sequence[float], max_rows: float
) -> Callable[[int, float], Vector]:
    """Probe the corners of a grid of sizes. Return the bilinear interpolation of their costs."""
    counts, lengths = sorted({min(subjects), max(subjects)}), sorted({min(visits), max(visits)})
    corners = np.array([[_extrapolated(probe, n, m, max_rows) for m in lengths] for n in counts])

    def cost(count: int, length: float) -> Vector:
        by_length = _between(corners, counts, count)
        return _between(by_length, lengths, length)

    return cost


def _between(values: Vector, ends: Sequence[float], at: float) -> Vector:
    share = (at - ends[0]) / (ends[-1] - ends[0] or 1)
    mixed: Vector = (1 - share) * values[0] + share * values[-1]
    return mixed


def _extrapolated(probe: Probe, subjects: int, visits: float, max_rows: float) -> Vector:
    """Probe a size or, if it is large, a smaller one and half of that. Cost is linear in rows."""
    count, length = subjects, visits
    if subjects * visits > max_rows:
        count = min(subjects, max(ENOUGH_SUBJECTS, int(max_rows / visits)))
        length = min(visits, int(max_rows / count))
    if length < visits:
        _check_visits(probe, subjects, visits, max_rows)
    while True:
        try:
            seconds = probe(count, length)
            break
        except DataError as error:
            # Any other refusal of the smaller size holds for the larger one too.
            if count == subjects or not error.code.startswith("too_few"):
                raise SizeRefused(subjects, visits, (count, length), error) from None
            count = min(subjects, 3 * count)
    growth = subjects * visits / (count * length)
    if growth == 1:
        return seconds
    try:
        slope = (seconds - probe(count // 2, length)) * count / (count - count // 2)
    except DataError:
        slope = seconds
    return seconds + np.maximum(slope, 0) * (growth - 1)


def _check_visits(probe: Probe, subjects: int, visits: float, max_rows: float) -> None:
    """Try a few long curves, which show whether the test has a limit on the number of times."""
    count = min(subjects, FEW_SUBJECTS)
    length = min(visits, int(max_rows / count))
    try:
        probe(count, length)
    except DataError as error:
        if error.code in EXCESSES:
            raise SizeRefused(subjects, visits, (count, length), error) from None

"""Who is seen at the start, at the end, and around any time."""

import numpy as np

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.schema import Output
from shared_core.data.curves import Curves

# On irregular times the start and the end last one usual gap, and at most this share of the range.
LONGEST_MARGIN = 0.25
# A group is hardly seen with under this many subjects. It is well seen with this share of them, or
# with this many.
HARDLY_SEEN, WELL_SEEN_SHARE, WELL_SEEN = 3, 0.1, 10
# On irregular times, a curve that ends within this share of the range of a time reaches it.
NEARBY = 0.1


class GroupSize(Output):
    """A group's subjects. Without a group column there is one, whose label is null."""

    label: str | None
    subjects: int
    at_start: int
    at_end: int


class Attendance(Output):
    """How many subjects each group has at the start and at the end."""

    start: float
    """A subject counts at the start if seen by this time: the first, or one usual gap after it."""
    end: float
    """A subject counts at the end if seen at this time or later."""
    groups: list[GroupSize]


def attendance_of(curves: Curves) -> Attendance:
    margin = 0.0
    if curves.design != "common" and curves.sizes.max() > 1:
        usual = float(np.median(np.diff(curves.time)[np.diff(curves.curve) == 0]))
        margin = min(usual, 2 * LONGEST_MARGIN * curves.time_half_range) * (1 - 1e-9)
    start, end = curves.grid[0] + margin, curves.grid[-1] - margin
    first, last = curves.time[curves.starts], curves.time[curves.starts + curves.sizes - 1]
    labels = curves.group_labels or (None,)
    counts = (
        np.bincount(curves.group_of_curve[chosen], minlength=len(labels)).tolist()
        for chosen in (first <= last, first <= start, last >= end)
    )
    groups = [
        GroupSize(label=label, subjects=subjects, at_start=at_start, at_end=at_end)
        for label, subjects, at_start, at_end in zip(labels, *counts, strict=True)
    ]
    return Attendance(start=start, end=end, groups=groups)


def is_seen(curves: Curves, times: Vector, *, well: bool = False, at_visits: bool = False) -> Mask:
    """Say of each group and time whether a mean there is no extrapolation, shape (groups, times).

    Enough of the group's curves must reach the time from either side or, `at_visits`, have a row
    at it. With `well`, a tenth of them must go on at least that far. It must also be measured.
    """
    first, last = curves.time[curves.starts], curves.time[curves.starts + curves.sizes - 1]
    slack = 0.0 if curves.design == "common" else NEARBY * 2 * curves.time_half_range
    found = []
    for group in range(curves.n_groups):
        members = curves.group_of_curve == group
        before = _count_up_to(first[members], times + slack)
        after = _count_up_to(-last[members], slack * (not well) - times)
        if at_visits:
            rows = curves.time[curves.group == group]
            before = after = _count_up_to(rows, times) + _count_up_to(-rows, -times) - len(rows)
        least = min(HARDLY_SEEN, members.sum())
        wanted = max(least, min(WELL_SEEN, WELL_SEEN_SHARE * members.sum())) if well else least
        found.append((before >= least) & (after >= wanted))
    return np.array(found) & is_measured(curves, times, well=well, at_visits=at_visits)


def is_measured(
    curves: Curves, times: Vector, *, well: bool = False, at_visits: bool = False
) -> Mask:
    """Say of each group and time that its rows are not all censored or, if `well`, all but a few.

    Those are the rows of the nearest visit or, on irregular times, all that lie nearby.
    """
    if curves.censoring is None:
        return np.ones((curves.n_groups, len(times)), bool)
    grid, slack = curves.grid, NEARBY * 2 * curves.time_half_range
    if at_visits or curves.design == "common":
        times, slack = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, times)], 0.0

    def counts(rows: Mask) -> Indices:
        each = [curves.time[rows & (curves.group == group)] for group in range(curves.n_groups)]
        return np.array(
            [
                _count_up_to(t, times + slack) + _count_up_to(-t, slack - times) - len(t)
                for t in each
            ]
        )

    measured, censored = counts(curves.censoring == 0), counts(curves.censoring != 0)
    return np.asarray(measured >= np.minimum(HARDLY_SEEN if well else 1, censored))


def _count_up_to(values: Vector, limits: Vector) -> Indices:
    return np.searchsorted(np.sort(values), limits, "right")

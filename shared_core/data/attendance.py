"""Who is seen at the start and at the end."""

import numpy as np

from shared_core.base.schema import Output
from shared_core.data.curves import Curves

# On irregular times the start and the end last one usual gap, and at most this share of the range.
LONGEST_MARGIN = 0.25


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

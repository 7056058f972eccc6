"""Times of day that run on past midnight, told from the order of the rows."""

import numpy as np

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.tables.dates import DAY


def past_midnight(ticks: Vector, curve: Indices) -> Mask:
    """Mark the rows that belong to the next day: none, unless the whole table leaves no doubt.

    That takes rows in which each curve's clock moves on by under 12 hours a step, for at most
    a day. A curve may also start over, as it does for another measure.
    """
    rows = np.flatnonzero(~np.isnan(ticks))
    rows = rows[np.argsort(curve[rows], kind="stable")]
    later = np.zeros(len(ticks), bool)
    if not len(rows):
        return later
    clock = ticks[rows]
    step = np.diff(clock, prepend=clock[0])
    is_first = np.diff(curve[rows], prepend=curve[rows[0]] - 1) != 0
    is_long = ~is_first & (step % DAY >= DAY / 2)
    if (clock[is_long] != clock[is_first][np.cumsum(is_first) - 1][is_long]).any():
        return later
    starts = is_first | is_long
    run, heads = np.cumsum(starts) - 1, np.flatnonzero(starts)
    days = np.cumsum((step < 0) & ~starts)
    days -= days[heads][run]
    if not days.any() or (clock + days * DAY - clock[heads][run]).max() > DAY:
        return later
    # A curve that lacks its evening rows lies wholly in the next day.
    passes = np.maximum.reduceat(days, heads) > 0
    early = ~passes & (np.maximum.reduceat(clock, heads) < clock[heads][passes].min())
    early &= clock[heads] <= clock[days > 0].max()
    later[rows] = (days > 0) | early[run]
    return later

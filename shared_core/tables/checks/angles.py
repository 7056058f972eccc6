"""Angles that wrap around, so that 359 and 1 would average to 180."""

from dataclasses import replace

import numpy as np

from shared_core.base.arrays import Indices, Mask
from shared_core.base.errors import fix, quoted
from shared_core.data.columns import Columns
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows

_TURNS = {"360": 360.0, "2π": 2 * np.pi}


def unwrapped(lookup: Lookup, rows: Rows, columns: Columns) -> Rows:
    """Unwrap a response that is declared an angle. Doubt one that only looks like it."""
    if period := columns.angle_period:
        return _unwrap(rows, period)
    values = rows.response[rows.measured]
    low, high = values.min(), values.max()
    for name, turn in _TURNS.items():
        # An angle runs from 0 or from minus half a turn, give or take its rounding.
        start = -turn / 2 if low < -turn / 4 else 0
        fits = (
            low >= start - turn / 500 and 0.9 * turn < high - low and high <= start + 1.002 * turn
        )
        if not fits or rows.variables.link or (turn < 7 and not (values % 0.5).any()):
            continue
        order, is_first = _along_curves(rows)
        steps = np.abs(np.diff(rows.response[order], prepend=0)) / turn * ~is_first
        jumps, between = steps > 0.8, (steps > 0.3) & (steps < 0.7)
        ends = values[values < start + turn / 10], values[values > start + 0.9 * turn]
        if jumps.sum() > 3 * between.sum() and all(len(np.unique(end)) > 2 for end in ends):
            lookup.doubt(
                "wrapped_angle",
                f"Column {quoted(rows.variables.response)} jumps by about {name} within curves "
                f"({jumps.sum():,} times, as in row {rows.row_number(order[jumps.argmax()])}), as "
                "an angle does where it wraps around. A mean across the wrap is wrong. Set "
                f"columns.angle_period to {turn:.10g} to unwrap the curves.",
                "columns.response",
                fix(f"Unwrap the angles, with {name} to a turn", angle_period=turn),
            )
    return rows


def _along_curves(rows: Rows) -> tuple[Indices, Mask]:
    """Return the measured rows by curve and time, and which of them start a curve."""
    places = rows.measured
    order = places[np.lexsort((rows.response[places], rows.time[places], rows.curve[places]))]
    return order, np.diff(rows.curve[order], prepend=-1) != 0


def _unwrap(rows: Rows, period: float) -> Rows:
    """Take the short way at each step, and start each curve within half a turn of the others."""
    order, is_first = _along_curves(rows)
    values = rows.response[order]
    turns = np.cumsum(np.round(np.diff(values, prepend=0) / period))
    starts = values[is_first]
    centre = np.angle(np.exp(2j * np.pi * starts / period).sum()) * period / (2 * np.pi)
    centre += period * np.median(np.round((starts - centre) / period)).round()
    offsets = np.round((starts - centre) / period) - turns[is_first]
    response = rows.response.copy()
    response[order] = values - period * (turns + offsets[np.cumsum(is_first) - 1])
    return replace(rows, response=response)

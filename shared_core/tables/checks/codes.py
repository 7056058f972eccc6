"""Numbers and dates that stand for "missing": 999, -99, 1900-01-01."""

import re
from collections.abc import Collection
from typing import Literal

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import fix, listed, quoted
from shared_core.data.text import cell_text
from shared_core.tables.cells import Column
from shared_core.tables.dates import DAY, UNITS
from shared_core.tables.time_labels import as_json

Part = Literal["response", "covariate", "time"]

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_USUAL = {
    *_NINES,
    *(-code for code in _NINES),
    -9,
    99.9,
    99.99,
    999.9,
    999.99,
    9999.9,
    -99.9,
    -999.9,
}
# Stata and Parquet may hold them in single precision.
_USUAL |= {float(np.float32(code)) for code in _USUAL if code % 1}
# Real values hit these more often, so it takes more to suspect them.
_RARER = {9, -1, -7, -8, 77, 88, 97, 98, -77, -88, -98, 666, 777, 888, 997, 998, 7777, 8888, 9998}
_CODES = _USUAL | _RARER | {-777, -888, -998}
_NO_DATES = np.array(
    [
        *("0001-01-01", "1111-11-11", "1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30"),
        *("1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01"),
        *("2099-01-01", "2099-12-31", "2999-12-31", "9999-01-01", "9999-09-09", "9999-12-31"),
    ],
    "datetime64[D]",
).astype(float)
_MEANS_MISSING = re.compile(
    r"(?i)\W*(?:missing\b.*|unknown|refused|declined|n/?a|no (?:answer|data|response|result)|"
    r"not (?:done|known|measured|assessed|available|applicable|recorded|collected|asked|answered)|"
    r"(?:don.?t|do not) know|lost to follow.?up|fehlend|unbekannt|keine angabe)\W*"
)
_NEIGHBOURS = 10


def without_labelled_gaps(column: Column, values: Vector) -> Vector:
    """Empty the cells whose value label says that they are missing, as "Not done" does."""
    for code, label in column.note.labels.items() if column.is_numeric else ():
        if _MEANS_MISSING.fullmatch(label) and (marked := values == float(code)).any():
            column.warn(
                "suspect_code",
                f"has a code labelled {quoted(label)}: {column.first_of(marked)}. It was taken "
                "for a missing value. Remove that label if it is a measurement.",
            )
            values = np.where(marked, np.nan, values)
    return values


def without_placeholder_dates(column: Column, ticks: Vector) -> Vector:
    """Empty the dates that programs write for none, where they lie decades from all the others."""
    ends = np.fmin.reduce(ticks, initial=np.inf), np.fmax.reduce(ticks, initial=-np.inf)
    if ends[0] > ends[1] or not np.isin(np.floor(np.divide(ends, DAY)), _NO_DATES).any():
        return ticks
    marked = np.isin(np.floor(ticks / DAY), _NO_DATES)
    rest = ticks[~marked & ~np.isnan(ticks)]
    if not len(rest):
        return ticks
    reach = max(20 * UNITS["years"], np.ptp(rest))
    marked &= (ticks < rest.min() - reach) | (ticks > rest.max() + reach)
    if marked.any():
        column.warn(
            "suspect_code",
            f"has a date that stands for none: {column.first_of(marked)}. It was taken for a "
            "missing date. Enter the real one if it is known.",
        )
    return np.where(marked, np.nan, ticks)


def check_times(column: Column, times: Vector, confirmed: Collection[float | None]) -> None:
    codes = [code for code in suspect_codes(times, "time") if code not in confirmed]
    if codes:
        labels = [cell_text(column.cells.iloc[int(np.argmax(times == code))]) for code in codes]
        column.doubt(
            "suspect_code",
            f"has what looks like a code for a missing or unplanned time: "
            f"{column.first_of(np.isin(times, codes))}. Set columns.time_values to "
            f"{as_json(dict.fromkeys(labels))} to leave those rows out, or put their time in "
            "place of null.",
            fix(f"Leave out the time {listed(labels)}", time_values=dict.fromkeys(labels)),
        )


def suspect_codes(values: Vector, part: Part) -> list[float]:
    """Return the usual codes that stand apart from the other values, or are heaped among them."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    heaped = [c for c in _NINES[:3] if part == "response" and low < c < high and _heaped(values, c)]
    if low not in _CODES and high not in _CODES:
        return heaped
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    plain = np.flatnonzero([value not in _CODES for value in distinct[:50].tolist()])
    last = np.flatnonzero([value not in _CODES for value in distinct[:-51:-1].tolist()])
    if not len(plain):
        return heaped
    start, stop = int(plain[0]), len(distinct) - int(last[0])
    # A would-be code that is close to the values is one of them.
    while stop < len(distinct) and not _apart(
        distinct[start:stop], distinct[stop], counts[stop], part
    ):
        stop += 1
    while start and not _apart(distinct[start:stop], distinct[start - 1], counts[start - 1], part):
        start -= 1
    return sorted({*distinct[:start].tolist(), *heaped, *distinct[stop:].tolist()})


def _apart(rest: Vector, code: float, count: int, part: Part) -> bool:
    """Whether a code at one end of the distinct values `rest` is too far out to be one of them."""
    if len(rest) < 2:
        return False
    near = rest[:_NEIGHBOURS] if code < rest[0] else rest[-_NEIGHBOURS:]
    gap, span = np.abs(near - code).min(), rest[-1] - rest[0]
    if part == "time":
        return bool(abs(code) > 50 and gap > span * (1 if code in _USUAL else 4))
    detached = gap > 4 * np.median(np.diff(near))
    lone_negative = code < 0 <= rest[0] and detached and len(rest) >= 5
    if code in _USUAL:
        # A covariate may repeat on all of a subject's rows, so its count proves nothing.
        repeated = part == "response" and count > 1 and detached and gap > span / 4
        # The few values of a small trial's covariate tell little of its range.
        reach = 3 * span if part == "covariate" and len(rest) < _NEIGHBOURS else span
        return bool(gap > reach or lone_negative or repeated)
    if part == "covariate" or count < 3:
        return False
    if code == 9:
        return bool(gap >= max(span, 4) and (np.diff(rest) == 1).all())
    return bool((gap > span and detached) or lone_negative)


def _heaped(values: Vector, code: float) -> bool:
    """Whether the code is far commoner than the values around it."""
    count = np.count_nonzero(values == code)
    if count < 5:
        return False
    distinct, counts = np.unique(values[np.abs(values - code) < code / 10], return_counts=True)
    nearest = np.argsort(np.abs(distinct - code))[1 : 1 + 2 * _NEIGHBOURS]
    return bool(count >= 3 + 2 * counts[nearest].max(initial=1))

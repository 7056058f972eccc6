"""Dates and durations of SAS, SPSS, Stata and R: numbers that only their format explains."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa

from services.tables.raw import RawColumn
from shared_core.base.arrays import Vector
from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import TimeUnit
from shared_core.data.text import text_array

_DAY = 86_400
_1960, _1582 = (np.datetime64(day).astype(float) * _DAY for day in ("1960-01-01", "1582-10-14"))
_RANGE = [np.datetime64(day).astype(float) * _DAY for day in ("0001-01-01", "10000-01-01")]
# The months that began just after a leap second. Stata's %tC counts those seconds.
_LEAPS = np.array(
    [
        *(f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)),
        *(f"{year}-01" for year in (2006, 2009, 2017)),
        *(f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)),
        *(f"{year}-07" for year in (2012, 2015)),
    ],
    "datetime64[s]",
).astype(float)


@dataclass(frozen=True)
class _Scale:
    """A value counts `step` seconds from `epoch`, which is None for a duration.

    On a `calendar` it counts `step` months or Stata's weeks from 1960, or allows for leap seconds.
    """

    step: float
    epoch: float | None
    calendar: Literal["months", "weeks", "leaps"] | None = None


_SAS = {
    r"(?:[be]8601|is8601|nd8601)(?:d[ntxz]|lx)|datetime|dateampm|mdyampm|"
    r"dt(?:date|monyy|wkdatx|year|yyqc|weekv)|nldatm[a-z]*|[a-z]{3}dfdt": _Scale(1, _1960),
    r"(?:[be]8601|is8601|nd8601)(?:t[mxz]|lz)|time|timeampm|tod|hhmm|hour|mmss|nltim(?:e|ap)": (
        _Scale(1, None)
    ),
    r"(?:[be]8601|is8601|nd8601)da|date|day|downame|(?:ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyqr?)"
    r"[bcdnps]?|julday|julian|pdjul[gi]|monname|month|monyy|qtrr?|week(?:dat[ex]|day|[uvw])|"
    r"worddat[ex]|year|yymon|yyweek[uvw]|yyqz|nldate[a-z]*|nengo|minguo|h(?:eb)?date|"
    r"[a-z]{3}df(?:dd|de|dn|dwn|mn|my|wdx|wkx)": _Scale(_DAY, _1960),
}
_SPSS = {
    r"[aejs]?date|qyr|moyr|wkyr|datetime|ymdhms": _Scale(1, _1582),
    r"[dm]?time": _Scale(1, None),
}
# Stata's years (%ty) are plain numbers, and its business days (%tb) need a calendar file.
_STATA = {
    r"%-?tc.*": _Scale(1e-3, _1960),
    r"%-?tC.*": _Scale(1e-3, _1960, "leaps"),
    r"%-?t?d.*": _Scale(_DAY, _1960),
    r"%-?tw.*": _Scale(1, _1960, "weeks"),
    r"%-?tm.*": _Scale(1, _1960, "months"),
    r"%-?tq.*": _Scale(3, _1960, "months"),
    r"%-?th.*": _Scale(6, _1960, "months"),
}
_R = {"Date": _Scale(_DAY, 0), "POSIXct": _Scale(1, 0)} | {
    unit: _Scale(step, None)
    for unit, step in {
        "secs": 1,
        "mins": 60,
        "hours": 3600,
        "days": _DAY,
        "weeks": 7 * _DAY,
    }.items()
}
_SCALES = {"sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS, "por": _SPSS, "dta": _STATA, "r": _R}


def with_stored_times(
    column: RawColumn, kind: str, form: str | None, warnings: list[Notice]
) -> RawColumn:
    """Return the column as ISO 8601 dates or as h:mm:ss, if its format `form` is one of time."""
    name = (form or "").strip()
    if kind not in ("dta", "r"):
        name = re.sub(r"[0-9]*\.?[0-9]*$", "", name[:50].lower())  # less its width: DATE9.
    scale = next((each for key, each in _SCALES[kind].items() if re.fullmatch(key, name)), None)
    if scale is None or not pa.types.is_float64(column.cells.type):
        return column
    encoded = column.cells.dictionary_encode()
    seconds = _seconds(encoded.dictionary.to_numpy(), scale)
    wild = ~((seconds >= _RANGE[0]) & (seconds < _RANGE[1]))
    ticks = np.round(np.where(wild, 0, seconds) * 1e6).astype(np.int64)
    written = _durations(ticks) if scale.epoch is None else _dates(ticks)
    cells = text_array([None if out else cell for cell, out in zip(written, wild, strict=True)])
    cells = cells.take(encoded.indices)
    if lost := cells.null_count - column.cells.null_count:
        row = int(np.append(wild, False)[encoded.indices.fill_null(-1).to_numpy()].argmax())
        message = (
            f"Column {quoted(column.name)} has times outside the years 1 to 9999 ({lost:,} in "
            f"all, first in row {row + 1}), which were taken as missing."
        )
        warnings.append(Notice(code="suspect_code", message=message))
    unit: TimeUnit | None = None if scale.calendar == "leaps" else scale.calendar
    note = replace(
        column.note, was_numbers=True, time_unit=unit, value_labels=None, some_labels=None
    )
    return replace(column, cells=cells, note=note)


def _seconds(values: Vector, scale: _Scale) -> Vector:
    """Return the length of a duration, or the seconds since 1970."""
    values = np.clip(values, -1e16, 1e16)
    if scale.calendar in ("months", "weeks"):
        counts = np.floor(np.clip(values * scale.step, -1e7, 1e7)).astype(np.int64)
        # Stata's year has 52 weeks, the last of which is longer.
        years, weeks = np.divmod(counts, 52)
        months, days = (counts, 0) if scale.calendar == "months" else (12 * years, 7 * weeks)
        first = (months - 120).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        return np.asarray((first + days) * _DAY)
    seconds = values * scale.step + (scale.epoch or 0)
    if scale.calendar == "leaps":
        counted = np.sort(_LEAPS) + np.arange(1, len(_LEAPS) + 1)
        seconds -= np.searchsorted(counted, seconds, side="right")
    return seconds


def _dates(ticks: np.ndarray) -> list[str]:
    unit = next(
        (u for u, size in (("D", _DAY), ("s", 1)) if not (ticks % (size * 10**6)).any()), "us"
    )
    written: list[str] = (
        ticks.astype("datetime64[us]").astype(f"datetime64[{unit}]").astype(str).tolist()
    )
    return written


def _durations(ticks: np.ndarray) -> list[str]:
    written = []
    for tick in ticks.tolist():
        minutes, rest = divmod(abs(tick), 60 * 10**6)
        seconds = f"{rest / 1e6:09.6f}".removesuffix(".000000")
        written.append(f"{'-' * (tick < 0)}{minutes // 60}:{minutes % 60:02}:{seconds}")
    return written

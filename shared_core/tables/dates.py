"""Dates, timestamps and clock times, as microseconds. Nothing is guessed from one cell alone."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shared_core.base.arrays import Mask, Vector
from shared_core.base.errors import fix
from shared_core.data.columns import DateOrder, TimeFormat, TimeUnit
from shared_core.data.text import Text, as_mask, matches, present, sample, text_array
from shared_core.tables.cells import Column

SECOND = 1e6
DAY = 86_400 * SECOND
UNITS: dict[TimeUnit, float] = {
    "seconds": SECOND,
    "minutes": 60 * SECOND,
    "hours": 3600 * SECOND,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3], str(number), f"{number:02}")
} | {"sept": 9}
_NAME = "|".join(name for name in _MONTHS if name.isalpha())
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>am|pm)? ?"
    r"(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST, _DAY_NAME, _NAME_DAY, _OPEN = (
    rf"(?i)^{_WEEKDAY}{date}(?:(?:t|,? +|:){_CLOCK})?$"
    for date in (
        rf"(?P<year>\d{{4}})[-/.年] ?(?P<month>\d\d?|{_NAME})[-/.月] ?{_DAY}[日.]?",
        rf"{_DAY}[-/. ]*(?P<month>{_NAME})[-/., ]*{_YEAR}",
        rf"(?P<month>{_NAME})[-/. ]+{_DAY}[-/., ]+{_YEAR}",
        rf"(?P<day>\d\d?)[-/.] ?(?P<month>\d\d?)[-/.] ?{_YEAR}",
    )
)
_WHOLE_MONTH = rf"(?i)^(?:\d{{4}}-(?:0\d|1[012])|(?:{_NAME})[- ]\d{{4}})$"
# Other ways to write a month, each with its rewriting as a date.
_OTHER_MONTHS = {
    rf"(?i)^({_NAME})[-/ ']?(\d\d)$": r"1 \1 \2",
    rf"(?i)^({_NAME})[/.]?(\d{{4}})$": r"1 \1 \2",
    r"^(0?[1-9]|1[012])[-/]((?:19|20)\d\d)$": r"\2-\1-01",
    r"(?i)^((?:19|20)\d\d)[/m年](0?[1-9]|1[012])月?$": r"\1-\2-01",
    rf"(?i)^((?:19|20)\d\d)[- ]?({_NAME})$": r"\1-\2-01",
}
# HL7 and ISO 8601 may leave out the separators. Digits alone are left to `digit_times.py`.
_COMPACT = r"(?i)^((?:19|20)\d\d)(\d\d)(\d\d)[t ]?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)?(z|[+-]\d{4})?$"
_CLOCK_ALONE = rf"(?i)^(?P<minus>-?){_CLOCK}$"
_FORMS = (_YEAR_FIRST, _DAY_NAME, _NAME_DAY, _OPEN)
_ANY_DATE = re.sub(r"\?P<\w+>", "?:", "|".join((*_FORMS, _WHOLE_MONTH)))
_FIELDS_BY_ORDER: dict[DateOrder, tuple[str, str, str]] = {
    "dmy": ("year", "month", "day"),
    "mdy": ("year", "day", "month"),
    "ymd": ("day", "month", "year"),
}
# A year of two digits below this is in the 2000s.
CENTURY_TURN = 40
_HOURS_FIRST = re.compile(r"(?i)hh.?mm|(?<![a-z])(?:h|hrs?|hours?)(?![a-z])")
_MINUTES_FIRST = re.compile(r"(?i)mm.?ss|min(?:ute)?s?[\W_]{0,3}s(?:ec(?:ond)?s?)?(?![a-z])")


@dataclass(frozen=True, eq=False)
class Moments:
    """Microseconds by row, NaN where missing: since 1970 for dates, else a duration.

    Floats hold these exactly for centuries either side of 1970, so differences are exact too.
    `zoned` holds True if some cells have a time zone, and False if some have none. `unit` is the
    one to count in by default, and `on_a_clock` tells that the cells may be times of day.
    """

    microseconds: Vector
    are_dates: bool = True
    zoned: frozenset[bool] = frozenset({False})
    unit: TimeUnit | None = None
    on_a_clock: bool = False


def is_date(text: Text) -> Mask:
    """Return which cells are written like a date."""
    return matches(text, _ANY_DATE)


def is_clock(text: Text) -> Mask:
    """Return which cells are written like a time of day or a duration."""
    return matches(text, _CLOCK_ALONE)


def holds_dates(column: Column) -> bool:
    """Whether the column's type is a date, or most of its first cells are written like one."""
    if column.is_numeric or column.cells.dtype.kind == "M":
        return not column.is_numeric
    head = sample(column.text())
    return _may_be_moments(head) and _mostly(is_date(head))


def holds_moments(column: Column) -> bool:
    """Whether `as_moments` takes the column for dates or durations."""
    if column.is_numeric or _is_typed(column.cells):
        return not column.is_numeric
    text = column.text()
    if not _may_be_moments(head := sample(text)):
        return False
    return any(_mostly(test(head)) for test in (is_clock, is_date, _is_compact)) or bool(
        _month_form(text)
    )


def as_moments(
    column: Column, order: DateOrder | None, form: TimeFormat | None = None
) -> Moments | None:
    """Return the column's dates or durations, or None if it holds neither."""
    cells = column.cells
    if column.is_numeric:
        return None
    if _is_typed(cells):
        return _from_typed(cells)
    text = column.text()
    head = sample(text)
    if _mostly(is_clock(head)):
        moments = _from_clock(column, text, form)
    elif _mostly(is_date(head)):
        moments = _from_iso(text) or _from_written(column, text, order)
        moments = replace(moments, unit=column.note.time_unit)
    elif _mostly(_is_compact(head)):
        dated = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3 \4:\5:\6 \7")
        dated = pc.replace_substring_regex(dated, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
        moments = _from_written(column, pc.replace_substring(dated, ": ", " "), order)
    elif month := _month_form(text):
        dated = pc.replace_substring_regex(text, month, _OTHER_MONTHS[month])
        moments = replace(_from_written(column, dated, None), unit="months")
    else:
        return None
    unread = np.isnan(moments.microseconds) & present(text)
    if unread.any():
        kind = "dates" if moments.are_dates else "clock times"
        raise column.error(
            "invalid_date",
            f"holds {kind}, but {column.first_of(unread)}. Correct such cells or leave them "
            "empty, or give them null in columns.time_values. The safest form is 2025-04-30 or "
            "2025-04-30 14:05.",
        )
    return moments


def proven_order(column: Column) -> DateOrder | None:
    """Return the order that dates such as 31/01/2025 in the column prove, if there are any."""
    if column.is_numeric or column.cells.dtype.kind in "Mm":
        return None
    parts = pc.extract_regex(pc.unique(column.text()), _OPEN).drop_null()
    orders = _possible_orders(parts) if len(parts) else []
    return orders[0] if len(orders) == 1 else None


def day_numbers(year: Vector, month: Vector, day: Vector) -> Vector:
    """Return days since 1970, NaN where there is no such date."""
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    start, end = (
        (months + k).astype("datetime64[M]").astype("datetime64[D]").astype(float) for k in (0, 1)
    )
    return np.where(valid & (day <= end - start), start + day - 1, np.nan)


def _mostly(marked: Mask) -> bool:
    return bool(2 * marked.sum() > len(marked))


def _may_be_moments(head: Text) -> bool:
    """Every form has two digits in a row. The forms' own patterns are slow to compile."""
    return _mostly(matches(head, r"\d\d"))


def _is_typed(cells: pd.Series) -> bool:
    return cells.dtype.kind in "Mm" or isinstance(cells.dtype, pd.PeriodDtype)


def _is_compact(text: Text) -> Mask:
    return matches(text, _COMPACT) & matches(text, r"[^\d.]")


def _from_typed(cells: pd.Series) -> Moments:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    are_dates = cells.dtype.kind == "M"
    array = pa.array(cells)
    zone = getattr(array.type, "tz", None)
    kind = pa.timestamp("us", zone) if are_dates else pa.duration("us")
    return Moments(_ticks(array.cast(kind, safe=False)), are_dates, frozenset({zone is not None}))


def _ticks(array: pa.Array) -> Vector:
    return np.asarray(array.cast(pa.int64()).to_numpy(zero_copy_only=False), np.float64)


def _from_iso(text: Text) -> Moments | None:
    """Read a column that is ISO 8601 throughout, which Arrow does far faster than the patterns."""
    for zone in (None, "UTC"):
        try:
            sample(text).cast(pa.timestamp("us", zone))
            ticks = _ticks(text.cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            continue
        return Moments(ticks, zoned=frozenset({zone is not None}))
    return None


def _from_clock(column: Column, text: Text, form: TimeFormat | None) -> Moments:
    parts = pc.extract_regex(text, _CLOCK_ALONE)
    ticks = np.where(present(parts), _clock(parts, longest=np.inf), np.nan)
    ticks[as_mask(pc.equal(parts.field("minus"), "-"))] *= -1
    two_parts = not (matches(parts.field("second"), ".") | matches(parts.field("half"), ".")).any()
    if two_parts and (form == "mm:ss" or (not form and _MINUTES_FIRST.search(column.name))):
        return Moments(ticks / 60, are_dates=False)
    longest = np.nanmax(np.abs(ticks), initial=0)
    if two_parts and not form and longest > DAY and not _HOURS_FIRST.search(column.name):
        column.doubt(
            "clock_times",
            f"holds times that no clock shows: {column.first_of(np.abs(ticks) > DAY)}. Set "
            'columns.time_format to "hh:mm" if they are hours and minutes, or to "mm:ss" if they '
            "are minutes and seconds.",
            fix("Read the times as hours and minutes", time_format="hh:mm"),
            fix("Read the times as minutes and seconds", time_format="mm:ss"),
        )
    return Moments(ticks, are_dates=False, on_a_clock=bool(longest < DAY))


def _month_form(text: Text) -> str | None:
    """Return the pattern of months such as Oct-24 and 10/2024, if that is what the cells hold."""
    head = sample(text)
    form = next((form for form in _OTHER_MONTHS if _mostly(matches(head, form))), None)
    if form is None:
        return None
    if _OTHER_MONTHS[form].startswith("1 "):
        # Oct-24 beside Oct-31 and Nov-07 is a day. Years follow one another.
        ends = pc.utf8_slice_codeunits(pc.unique(text.filter(matches(text, form))), -2)
        if not np.isin(np.diff(np.unique(_number(ends))), (1, *range(60, 100))).all():
            return None
    return form


def _from_written(column: Column, text: Text, order: DateOrder | None) -> Moments:
    encoded = text.dictionary_encode()
    distinct = encoded.dictionary
    if matches(distinct, _WHOLE_MONTH).all():
        distinct = pc.replace_substring_regex(distinct, r"^(\d{4}-\d\d)$", r"\1-01")
        distinct = pc.replace_substring_regex(distinct, r"^([A-Za-z])", r"1 \1")
    ticks = np.full(len(distinct) + 1, np.nan)
    zoned: set[bool] = set()
    for form in _FORMS:
        places = np.flatnonzero(matches(distinct, form))
        if not len(places):
            continue
        parts = pc.extract_regex(distinct.take(places), form)
        reading: DateOrder = "dmy"
        if form == _OPEN:
            reading = order or _only_order(column, text, parts, mixed=bool(zoned))
        ticks[places] = _days(parts, reading) * DAY + _clock(parts, longest=24)
        zoned |= set(np.unique(matches(parts.field("zone"), ".")).tolist())
        if matches(parts.field("year"), r"^\d\d$").any():
            column.warn(
                "two_digit_years",
                f"has years of two digits, which were read as {1900 + CENTURY_TURN} to "
                f"{1999 + CENTURY_TURN}. Write four digits if some lie outside those.",
            )
    return Moments(ticks[encoded.indices.fill_null(-1).to_numpy()], zoned=frozenset(zoned))


def _only_order(column: Column, text: Text, parts: pa.StructArray, mixed: bool) -> DateOrder:
    orders = _possible_orders(parts)
    if len(orders) == 1 and not mixed:
        return orders[0]
    if mixed:
        # A spreadsheet in another locale converts the dates that it can, swapping day and month,
        # and leaves the rest as text.
        raise column.error(
            "ambiguous_date",
            f"mixes ways of writing dates: {column.first_of(matches(text, _OPEN))}, unlike the "
            "others. A spreadsheet may have swapped day and month in those. Write them all as "
            "2025-04-30, or check them and set columns.date_order.",
        )
    if not orders:
        # Blame the cells that the better reading leaves over.
        return min(_FIELDS_BY_ORDER, key=lambda order: np.isnan(_days(parts, order)).sum())
    readings = [_days(parts, order) for order in orders]
    if all(np.array_equal(days, readings[0]) for days in readings):
        return orders[0]
    words = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
    choices = " or ".join(f'"{order}" for {words[order]}' for order in orders)
    error = column.error(
        "ambiguous_date",
        f"has dates that can be read in more than one order: {column.first_of(present(text))}. "
        f"Set columns.date_order to {choices}.",
    )
    error.field = "columns.date_order"
    raise error


def _possible_orders(parts: pa.StructArray) -> list[DateOrder]:
    readings = {order: _days(parts, order) for order in _FIELDS_BY_ORDER}
    spans = {order: np.ptp(days) for order, days in readings.items() if not np.isnan(days).any()}
    # 31/01/24 could be a day in 2031, but taking days for years scatters a study over decades.
    if "ymd" in spans and spans["ymd"] > min(spans.values()):
        del spans["ymd"]
    return list(spans)


def _days(parts: pa.StructArray, order: DateOrder) -> Vector:
    year, month, day = (parts.field(name) for name in _FIELDS_BY_ORDER[order])
    place = pc.index_in(pc.utf8_lower(month), text_array(list(_MONTHS))).fill_null(-1).to_numpy()
    months = np.array([*_MONTHS.values(), np.nan])[place]
    years = _number(year)
    century = np.where(years < CENTURY_TURN, 2000, 1900)
    digits = pc.utf8_length(year).to_numpy()
    years = np.select([digits == 4, digits == 2], [years, years + century], np.nan)
    return day_numbers(years, months, _number(day))


def _clock(parts: pa.StructArray, longest: float) -> Vector:
    """Return the microseconds since midnight in UTC, NaN for a time that no clock shows."""
    hour, minute, second = (_number(parts.field(name)) for name in ("hour", "minute", "second"))
    half = pc.utf8_lower(parts.field("half"))
    morning, evening = (as_mask(pc.equal(half, name)) for name in ("am", "pm"))
    valid = (hour <= np.where(morning | evening, 12, longest)) & (minute < 60) & (second < 61)
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    zone = pc.replace_substring_regex(parts.field("zone"), r"[:+A-Za-z]", "")
    offset = _number(zone) * np.where(matches(zone, r"^-?\d\d$"), 100, 1)
    minute = minute - np.trunc(offset / 100) * 60 - np.fmod(offset, 100)
    return np.where(valid, np.round((hour * 3600 + minute * 60 + second) * SECOND), np.nan)


def _number(digits: Text) -> Vector:
    """Return a part of a date as floats, zero where it was left out."""
    digits = pc.replace_substring(digits.fill_null(""), ",", ".")
    filled = pc.if_else(pc.equal(digits, ""), None, digits)
    values: Vector = filled.cast(pa.float64()).fill_null(0.0).to_numpy()
    return values

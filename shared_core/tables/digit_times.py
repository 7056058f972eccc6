"""Dates and clock times that are written as plain digits, such as 20250430, 202504 and 0830."""

import re
from dataclasses import replace

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import fix
from shared_core.data.columns import TimeFormat
from shared_core.data.text import matches, present, words_of
from shared_core.tables.cells import Column
from shared_core.tables.dates import DAY, SECOND, UNITS, Moments, day_numbers
from shared_core.tables.visits import UNIT_WORDS

# Spreadsheets count days from the end of 1899. These serial numbers run from 1982 to 2064.
_SERIAL_RANGE, _SERIAL_1970 = (30_000, 60_000), 25_569
_NAMED_AS_DATE = re.compile(r"(?<![a-z])(?i:date|datum|fecha)|(?<=[a-z])Date")
_NAMED_AS_CLOCK = re.compile(r"(?i)time|clock|hhmm|hour|zeit|heure|hora|tm$")
_NO_DATE = (0, -1, -9, -99, -999, 9999, 99_999, 999_999, 99_999_999)
_OPT_OUT = 'If they are plain numbers, set columns.time_format to "number".'
# By chance, this many distinct numbers all have under 60 "minutes" in two columns of a thousand.
_MANY_CLOCK_TIMES = 12


def moments_in_digits(column: Column, numbers: Vector, form: TimeFormat | None) -> Moments | None:
    """Return the dates or clock times that the column's numbers stand for, if they do."""
    most = np.fmax.reduce(numbers, initial=-np.inf)
    if form == "number" or most == -np.inf:
        return None
    if form == "hhmm" or 100 <= most <= 2400:
        return _clock_times(column, numbers, asked=form == "hhmm")
    if most < _SERIAL_RANGE[0]:
        return None
    coded = np.isin(numbers, _NO_DATE)
    dates = np.where(coded, np.nan, numbers)
    found = _dates(column, dates) if np.sum(~np.isnan(dates)) > coded.sum() else None
    if found is None:
        return None
    moments, words = found
    column.warn(
        "numbers_read_as_dates",
        f"holds numbers such as {np.nanmin(dates):.0f}, which were read as dates: {words}. "
        + _OPT_OUT,
    )
    if coded.any():
        column.warn(
            "suspect_code",
            f"holds dates, but {column.first_of(coded)}, which was taken for a missing date.",
        )
    return moments


def _dates(column: Column, numbers: Vector) -> tuple[Moments, str] | None:
    known = ~np.isnan(numbers)
    least, most = numbers[known].min(), numbers[known].max()
    is_named = bool(_NAMED_AS_DATE.search(column.name))
    if _SERIAL_RANGE[0] < least <= most < _SERIAL_RANGE[1] and is_named:
        seconds = np.round((numbers - _SERIAL_1970) * DAY / SECOND)
        return Moments(seconds * SECOND), "a spreadsheet's count of days"
    if (numbers[known] % 1).any():
        return None
    if least > 1900_00 and most < 2100_00:
        return _months_or_weeks(column, numbers)
    if least <= 1900_00_00:
        return None
    # HL7 leaves off what is not known, so a column may mix 8, 10, 12 and 14 digits.
    digits = np.floor(np.log10(numbers)) + 1
    padded = numbers * 100 ** ((14 - digits) // 2)
    year, month, day, hour, minute, second = (padded // 100**k % 100 for k in range(5, -1, -1))
    year += padded // 100**6 * 100
    if not (np.isin(digits, (8, 10, 12, 14)) & (year >= 1900) & (year < 2100))[known].all():
        return None
    seconds = np.where((hour < 24) & (minute < 60) & (second < 60), second, np.nan)
    ticks = day_numbers(year, month, day) * DAY + (hour * 3600 + minute * 60 + seconds) * SECOND
    if np.isnan(ticks[known]).any():
        if not is_named or most >= 2100_00_00:
            return None
        wrong = column.first_of(np.isnan(ticks) & known)
        raise column.error("invalid_date", f"holds dates, but {wrong}. Correct such cells.")
    return Moments(ticks), "year, month and day" + (", then the time" if most > 1e8 else "")


def _months_or_weeks(column: Column, numbers: Vector) -> tuple[Moments, str] | None:
    year, part = np.divmod(numbers, 100)
    one = np.ones(len(numbers))
    if "week" in column.name.lower() or "weeks" in map(UNIT_WORDS.get, words_of(column.name)):
        # ISO's first week holds 4 January. Day 4 after 1970 was a Monday.
        fourth = day_numbers(year, one, 4 * one)
        days = np.where(
            (part >= 1) & (part <= 53), fourth - (fourth - 4) % 7 + 7 * part - 7, np.nan
        )
        found = Moments(days * DAY, unit="weeks"), "year and ISO week"
    else:
        found = Moments(day_numbers(year, part, one) * DAY, unit="months"), "year and month"
    return found if (np.isnan(found[0].microseconds) == np.isnan(numbers)).all() else None


def _clock_times(column: Column, numbers: Vector, asked: bool) -> Moments | None:
    has_unit = any(UNIT_WORDS.get(word, "hours") != "hours" for word in words_of(column.name))
    if not asked and (has_unit or (column.is_numeric and not _NAMED_AS_CLOCK.search(column.name))):
        return None
    hour, minute = np.divmod(numbers, 100)
    wrong = (numbers < 0) | (numbers > 2400) | (minute >= 60) | (numbers % 1 > 0)
    if wrong.any():
        if asked:
            message = (
                f"must hold times such as 0830 to be read as hhmm, but {column.first_of(wrong)}."
            )
            raise column.error("invalid_date", f"{message} Correct such cells.")
        return None
    minutes = 60 * hour + minute
    moments = Moments(minutes * UNITS["minutes"], are_dates=False, on_a_clock=True)
    if asked:
        return moments
    as_numbers, as_clock = (np.unique(each[~np.isnan(each)]) for each in (numbers, minutes))
    # The step from the last time to the first, or over midnight, is the one that may differ.
    steps = np.sort(np.diff(as_clock, append=as_clock[0] + 24 * 60))[:-1]
    even_clock = len(steps) > 2 and np.ptp(steps) == 0
    on_the_hour = not (as_numbers % 100).any()
    if _is_padded(column):
        is_plausible = on_the_hour or bool((as_numbers % 50).any())
        is_clock = even_clock or (is_plausible and bool(_NAMED_AS_CLOCK.search(column.name)))
    else:
        is_clock = even_clock and not on_the_hour
    shown = column.first_of(numbers == as_numbers[1 % len(as_numbers)])
    if is_clock:
        column.warn(
            "numbers_read_as_dates",
            f"holds digits that were read as hours and minutes: {shown}. {_OPT_OUT}",
        )
        return replace(moments, on_a_clock=bool(as_numbers[-1] < 2400))
    if len(as_numbers[as_numbers % 50 > 0]) >= _MANY_CLOCK_TIMES and as_numbers[-1] >= 600:
        predicate = (
            f"could hold hours and minutes, or plain numbers: {shown}. Set columns.time_format "
            'to "hhmm" or to "number".'
        )
        if _NAMED_AS_CLOCK.search(column.name):
            error = column.error("clock_times", predicate)
            error.fixes = [
                fix("Read the times as hours and minutes", time_format="hhmm"),
                fix("Read the times as numbers", time_format="number"),
            ]
            raise error
        column.warn("clock_times", f"{predicate} It was read as numbers.")
    return None


def _is_padded(column: Column) -> bool:
    """Whether every cell has four digits, and some start with a zero."""
    if column.is_numeric:
        return False
    text = column.text()
    return bool((matches(text, r"^\d{4}$") == present(text)).all() and matches(text, "^0").any())

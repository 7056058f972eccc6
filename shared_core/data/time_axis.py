"""Turn the time column into numbers: count dates from an origin, in a unit, and say which."""

import re
from dataclasses import dataclass

import numpy as np

from shared_core.arrays import Indices, Mask, Vector
from shared_core.data.cells import Column, as_numbers
from shared_core.data.columns import Columns, DateOrder, TimeUnit
from shared_core.data.dates import DAY, SECOND, Moments, as_moments, day_numbers, proven_order
from shared_core.errors import quoted

ORIGINS = ("first", "calendar")
FIRST_ROW = "each subject's first row"
UNITS: dict[TimeUnit, float] = {
    "seconds": SECOND,
    "minutes": 60 * SECOND,
    "hours": 3600 * SECOND,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
# Spreadsheets count days from the end of 1899. These serial numbers run from 1982 to 2064.
_SERIAL_RANGE, _SERIAL_1970 = (30_000, 60_000), 25_569
_NAMED_AS_DATE = re.compile(r"(?<![a-z])(?i:date|datum|fecha)|(?<=[a-z])Date")


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Each row's time, NaN where missing, and the words for its unit and its zero."""

    values: Vector
    unit: str | None = None
    origin: str | None = None


@dataclass(frozen=True, eq=False)
class Placed:
    """A column, and which of its cells belongs to each row. None means row for row."""

    column: Column
    cells: Indices | None = None

    def read(self, order: DateOrder | None) -> tuple[Vector, Moments | None]:
        moments = as_moments(self.column, order)
        if moments is None:
            numbers = as_numbers(self.column)
            moments = _dates_in_numbers(self.column, numbers)
        values = numbers if moments is None else moments.microseconds
        return values if self.cells is None else values[self.cells], moments


def read_time(
    time: Placed, origin: Placed | None, columns: Columns, owner: Indices, counted: Mask
) -> TimeAxis:
    """Return the rows' times. `owner` numbers the subjects; `counted` rows can be a first row."""
    order = columns.date_order
    if origin and not order:
        proven = {proven_order(time.column), proven_order(origin.column)} - {None}
        order = proven.pop() if len(proven) == 1 else None
    values, moments = time.read(order)
    if moments is None and columns.time_origin is None:
        return TimeAxis(values, columns.time_unit)
    counted = counted & ~np.isnan(values)
    if not counted.any():
        return TimeAxis(values)
    zoned = set(moments.zoned if moments else ())
    are_dates = moments is not None and moments.are_dates
    zero: Vector | float
    words: str | None
    if origin:
        zero, origin_moments = origin.read(order)
        _check_same_kind(time.column, moments, origin.column, origin_moments)
        zoned |= origin_moments.zoned if origin_moments else set()
        zero, words = _fill_within(zero, owner), f"column {quoted(origin.column.name)}"
    elif columns.time_origin == "first" or (are_dates and columns.time_origin is None):
        zero, words = _least_within(np.where(counted, values, np.nan), owner), FIRST_ROW
        if columns.time_origin is None and np.ptp(zero[counted]) > 0:
            time.column.warn(
                "time_origin_assumed",
                "holds dates, and subjects start on different ones. Time was counted from each "
                'subject\'s first row. Set columns.time_origin to "first" to confirm that, to '
                '"calendar", or to a column such as the date of enrolment.',
            )
    elif are_dates:
        zero = float(values[counted].min())
        words = f"the calendar, from {np.datetime64(int(zero // DAY), 'D')}"
        zero -= zero % DAY
    else:
        zero, words = 0.0, None
    if len(zoned) > 1:
        time.column.warn(
            "mixed_time_zones",
            "is counted between times with a time zone and times without, which were taken as "
            "UTC. Give every time its zone if some hours matter.",
        )
    if moments is None:
        return TimeAxis(_difference(values, zero), columns.time_unit, words)
    elapsed = values - zero
    unit = columns.time_unit or _fitting_unit(elapsed[counted])
    return TimeAxis(elapsed / UNITS[unit], unit, words)


def _dates_in_numbers(column: Column, numbers: Vector) -> Moments | None:
    """Recognise 20250430, and a spreadsheet's serial numbers under a heading that says date."""
    known = ~np.isnan(numbers)
    if not known.any():
        return None
    least, most = numbers[known].min(), numbers[known].max()
    if least > 1900_00_00 and most < 2100_00_00 and not (numbers[known] % 1).any():
        days = day_numbers(numbers // 10_000, numbers // 100 % 100, numbers % 100)
        form = "year, month and day"
        if np.isnan(days[known]).any():
            if not _NAMED_AS_DATE.search(column.name):
                return None
            wrong = column.first_of(np.isnan(days) & known)
            raise column.error("invalid_date", f"holds dates, but {wrong}. Correct such cells.")
    elif _SERIAL_RANGE[0] < least <= most < _SERIAL_RANGE[1] and _NAMED_AS_DATE.search(column.name):
        days, form = numbers - _SERIAL_1970, "a spreadsheet's count of days"
    else:
        return None
    column.warn(
        "numbers_read_as_dates",
        f"holds numbers such as {least:.0f}, which were read as dates: {form}. "
        "If they are not dates, subtract the smallest from them all.",
    )
    return Moments(np.round(days * DAY / SECOND) * SECOND)


def _check_same_kind(
    time: Column, moments: Moments | None, origin: Column, origin_moments: Moments | None
) -> None:
    kinds = [
        "numbers" if found is None else "dates" if found.are_dates else "clock times"
        for found in (moments, origin_moments)
    ]
    if kinds[0] != kinds[1]:
        raise origin.error(
            "invalid_origin",
            f"holds {kinds[1]}, so it cannot be the origin of {quoted(time.name)}, which holds "
            f'{kinds[0]}. Name a column of {kinds[0]}, or "first".',
        )


def _least_within(values: Vector, owner: Indices) -> Vector:
    least = np.full(int(owner.max()) + 2, np.nan)
    np.fmin.at(least, owner, values)
    return least[owner]


def _fill_within(zero: Vector, owner: Indices) -> Vector:
    """Lend a subject's one origin to its other rows, as REDCap writes it on the first alone."""
    least, most = _least_within(zero, owner), -_least_within(-zero, owner)
    return np.where(np.isnan(zero) & (least == most), least, zero)


def _difference(values: Vector, zero: Vector | float) -> Vector:
    """Subtract, and round off the error that would split one time into several."""
    size = float(np.nanmax(np.abs(values)))
    difference = values - zero
    if not 1e-200 < size < 1e14:
        return difference
    return np.round(difference, 14 - int(np.ceil(np.log10(size))))


def _fitting_unit(elapsed: Vector) -> TimeUnit:
    known = elapsed[~np.isnan(elapsed)]
    if not len(known) or not (known % DAY).any():
        return "days"
    short: tuple[TimeUnit, ...] = ("days", "hours", "minutes")
    return next((unit for unit in short if np.ptp(known) >= 3 * UNITS[unit]), "seconds")

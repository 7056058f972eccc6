"""Turn the time column into numbers: count dates from an origin, in a unit, and say which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import quoted
from shared_core.data.columns import Columns, DateOrder, TimeFormat, TimeUnit
from shared_core.data.text import words_of
from shared_core.tables.cells import Column, as_numbers
from shared_core.tables.checks.codes import check_times, without_placeholder_dates
from shared_core.tables.dates import DAY, UNITS, Moments, as_moments, holds_moments, proven_order
from shared_core.tables.digit_times import moments_in_digits
from shared_core.tables.keys import combined
from shared_core.tables.midnight import past_midnight
from shared_core.tables.time_labels import LabelledTimes, given_times, read_labels
from shared_core.tables.visits import UNIT_WORDS

ORIGINS = ("first", "calendar")
# In a shorter series, an error of some hours moves a visit too far.
MIN_DAYS_WITHOUT_ZONES = 14
FIRST_ROW = "each subject's first row"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Each row's time, NaN where missing, and the words for its unit and its zero."""

    values: Vector
    unit: str | None = None
    origin: str | None = None


@dataclass(frozen=True, eq=False)
class Placed:
    """A column, and which of its cells belongs to each row. None means row for row.

    `labels` holds the cells' times where they are not the cells' own numbers or dates.
    """

    column: Column
    cells: Indices | None = None
    labels: LabelledTimes | None = None

    def read(
        self, order: DateOrder | None, form: TimeFormat | None = None
    ) -> tuple[Vector, Moments | None]:
        values, moments = self.read_cells(order, form)
        return values if self.cells is None else values[self.cells], moments

    def read_cells(
        self, order: DateOrder | None, form: TimeFormat | None
    ) -> tuple[Vector, Moments | None]:
        if self.labels:
            return self.labels.values, None
        moments = as_moments(self.column, order, form)
        if moments is None:
            numbers = as_numbers(self.column)
            moments = moments_in_digits(self.column, numbers, form)
            if moments is None:
                return numbers, None
        ticks = moments.microseconds
        return without_placeholder_dates(
            self.column, ticks
        ) if moments.are_dates else ticks, moments


def with_labels(time: Placed, columns: Columns, sources: Sequence[Column]) -> Placed:
    """Return the time with its labels read, if it has any."""
    if not given_times(time.column, columns) and holds_moments(time.column):
        return time
    return replace(time, labels=read_labels(time.column, columns, sources))


def read_time(
    time: Placed,
    origin: Placed | None,
    columns: Columns,
    owner: Indices,
    group: Indices | None,
    counted: Mask,
    measured: Mask,
) -> TimeAxis:
    """Return the rows' times. `owner` numbers the subjects; `counted` rows can be a first row.

    Only the times of `measured` rows are checked for codes.
    """
    order = columns.date_order
    if origin and not order:
        proven = {proven_order(time.column), proven_order(origin.column)} - {None}
        order = proven.pop() if len(proven) == 1 else None
    values, moments = time.read_cells(order, columns.time_format)
    if moments is None:
        in_use = np.where(measured, values, np.nan) if time.cells is None else values
        check_times(time.column, in_use, (columns.time_values or {}).values())
    values = values if time.cells is None else values[time.cells]
    if moments and moments.on_a_clock:
        values = _over_midnight(
            time.column, values, owner if group is None else combined([owner, group])
        )
    unit = columns.time_unit
    if time.labels and time.labels.unit not in map(UNIT_WORDS.get, words_of(time.column.name)):
        unit = unit or time.labels.unit
    if moments is None and columns.time_origin is None:
        return TimeAxis(values, unit)
    counted = counted & ~np.isnan(values)
    if not counted.any():
        return TimeAxis(values)
    zoned = set(moments.zoned if moments else ())
    are_dates = moments is not None and moments.are_dates
    from_first = columns.time_origin == "first" or (are_dates and columns.time_origin is None)
    if from_first and columns.time_origin is None and not holds_moments(time.column):
        # Digits that were only inferred to be dates must not all turn into time zero.
        firsts = _least_within(np.where(counted, values, np.nan), owner)
        from_first = bool(np.any(values[counted] > firsts[counted]))
    zero: Vector | float
    words: str | None
    if origin:
        zero, origin_moments = origin.read(order, columns.time_format)
        _check_same_kind(time.column, moments, origin.column, origin_moments)
        zoned |= origin_moments.zoned if origin_moments else set()
        zero, words = _fill_within(zero, owner), f"column {quoted(origin.column.name)}"
    elif from_first:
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
        is_short = np.nanmax(np.abs(values - zero), initial=0) < MIN_DAYS_WITHOUT_ZONES * DAY
        (time.column.doubt if is_short else time.column.warn)(
            "mixed_time_zones",
            "is counted between times with a time zone and times without, which count as UTC. "
            "Give every time its zone if some hours matter.",
        )
    if moments is None:
        return TimeAxis(_difference(values, zero), unit, words)
    elapsed = values - zero
    unit = unit or moments.unit or _fitting_unit(elapsed[counted])
    if are_dates and unit in ("months", "years"):
        elapsed = _calendar_months(elapsed, values, zero)
    return TimeAxis(elapsed / UNITS[unit], unit, words)


def _over_midnight(column: Column, ticks: Vector, curve: Indices) -> Vector:
    """Move the times of day that follow midnight to the next day, and say how they were read."""
    later = past_midnight(ticks, curve)
    if later.any():
        reading = (
            f"and pass midnight, so {later.sum():,} values were counted into the next day. If "
            "they belong to the same day, sort the rows by time."
        )
    else:
        reading = (
            "which were read as hours and minutes since midnight. If a series runs past midnight, "
            "put the date in the cells too. For minutes and seconds, set columns.time_format to "
            '"mm:ss".'
        )
    column.warn("clock_times", f"holds times such as 08:30, {reading}")
    return ticks + DAY * later


def _calendar_months(elapsed: Vector, dates: Vector, zero: Vector | float) -> Vector:
    """Count whole months between the first days of months, which are not equally far apart."""
    ends = np.append(dates, zero)
    days = ends[~np.isnan(ends)].astype("datetime64[us]")
    if (days != days.astype("datetime64[M]")).any():
        return elapsed
    return np.round(elapsed / UNITS["months"]) * UNITS["months"]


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

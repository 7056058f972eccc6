"""Read a time column that holds labels: by their own words, or by the request's `time_values`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, fix, listed, quoted
from shared_core.data.columns import Columns, TimeUnit
from shared_core.tables.cells import Column, check_finite, not_numeric, parse_cells
from shared_core.tables.doubts import as_setting
from shared_core.tables.visits import Timing, settle

FIELD = "columns.time_values"
MAX_LABELS = 5000
MAX_PROPOSED = 60
TimeValues = dict[str, float | None]


class UnsettledTimes(DataError):
    """Labels do not tell their times. `proposal` is a `time_values` for the user to edit."""

    proposal: TimeValues
    timing: Timing


@dataclass(frozen=True, eq=False)
class LabelledTimes:
    """Each cell's time, NaN where it has none, and the time that each label stood for."""

    values: Vector
    mapping: TimeValues
    unit: TimeUnit | None


def given_times(column: Column, columns: Columns) -> dict[int, float | None]:
    """Return the times that the request gives, by place in `column.distinct`."""
    if not columns.time_values:
        return {}
    index = column.index()
    return {k: time for label, time in columns.time_values.items() for k in index.find(label)}


def read_labels(
    column: Column, columns: Columns, sources: Sequence[Column]
) -> LabelledTimes | None:
    """Return the column's times, or None if it holds plain numbers that the request leaves alone.

    A label needs no time if none of its rows has a value in the `sources` of the response.
    """
    given = given_times(column, columns)
    if column.is_numeric and not given and not column.note.labels:
        return None
    numbers, unread = parse_cells(column)
    if not (given or unread.any() or column.note.labels):
        return None
    codes, index = column.distinct[0], column.index()
    times = np.full(len(index.cells) + 1, np.nan)
    times[codes] = numbers
    is_word = np.zeros(len(times), bool)
    is_word[codes[unread]] = True
    is_word[:-1] |= np.array([cell in column.note.labels for cell in index.cells], bool)
    is_word[list(given)] = False
    places = {index.shown[place]: place for place in np.flatnonzero(is_word).tolist()}
    if len(places) > MAX_LABELS:
        raise not_numeric(column, numbers, unread)
    is_plain = ~is_word & ~np.isnan(times)
    is_plain[list(given)] = False
    plain = np.unique(times[is_plain]).tolist()
    timing = settle(places, columns.time_unit, plain)
    if timing.unsettled:
        measured = np.logical_or.reduce([source.has_value for source in sources])
        in_use = set(np.unique(codes[measured]))
        idle = {label for label in timing.unsettled if places[label] not in in_use}
        timing = settle([label for label in places if label not in idle], columns.time_unit, plain)
    chosen: TimeValues = {index.shown[place]: time for place, time in given.items()}
    if column.note.labels and not unread.any():
        timing = _labels_or_codes(column, timing, {k: times[places[k]] for k in places}, plain)
    if timing.unsettled:
        marked = np.isin(codes, [places[label] for label in timing.unsettled])
        if len(timing.unsettled) > MAX_PROPOSED:
            raise not_numeric(column, numbers, marked)
        problem = (
            f"Column {quoted(column.name)} must hold numbers, dates or labels that tell their "
            f"time, but {column.first_of(marked)}."
        )
        raise unsettled("not_numeric", problem, timing, chosen, beside_numbers=bool(plain or given))
    mapping = {label: timing.times.get(label) for label in places} | chosen
    for place, label in enumerate(index.shown):
        if is_word[place] or place in given:
            times[place] = np.nan if mapping[label] is None else mapping[label]
    check_finite(column, times[codes])
    return LabelledTimes(times[codes], mapping, timing.unit) if mapping else None


def unsettled(
    code: str, problem: str, timing: Timing, chosen: TimeValues, beside_numbers: bool = False
) -> UnsettledTimes:
    """Return the refusal of labels, with a `time_values` to start from."""
    proposal = propose(timing, beside_numbers) | chosen
    error = UnsettledTimes(code, f"{problem} {advice(timing, proposal)}", FIELD)
    error.proposal, error.timing = proposal, timing
    if code == "not_numeric" and all(proposal[label] is None for label in timing.unsettled):
        left_out = chosen | dict.fromkeys(timing.unsettled)
        error.fixes = [fix(f"Leave out {listed(timing.unsettled, 6)}", time_values=left_out)]
    return error


def propose(timing: Timing, beside_numbers: bool = False) -> TimeValues:
    """Return the times that the labels suggest. If they suggest none, count the labels off."""
    if len(timing.times) < 2 and not beside_numbers:
        labels = dict.fromkeys([*timing.times, *timing.unsettled])
        return {label: float(place) for place, label in enumerate(labels)}
    return in_order({**timing.times, **{k: timing.times.get(k) for k in timing.unsettled}})


def advice(timing: Timing, proposal: TimeValues) -> str:
    if len(proposal) > MAX_PROPOSED:
        proposal = {label: proposal[label] for label in timing.unsettled[:MAX_PROPOSED]}
    unit = f", in {timing.unit}" if timing.unit else ""
    return (
        f"Give the time of {listed(timing.unsettled, 6)} in {FIELD}{unit}; null leaves a label "
        f"out. Edit this: {as_json(proposal)}"
    )


def as_json(times: Mapping[str, float | None]) -> str:
    plain = {k: int(t) if t is not None and t.is_integer() else t for k, t in times.items()}
    return as_setting(plain)


def in_order(times: Mapping[str, float | None]) -> TimeValues:
    return dict(sorted(times.items(), key=lambda pair: (pair[1] is None, pair[1] or 0)))


def _labels_or_codes(
    column: Column, timing: Timing, codes: Mapping[str, float], plain: Sequence[float]
) -> Timing:
    """Choose between the value labels of SPSS or Stata and the numbers that they stand on."""
    by_code = Timing({label: float(code) for label, code in codes.items()})
    if not timing.unsettled and not plain:
        # "Visit 2" says less than its code, which may be the week.
        in_step = sorted(timing.times, key=codes.__getitem__) == list(in_order(timing.times))
        return by_code if timing.counted and in_step else timing
    agree = all(codes[label] == time for label, time in timing.times.items())
    if not (agree and (len(plain) > 1 or not timing.unsettled)):
        doubt = Timing(timing.times, timing.unsettled or tuple(timing.times), timing.unit)
        proposal = propose(doubt)
        message = (
            "has value labels that do not tell every time, so its codes stand for the times. "
            + advice(doubt, proposal)
        )
        told = np.array([(codes[label], time) for label, time in timing.times.items()])
        if len(told) > 2 and np.linalg.matrix_rank(told - told[0]) > 1:
            # The labels show that the codes are not spaced as the times are.
            fixed = fix("Use the labels that tell their time", time_values=proposal)
            column.doubt("time_codes_used", message, fixed)
        else:
            column.warn("time_codes_used", message)
    return by_code

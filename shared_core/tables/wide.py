"""Find the columns of a wide table that hold one measurement at successive times."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from shared_core.base.errors import DataError, listed, quoted
from shared_core.data.columns import TimeUnit
from shared_core.data.text import cell_text, folded, text_array
from shared_core.tables.dates import is_clock, is_date
from shared_core.tables.headings import find_families

_FIELD = "columns.wide"
_WHOLE_NUMBER = re.compile(r"[+−-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]+)?")
_NUMBER = re.compile(r"([+−.-]?)([0-9]+(?:[.,][0-9]+)?)")
_NUMBERED_TWIN = re.compile(r"(.+) \([0-9]+\)")
_LONGEST_NAME, _MAX_NUMBERS, _MAX_LABELLED = 200, 4, 500
TIME_WORD = re.compile(
    r"(?:second|sec|minute|min|hour|hr|day|week|wk|month|mo|year|yr|visit|wave|time|timepoint|"
    r"age|position|dose)s?|[twdh]"
)
_LIKE_A_TIME = re.compile(
    r"[0-9]|baseline|screening|follow|unscheduled|discharge|endof|"
    r"(?:^|_)(?:pre|post|before|after|bl|base|final|end|eot|eos)$"
)


@dataclass(frozen=True)
class Series:
    """Columns whose names differ in their time. `times` holds those numbers, or dates, as text.

    A `labelled` series took its times from visit labels, in `unit`, or from the request.
    """

    stem: tuple[str, ...]
    names: tuple[str, ...]
    times: tuple[str, ...]
    labelled: bool = False
    unit: TimeUnit | None = None

    @property
    def span(self) -> str:
        return f"{quoted(self.names[0])} to {quoted(self.names[-1])}"

    @property
    def time_name(self) -> str:
        return next((word for word in reversed(self.stem) if TIME_WORD.fullmatch(word)), "time")

    @property
    def response_name(self) -> str:
        words = [word for word in self.stem if word not in (self.time_name, "x", "v")]
        return "_".join(words) or "value"


def find_series(
    names: Sequence[str],
    unit: TimeUnit | None = None,
    holds_numbers: Callable[[str], bool] = lambda _: True,
    picked: str | None = None,
) -> list[Series]:
    """Return every run of at least two columns that could be times.

    A heading that is not numbered like others joins them only if its column `holds_numbers`.
    Runs in different units are joined, unless the request has `picked` one of them.
    """
    found = _numbered_series(names)
    if any(not series.stem and len(series.names) > _MAX_LABELLED for series in found):
        return found
    numbered = {name for series in found for name in series.names}
    for family in find_families([n for n in names if n in numbered or holds_numbers(n)], unit):
        members = set(family.timing.times)
        if any(members <= set(series.names) for series in found):
            continue
        inside = [series for series in found if set(series.names) <= members]
        if len(inside) > 1 and any("".join(s.stem) == _squeezed(picked or "") for s in inside):
            continue
        # "week" names the time of `Baseline, week_4, week_8`, but not of `day_1, day_2, week_4`.
        unit_word = family.timing.unit and family.timing.unit.removesuffix("s")
        is_kept = len(inside) == 1 and unit_word in (None, inside[0].time_name)
        stem = inside[0].stem if is_kept else family.measure
        ordered = tuple(name for name in names if name in members)
        times = tuple(cell_text(family.timing.times[name]) for name in ordered)
        found = [series for series in found if series not in inside]
        found.append(Series(stem, ordered, times, labelled=True, unit=family.timing.unit))
    return found


def with_times(series: Series, names: Sequence[str], given: Mapping[str, float | None]) -> Series:
    """Return the series with the request's times, which may add columns or leave some out.

    A key is a heading, a heading less the name of its measure, or a time in the series.
    """
    wanted = {_squeezed(label): time for label, time in given.items()}
    measure = _squeezed(series.response_name)
    times = dict(zip(series.names, series.times, strict=False))
    for name in names:
        key = _squeezed(name)
        keys = [key] if measure in key or name in times or series.response_name == "value" else []
        keys += [key.removeprefix(measure), key.removesuffix(measure)] if measure in key else []
        keys += [times[name]] if name in times else []
        for key in keys:
            if key in wanted:
                times[name] = "" if wanted[key] is None else cell_text(wanted[key])
                break
    kept = tuple(name for name in names if times.get(name))
    return replace(series, names=kept, times=tuple(times[name] for name in kept), labelled=True)


def _squeezed(name: str) -> str:
    return folded(name).replace("_", "")


def _numbered_series(names: Sequence[str]) -> list[Series]:
    headings = text_array([name.strip() for name in names])
    dated = is_date(headings) | is_clock(headings)
    dates = tuple(name for name, yes in zip(names, dated, strict=True) if yes)
    runs: dict[tuple[str, str], list[tuple[str, str, str]]] = {}
    for name in (name for name, yes in zip(names, dated, strict=True) if not yes):
        plain = re.sub(r"[\s_]+", "_", name.strip().casefold())
        if len(plain) > _LONGEST_NAME or plain.startswith("unnamed"):
            continue
        if _WHOLE_NUMBER.fullmatch(plain):
            runs.setdefault(("", ""), []).append((name, "", plain))
            continue
        for match in list(_NUMBER.finditer(plain))[-_MAX_NUMBERS:]:
            before, after = plain[: match.start()], plain[match.end() :]
            sign, number = match.groups()
            if not before[-1:].isalnum():
                sign, number = "", ("0" if sign == "." else "") + sign + number
            runs.setdefault((before.strip("_"), after.strip("_")), []).append((name, sign, number))
    found = [Series((), dates, dates)] if len(dates) > 1 else []
    for (before, after), members in runs.items():
        if len(members) > 1:
            stem = tuple(re.findall(r"[^\W_]+", f"{before}_{after}"))
            found.append(Series(stem, tuple(m[0] for m in members), _signed(before, members)))
    return found


def named_series(found: Sequence[Series], name: str | None) -> Series | None:
    """Return the one series that the name stands for, as `sbp` does for `sbp_week_1`."""
    key = re.sub(r"[\W_]", "", folded(name or ""))
    if not key:
        return None
    exact = [series for series in found if "".join(series.stem) == key]
    near = [series for series in found if series.response_name.replace("_", "") == key]
    near = near or [
        series
        for series in found
        if series.labelled and any(_squeezed(name).startswith(key) for name in series.names)
    ]
    fits = exact or near
    return fits[0] if len(fits) == 1 else None


def response_series(found: Sequence[Series], response: str | None, time: str | None) -> Series:
    """Return the series that holds the response: the only one, or the one that is named."""
    if not found:
        raise DataError(
            "not_wide",
            "A wide table needs at least two columns whose names hold their time, such as "
            '"week_1" and "week_2", or "-18" and "-17". Rename the columns, or leave out '
            "columns.wide if the table has a row for each measurement.",
            _FIELD,
        )
    bare = [series for series in found if not series.stem and not series.labelled]
    chosen = named_series(found, response) or named_series(found, time)
    if chosen is None and len(found) > 1 and len(bare) != 1:
        choices = "; ".join(f"{quoted('_'.join(s.stem))} for {s.span}" for s in found[:6])
        raise DataError(
            "ambiguous_wide",
            f"Several runs of columns could be the curves. Set columns.response to one: {choices}.",
            "columns.response",
        )
    return chosen or (bare or found)[0]


def check_series(series: Series, names: Sequence[str]) -> None:
    """Refuse a series whose times cannot be told from its names."""
    if not series.times:
        raise DataError(
            "ambiguous_wide",
            f"In the names {listed(series.names, 6)} it is not clear which marks are minus signs. "
            'Rename the columns in one style, such as "week_-1" and "week_2".',
            _FIELD,
        )
    twins = [match for name in names if (match := _NUMBERED_TWIN.fullmatch(name))]
    for twin in dict.fromkeys(match[1] for match in twins):
        if any({twin, series.names[0]} <= set(s.names) for s in _pair(twin, series)):
            raise same_time([name for name in names if name.startswith(f"{twin} (")])


def same_time(names: Sequence[str]) -> DataError:
    message = f"The columns {listed(names, 4)} stand for the same time. Rename or remove one."
    return DataError("ambiguous_wide", message, _FIELD)


def left_over_times(names: Sequence[str]) -> list[str]:
    """Return those of the unused names that look like further times."""
    return [
        name
        for name in names
        if _LIKE_A_TIME.search(folded(name)) and not name.casefold().startswith("unnamed")
    ]


def wide_hint(names: Sequence[str]) -> str:
    """Return a sentence to add to an error if the table looks wide, with its leading space."""
    found = find_series(names)
    if not found:
        return ""
    longest = max(found, key=lambda series: len(series.names))
    return (
        f" If this is a wide table, with a column for each time ({longest.span}), "
        "set columns.wide to true."
    )


def _pair(name: str, series: Series) -> list[Series]:
    return _numbered_series([name, series.names[0]])


def _signed(before: str, members: list[tuple[str, str, str]]) -> tuple[str, ...]:
    """Read a mark that follows a letter: it joins in `week-1, week-2` and negates in `t-1, t0`.

    R writes the name -18 as `X.18`. The result is empty if the marks make no sense either way.
    """
    signs = {sign for _, sign, _ in members}
    from_r = before == "x" and signs <= {".", ""}
    if signs <= {"", "+"} or (len(signs) == 1 and not from_r):
        joined = tuple(number for _, _, number in members)
        # Falling numbers after a hyphen, as in t-3, t-2, t-1, count up to zero.
        if signs <= {"-", "−"} and _rise([f"-{number}" for number in joined]):
            return tuple(f"-{number}" for number in joined)
        return joined
    times = tuple(("" if sign in ("", "+") else "-") + number for _, sign, number in members)
    if not _rise(times):
        return tuple(number for _, _, number in members) if signs == {"."} else ()
    return times if from_r or "." not in signs else ()


def _rise(times: Sequence[str]) -> bool:
    try:
        values = [float(time.replace(",", ".").replace("−", "-")) for time in times]
    except ValueError:
        return False
    return all(a < b for a, b in pairwise(values))

"""Find the columns of a wide table that hold one measurement at successive times."""

import re
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from shared_core.base.errors import DataError, listed, quoted
from shared_core.data.columns import TimeUnit
from shared_core.data.text import cell_text, folded, text_array
from shared_core.tables.dates import is_clock, is_date
from shared_core.tables.headings import find_visit_headings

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
class Run:
    """Columns whose names differ in their time. `times` holds those numbers, or dates, as text.

    A `labelled` run took its times from visit labels, in `unit`, or from the request.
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


def find_runs(
    names: Sequence[str],
    unit: TimeUnit | None = None,
    holds_numbers: Callable[[str], bool] = lambda _: True,
    picked: str | None = None,
) -> list[Run]:
    """Return every run of at least two columns that could be times.

    A heading that is not numbered like others joins them only if its column `holds_numbers`.
    Runs in different units are joined, unless the request has `picked` one of them.
    """
    found = _numbered_runs(names)
    if any(not run.stem and len(run.names) > _MAX_LABELLED for run in found):
        return found
    numbered = {name for run in found for name in run.names}
    for visits in find_visit_headings(
        [n for n in names if n in numbered or holds_numbers(n)], unit
    ):
        members = set(visits.timing.times)
        if any(members <= set(run.names) for run in found):
            continue
        inside = [run for run in found if set(run.names) <= members]
        if len(inside) > 1 and any("".join(s.stem) == _squeezed(picked or "") for s in inside):
            continue
        # "week" names the time of `Baseline, week_4, week_8`, but not of `day_1, day_2, week_4`.
        unit_word = visits.timing.unit and visits.timing.unit.removesuffix("s")
        is_kept = len(inside) == 1 and unit_word in (None, inside[0].time_name)
        stem = inside[0].stem if is_kept else visits.measure
        ordered = tuple(name for name in names if name in members)
        times = tuple(cell_text(visits.timing.times[name]) for name in ordered)
        found = [run for run in found if run not in inside]
        found.append(Run(stem, ordered, times, labelled=True, unit=visits.timing.unit))
    return found


def with_times(run: Run, names: Sequence[str], given: Mapping[str, float | None]) -> Run:
    """Return the run with the request's times, which may add columns or leave some out.

    A key is a heading, a heading less the name of its measure, or a time in the run.
    """
    wanted = {_squeezed(label): time for label, time in given.items()}
    measure = _squeezed(run.response_name)
    times = dict(zip(run.names, run.times, strict=False))
    for name in names:
        key = _squeezed(name)
        keys = [key] if measure in key or name in times or run.response_name == "value" else []
        keys += [key.removeprefix(measure), key.removesuffix(measure)] if measure in key else []
        keys += [times[name]] if name in times else []
        for key in keys:
            if key in wanted:
                times[name] = "" if wanted[key] is None else cell_text(wanted[key])
                break
    kept = tuple(name for name in names if times.get(name))
    return replace(run, names=kept, times=tuple(times[name] for name in kept), labelled=True)


def _squeezed(name: str) -> str:
    return folded(name).replace("_", "")


def _numbered_runs(names: Sequence[str]) -> list[Run]:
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
    found = [Run((), dates, dates)] if len(dates) > 1 else []
    for (before, after), members in runs.items():
        if len(members) > 1:
            stem = tuple(re.findall(r"[^\W_]+", f"{before}_{after}"))
            found.append(Run(stem, tuple(m[0] for m in members), _signed(before, members)))
    return found


class Stems:
    """Holds every name for which `named_run` could find a run, and answers at once."""

    def __init__(self, headings: Sequence[str], unit: TimeUnit | None) -> None:
        found = [*find_runs(headings, unit), *_numbered_runs(headings)] if headings else []
        self.names = list(dict.fromkeys(run.response_name for run in found))
        self._keys = {*map(_stem_key, self.names), *("".join(run.stem) for run in found)}
        self._headings = sorted(_squeezed(n) for run in found if run.labelled for n in run.names)

    def __contains__(self, name: str) -> bool:
        key = _stem_key(name)
        after = self._headings[bisect_left(self._headings, key) :][:1]
        return bool(key) and (key in self._keys or any(each.startswith(key) for each in after))


def _stem_key(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def named_run(found: Sequence[Run], name: str | None) -> Run | None:
    """Return the one run that the name stands for, as `sbp` does for `sbp_week_1`."""
    key = _stem_key(name or "")
    if not key:
        return None
    exact = [run for run in found if "".join(run.stem) == key]
    near = [run for run in found if run.response_name.replace("_", "") == key]
    near = near or [
        run
        for run in found
        if run.labelled and any(_squeezed(name).startswith(key) for name in run.names)
    ]
    fits = exact or near
    return fits[0] if len(fits) == 1 else None


def response_run(found: Sequence[Run], response: str | None, time: str | None) -> Run:
    """Return the run that holds the response: the only one, or the one that is named."""
    if not found:
        raise DataError(
            "not_wide",
            "A wide table needs at least two columns whose names hold their time, such as "
            '"week_1" and "week_2", or "-18" and "-17". Rename the columns, or leave out '
            "columns.wide if the table has a row for each measurement.",
            _FIELD,
        )
    bare = [run for run in found if not run.stem and not run.labelled]
    chosen = named_run(found, response) or named_run(found, time)
    if chosen is None and len(found) > 1 and len(bare) != 1:
        choices = "; ".join(f"{quoted('_'.join(s.stem))} for {s.span}" for s in found[:6])
        raise DataError(
            "ambiguous_wide",
            f"Several runs of columns could be the curves. Set columns.response to one: {choices}.",
            "columns.response",
        )
    return chosen or (bare or found)[0]


def check_run(run: Run, names: Sequence[str]) -> None:
    """Refuse a run whose times cannot be told from its names."""
    if not run.times:
        raise DataError(
            "ambiguous_wide",
            f"In the names {listed(run.names, 6)} it is not clear which marks are minus signs. "
            'Rename the columns in one style, such as "week_-1" and "week_2".',
            _FIELD,
        )
    twins = [match for name in names if (match := _NUMBERED_TWIN.fullmatch(name))]
    for twin in dict.fromkeys(match[1] for match in twins):
        if any({twin, run.names[0]} <= set(s.names) for s in _pair(twin, run)):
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
    found = find_runs(names)
    if not found:
        return ""
    longest = max(found, key=lambda run: len(run.names))
    return (
        f" If this is a wide table, with a column for each time ({longest.span}), "
        "set columns.wide to true."
    )


def _pair(name: str, run: Run) -> list[Run]:
    return _numbered_runs([name, run.names[0]])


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

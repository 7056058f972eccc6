"""Headings of a wide table that are visit labels: `Baseline`, `Week 4`, `sbp_month_6`, `t0_5`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

from shared_core.data.columns import TimeUnit
from shared_core.tables.visits import Timing, Visit, read_visit, settle_visits

_BREAK = re.compile(r"[\s_]+|(?<=[^\W\d])\.|\.(?=[^\W\d])")
_MAX_WORDS = 4
# Alone among spelt-out visits, D3 or T4 is likelier a vitamin or a hormone.
_ONE_LETTER = re.compile(r"(?i)[a-z]_?[0-9]+")


@dataclass(frozen=True)
class VisitHeadings:
    """Columns of one `measure` whose headings tell their times. `timing` is by heading."""

    measure: tuple[str, ...]
    timing: Timing


def find_visit_headings(names: Sequence[str], unit: TimeUnit | None) -> Iterator[VisitHeadings]:
    """Yield the sets of headings that differ only in their visit labels, and tell their times."""
    members: dict[tuple[str, ...], dict[str, tuple[str, Visit]]] = {}
    for name in names:
        if found := _split(name):
            members.setdefault(found[0], {})[name] = found[1:]
    for measure, labels in members.items():
        short = [name for name, (label, _) in labels.items() if _ONE_LETTER.match(label)]
        if len(short) == 1 and len(labels) > 2:
            del labels[short[0]]
        visits = {name: visit for name, (_, visit) in labels.items()}
        if any(visit.unit or visit.counter for visit in visits.values()):
            visits = {k: v for k, v in visits.items() if v.count is None or v.counter}
        timing = settle_visits(visits, unit)
        if timing.unsettled:
            visits = {k: visits[k] for k in visits if k not in timing.unsettled}
            timing = settle_visits(visits, unit)
        if timing.unsettled or not 1 < len(timing.times) == len(set(timing.times.values())):
            continue
        if _is_one_measure(visits, timing, by_letters=len(short) > 1):
            yield VisitHeadings(measure, timing)


def _is_one_measure(visits: Mapping[str, Visit], timing: Timing, by_letters: bool) -> bool:
    """Tell `D1, D7, M1, M3` from `h1, h2, w1, w2`, which are heights and weights."""
    amounts: dict[str, set[float | None]] = {}
    for visit in visits.values():
        if visit.unit:
            amounts.setdefault(visit.unit, set()).add(visit.amount)
    if len(amounts) < 2:
        return True
    times = [timing.times[name] for name in visits]
    nested = any(len(a) > 1 and a <= b for a, b in permutations(amounts.values(), 2))
    return times == sorted(times) and not (by_letters and nested)


def _split(name: str) -> tuple[tuple[str, ...], str, Visit] | None:
    """Return the words of the measure, the label that ends or starts the heading, and its visit."""
    words = [word for word in _BREAK.split(name.strip().casefold()[:200]) if word]
    for size in range(min(len(words), _MAX_WORDS), 0, -1):
        for label, measure in ((words[-size:], words[:-size]), (words[:size], words[size:])):
            visit = read_visit("_".join(label))
            if visit and (not visit.context or (visit.baseline and visit.count is None)):
                return tuple(measure), "_".join(label), visit
    return None

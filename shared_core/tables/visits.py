"""The grammar of visit labels, such as "Week 4" and "VIS1", and when a set of them gives times."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from shared_core.data.columns import TimeUnit
from shared_core.tables.dates import UNITS

_SPELLINGS: dict[TimeUnit, str] = {
    "seconds": "s sec secs second seconds",
    "minutes": "min mins minute minutes minuten",
    "hours": "h hr hrs hour hours stunde stunden heure heures hora horas",
    "days": "d day days tag tage jour jours dia dias día días 日",
    "weeks": "w wk wks week weeks woche wochen semaine semaines semana semanas 週 周",
    "months": "mo mos mth mths month months monat monate mois mes meses",
    "years": "y yr yrs year years jahr jahre an ans año años",
}
UNIT_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# Months, or minutes beside hours and seconds.
_M = "m"
# A visit's number says nothing more where its label has a time too. A cycle's number does.
_VISITS = {"visit", "vis", "v", "visite", "visita", "t", "time", "timepoint", "tp"}
_COUNTERS = _VISITS | {"wave", "session", "period", "cycle", "occasion", "round", "followup", "fu"}
_BASELINES = {"baseline", "bl", "bsl", "basal", "predose"}
_BEFORE = {"pre", "predose", "before", "prior"}
_FILLERS = _VISITS | {"at", "after", "post", "dose", "postdose", "of", "to", "the", "study"}
_LONGEST = 100

_REDCAP_ARM = re.compile(r"_arm_[0-9]+$|\s*\(arm [0-9]+:.*\)$")
_JOINED = re.compile(r"\b(follow|base|time|pre)[ -](up|line|point|dose)\b")
# Where a name may hold no point, 0_5 or 0p5 stands for 0.5.
_SPELT_POINT = re.compile(r"(?<=[0-9])[_p](?=(?:50?|25|75)(?![0-9]))")
_ORDINAL = re.compile(r"(?<=[0-9])(?:st|nd|rd|th)\b")
_TOKEN = re.compile(
    r"(?:(?P<minus>(?<![^\s(])-|minus ?)|(?P<hyphen>(?<=[^\W\d])(?:- ?| - )))?"
    r"(?P<number>[0-9]+(?:,[0-9]{1,2}(?![0-9])|\.[0-9]+)?|(?<!\w)\.[0-9]+)"
    r"|(?P<word>[^\W\d_]+|[<>≤≥]|\+(?![0-9]))"
)


@dataclass(frozen=True)
class Visit:
    """What a label says: `amount` of `unit`, or the `count` of a `counter`, or the baseline.

    `context` holds its other words. `aside` tells that they only annotate, as in "Week 12 (end)".
    `hyphen` tells that the number follows a hyphen, which may or may not be a minus sign.
    """

    amount: float | None = None
    unit: str | None = None
    count: float | None = None
    counter: str = ""
    baseline: bool = False
    context: tuple[str, ...] = ()
    aside: bool = False
    hyphen: bool = False


@dataclass(frozen=True)
class Timing:
    """The likeliest time of each label that has one. `unsettled` labels need the user's word.

    `counted` tells that the labels only number the visits, as "Visit 2" does.
    """

    times: dict[str, float] = field(default_factory=dict)
    unsettled: tuple[str, ...] = ()
    unit: TimeUnit | None = None
    counted: bool = False


def read_visit(label: str) -> Visit | None:
    """Return what one label says of its time, or None if it says nothing or too much."""
    if len(label) > _LONGEST:
        return None
    text = _REDCAP_ARM.sub("", unicodedata.normalize("NFKC", label).casefold().strip())
    if "vis" not in text:
        text = _SPELT_POINT.sub(".", text)
    text = _JOINED.sub(r"\1\2", re.sub("[−–]", "-", text.replace("_", " ")))
    tokens: list[str | float] = []
    hyphen = False
    for token in _TOKEN.finditer(_ORDINAL.sub("", text)):
        if token["number"]:
            tokens.append(float(token["number"].replace(",", ".")) * (-1 if token["minus"] else 1))
            hyphen |= bool(token["hyphen"])
        else:
            tokens.append(token["word"])
    visit = _visit_of(tokens)
    return visit and replace(visit, aside=bool(re.search(r"[(/]", text)), hyphen=hyphen)


def settle(
    labels: Iterable[str], unit: TimeUnit | None = None, numbers: Sequence[float] = ()
) -> Timing:
    """Return the times of labels that stand beside plain `numbers`, in `unit` or their finest."""
    return settle_visits({label: read_visit(label) for label in labels}, unit, numbers)


def settle_visits(
    read: Mapping[str, Visit | None], unit: TimeUnit | None = None, numbers: Sequence[float] = ()
) -> Timing:
    """Do what `settle` does, for labels that have been read."""
    visits = {label: visit for label, visit in read.items() if visit}
    timed = {label: visit for label, visit in visits.items() if visit.amount is not None}
    if timed:
        times, unit, doubtful = _elapsed(timed, unit, beside_numbers=len(numbers) > 0)
        bare = {k: v.count for k, v in visits.items() if v.count is not None and not v.counter}
        if {visit.unit for visit in timed.values()} in ({unit}, {_M}):
            times |= {label: count for label, count in bare.items() if label not in times}
    else:
        times = {label: visit.count for label, visit in visits.items() if visit.count is not None}
        counters = {visits[label].counter for label in times} - {""}
        doubtful = set(times) if len(counters) > 1 and not counters <= _VISITS else set()
        unit = None
    doubtful |= _sign_hyphens(times, visits)
    contexts = {label: visits[label].context for label in times if not visits[label].aside}
    if len(set(contexts.values())) > 1:
        doubtful |= {label for label, context in contexts.items() if context}
    later = [*times.values(), *numbers]
    for label, visit in visits.items():
        if visit.baseline and label not in times:
            times[label] = 0.0
            if 0 in later or _far_from_zero(later):
                doubtful.add(label)
    meanings: dict[float, set[object]] = {}
    for label, time in times.items():
        meanings.setdefault(time, set()).add(visits[label].context)
    doubtful |= {label for label, time in times.items() if len(meanings[time]) > 1}
    unsettled = tuple(label for label in read if label in doubtful or label not in times)
    return Timing(times, unsettled, unit, not timed and any(v.counter for v in visits.values()))


def _visit_of(tokens: list[str | float]) -> Visit | None:
    amounts: list[tuple[float, str]] = []
    counts: list[tuple[float, str]] = []
    words: list[str] = []
    number_first, place = True, 0
    while place < len(tokens):
        one, other, third, fourth = (*tokens[place : place + 4], None, None, None)[:4]
        # In "Visit 4 weeks" the number goes with the unit, and in "Visit 2 week 4" it does not.
        unit_follows = _is_unit(third) and not isinstance(fourth, float)
        if isinstance(one, str) and isinstance(other, float) and _is_unit(one):
            amounts.append((other, one))
            number_first = False
        elif one in _COUNTERS and isinstance(other, float) and not unit_follows:
            counts.append((other, str(one)))
        elif isinstance(one, float) and _is_unit(other):
            amounts.append((one, str(other)))
        elif isinstance(one, float) and other in _COUNTERS:
            counts.append((one, str(other)))
        elif isinstance(one, float):
            return Visit(count=one) if len(tokens) == 1 else None
        else:
            words.append(str(one))
            place -= 1
        place += 2
    if len(counts) > 1 or (len(amounts) > 1 and not number_first):
        return None
    baseline = not _BASELINES.isdisjoint(words)
    context = [word for word in words if word not in _FILLERS]
    if not amounts:
        if counts:
            rest = tuple(word for word in context if word not in _BASELINES)
            return Visit(count=counts[0][0], counter=counts[0][1], baseline=baseline, context=rest)
        return Visit(baseline=True, context=tuple(context)) if _alone(words) else None
    amount, unit = amounts[-1]
    for number, coarser in amounts[:-1]:  # 1 h 30 min
        if _M in (unit, coarser) or UNITS[UNIT_WORDS[coarser]] <= UNITS[UNIT_WORDS[unit]]:
            return None
        amount += number * UNITS[UNIT_WORDS[coarser]] / UNITS[UNIT_WORDS[unit]]
    if number_first and not _BEFORE.isdisjoint(words):
        amount, context = -abs(amount), [word for word in context if word not in _BEFORE]
    context = [word for word in context if word != "baseline"]
    context += [f"{counter} {count}" for count, counter in counts if counter not in _VISITS]
    return Visit(amount + 0.0, UNIT_WORDS.get(unit, _M), context=tuple(context))


def _alone(words: list[str]) -> bool:
    """Whether the words name the baseline itself, unlike "post baseline"."""
    rest = [word for word in words if word not in _VISITS]
    return len(rest) == 1 and rest[0] in _BASELINES


def _is_unit(token: object) -> bool:
    return token in UNIT_WORDS or token == _M


def _elapsed(
    timed: Mapping[str, Visit], wanted: TimeUnit | None, beside_numbers: bool
) -> tuple[dict[str, float], TimeUnit | None, set[str]]:
    """Return the amounts in one unit, that unit, and the labels that this leaves in doubt."""
    named = [unit for unit in UNITS if any(visit.unit == unit for visit in timed.values())]
    amounts = {label: visit.amount or 0.0 for label, visit in timed.items()}
    if not named:
        return amounts, wanted, set()
    m: TimeUnit = "minutes" if UNITS[named[-1]] < UNITS["days"] else "months"
    units = {label: UNIT_WORDS.get(visit.unit or "", m) for label, visit in timed.items()}
    finest = min(units.values(), key=UNITS.__getitem__)
    unit = wanted or finest
    times = {label: round(amounts[label] * UNITS[units[label]] / UNITS[unit], 9) for label in timed}
    # A plain number has the labels' unit only if they have just one, and it is not converted.
    return times, unit, set(times) if beside_numbers and set(units.values()) != {unit} else set()


def _sign_hyphens(times: dict[str, float], visits: Mapping[str, Visit]) -> set[str]:
    """Read the hyphen that joins in "Week-1, Week-2" and negates in "Day-1, Day0, Day1".

    Return the labels in which it could be either. The labels come in the table's order.
    """
    marked = [label for label in times if visits[label].hyphen]
    if len(marked) == len(times):
        numbers = [times[label] for label in marked]
        return set(marked) if numbers == sorted(numbers, reverse=True) else set()
    times |= {label: -times[label] + 0.0 for label in marked}
    return set() if list(times.values()) == sorted(times.values()) else set(marked)


def _far_from_zero(times: Sequence[float]) -> bool:
    """Whether the times are such as years or ages, among which the baseline is not zero."""
    if not times:
        return False
    least, most = min(times), max(times)
    return least > 1000 or least > 5 * (most - least) > 0

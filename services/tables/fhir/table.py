"""From Observations to the table's rows and columns."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from services.tables.fhir.concepts import Code, Vocabulary, codes_of
from services.tables.fhir.patients import Subject, Subjects, labels_of, sole_server
from services.tables.fhir.resources import (
    Entry,
    Resource,
    current_observations,
    entries_of,
    lacks_pages,
    objects,
    text,
)
from services.tables.limits import TableLimits
from services.tables.raw import RawColumn, RawTable, column_of
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.tables.notes import MORE_PAGES, ColumnNote

Unit = tuple[str | None, str | None]

_VOID = ("entered-in-error", "cancelled")
_FOCUS_CODE = "http://hl7.org/fhir/StructureDefinition/observation-focusCode"
_PATIENT_FIELDS = ("gender", "birthDate")
_OWN_NAMES = ("patient", "time", "body_site", "comparator", *_PATIENT_FIELDS)
_SCALARS = ("valueInteger", "valueBoolean", "valueString", "valueDateTime", "valueTime")
_UNREADABLE = ("valueRange", "valueRatio", "valueSampledData", "valuePeriod")
_BYTES_A_CELL = 8
_MAX_NAMES = 20
# The lengths of 2025, 2025-04 and 2025-04-30: R4 allows a dateTime to stop at any of them.
_YEAR, _MONTH, _DAY = 4, 7, 10


@dataclass(frozen=True)
class _Observed:
    """One Observation's valued parts: itself and its components."""

    subject: Subject
    time: str
    parts: list[Resource]
    site: object


class _Result(NamedTuple):
    """One value under one code. `site` is empty if the Observation names none."""

    subject: Subject
    time: str
    code: Code
    site: str
    part: Resource
    concept: frozenset[Code]


@dataclass
class _Measure:
    """The values of one code by row, and the (UCUM code, written unit) pairs that they came in."""

    values: dict[int, Any] = field(default_factory=dict)
    units: set[Unit] = field(default_factory=set)
    concepts: set[frozenset[Code]] = field(default_factory=set)
    sites: set[str] = field(default_factory=set)

    def distinct_units(self) -> list[str]:
        coded = {written: code for code, written in self.units if code and written}
        names = {code or coded.get(written or "") or written for code, written in self.units}
        return sorted(name or "no unit" for name in names)


def read_fhir(documents: list[Any], limits: TableLimits) -> RawTable:
    """Return the table of a Bundle, or of the resources of a bulk export."""
    entries = list(entries_of(documents))
    home = sole_server(entries)
    subjects, left_out = Subjects(entries, home), Counter[str]()
    current = current_observations(entries, home, left_out)
    observed = [found for entry in current if (found := _observed(entry, subjects, left_out))]
    observed = _at_one_precision(observed, left_out)
    note = ColumnNote(lacks_pages=lacks_pages(documents, entries))
    warnings = _warnings(+left_out, note.lacks_pages)
    if not observed:
        message = "The FHIR data holds no Observation with a patient, a time and a value."
        raise DataError("no_rows", " ".join([message, *(w.message for w in warnings)]))

    measured, answers, sites = Vocabulary(), Vocabulary(), Vocabulary()
    parts = [
        (each, part, measured.add(part.get("code")), sites.add(each.site))
        for each in observed
        for part in each.parts
    ]
    for _, part, _, _ in parts:
        answers.add(part.get("valueCodeableConcept"))
    belongs, levels = measured.measures(), answers.levels()
    site_names = sites.levels()
    results = [
        _Result(each.subject, each.time, code, site_names.get(site, ""), part, concept)
        for each, part, concept, site in parts
        for code in sorted(belongs[concept])
    ]
    rows: dict[tuple[Subject, str, int], int] = {}
    measures = {code: _Measure() for code in dict.fromkeys(result.code for result in results)}
    for result in results:
        measures[result.code].sites.add(result.site)
    sited = {code for code, measure in measures.items() if len(measure.sites) > 1}
    body_sites: dict[int, str] = {}
    comparators: dict[int, str | None] = {}
    for result, place in zip(results, _places(results, sited), strict=True):
        row = rows.setdefault((result.subject, result.time, place), len(rows))
        (value, unit), measure = _value(result.part), measures[result.code]
        measure.values[row] = levels[value] if isinstance(value, frozenset) else value
        measure.units.update([unit] if unit else [])
        measure.concepts.add(result.concept)
        comparators[row] = text(result.part, "valueQuantity", "comparator")
        if result.code in sited or len(measures) == 1:
            body_sites[row] = result.site
    limits.check_shape(len(rows), len(measures) + 2)
    limits.check_bytes(len(rows) * len(measures) * _BYTES_A_CELL)
    patients = [patient for patient, _, _ in rows]
    labels = labels_of(patients)
    columns = [
        column_of("patient", [labels[patient] for patient in patients], note),
        column_of("time", [time for _, time, _ in rows]),
        *_measure_columns(measures, measured, len(rows)),
    ]
    # Beside several measures, one comparator would mark them all. Their own cells read "<50".
    extras: dict[str, Mapping[int, str | None]] = {
        "body_site": body_sites,
        "comparator": comparators if len(columns) == 3 else {},
    }
    for name, by_row in extras.items():
        if any(by_row.values()):
            columns.append(column_of(name, [by_row.get(row) or None for row in range(len(rows))]))
    for key in _PATIENT_FIELDS:
        if any(cells := [text(patient.resource, key) for patient in patients]):
            columns.append(column_of(key, cells))
    return RawTable(columns, warnings)


def _places(results: list[_Result], sited: set[Code]) -> list[int]:
    """Number each result's row among those of its patient and time.

    A replicate has a row of its own, and so does each body site of the `sited` codes. The other
    codes fill the same rows from the first.
    """
    repeats: Counter[tuple[Subject, str, Code, str]] = Counter()
    turns, slots = [], defaultdict(set)
    for result in results:
        turns.append(repeats[result[:4]])
        repeats[result[:4]] += 1
        if result.code in sited:
            slots[result[:2]].add((turns[-1], result.site))
    order = {at: {slot: k for k, slot in enumerate(sorted(own))} for at, own in slots.items()}
    return [
        order[result[:2]][turn, result.site] if result.code in sited else turn
        for result, turn in zip(results, turns, strict=True)
    ]


def _observed(entry: Entry, subjects: Subjects, left_out: Counter[str]) -> _Observed | None:
    """Return what the Observation measured, or count why it is left out."""
    observation = entry.resource
    subject, time = subjects.of(entry, observation.get("subject")), _effective(observation)
    components = objects(observation, "component")
    plain = [part for part in components if not part.get("modifierExtension")]
    parts = [
        p for p in (observation, *plain) if codes_of(p.get("code")) and _value(p)[0] is not None
    ]
    if observation.get("status") in _VOID:
        reason = observation["status"]
    elif observation.get("modifierExtension"):
        reason = "with a modifier extension"
    elif not subject or not time:
        reason = "without a patient or an effective time"
    elif not subject.is_patient:
        reason = "of a group, a device or a place"
    elif any(
        subjects.of(entry, focus) != subject for focus in objects(observation, "focus")
    ) or any(
        extension.get("url") == _FOCUS_CODE for extension in objects(observation, "extension")
    ):
        reason = "with a focus other than the patient"
    else:
        left_out["components with a modifier extension"] += len(components) - len(plain)
        if parts:
            return _Observed(subject, time, parts, observation.get("bodySite"))
        reason = "without a code or a value"
    left_out[reason] += 1
    return None


def _at_one_precision(observed: list[_Observed], left_out: Counter[str]) -> list[_Observed]:
    """Keep the times that are as precise as most. Beside days, a bare month has no place."""
    lengths = Counter(
        len(each.time) if len(each.time) in (_YEAR, _MONTH) else _DAY for each in observed
    )
    if len(lengths) < 2:
        return observed
    usual = max(lengths, key=lambda length: (lengths[length], length))
    if usual == _DAY:
        kept = [each for each in observed if len(each.time) not in (_YEAR, _MONTH)]
    else:
        kept = [replace(o, time=o.time[:usual]) for o in observed if len(o.time) >= usual]
    left_out["with only a year or a month as their time"] += len(observed) - len(kept)
    return kept


def _effective(observation: Resource) -> str | None:
    return (
        text(observation, "effectiveDateTime")
        or text(observation, "effectiveInstant")
        or text(observation, "effectivePeriod", "start")
        or text(observation, "effectivePeriod", "end")
    )


def _value(part: Resource) -> tuple[Any, Unit | None]:
    """Return the value, which for a concept is the set of its codes, and the unit."""
    quantity = part.get("valueQuantity")
    if isinstance(quantity, dict) and quantity.get("value") is not None:
        value, comparator = quantity["value"], text(quantity, "comparator")
        unit = text(quantity, "code"), text(quantity, "unit")
        # "<50" is not 50.
        return f"{comparator}{value}" if comparator else value, unit
    if concept := part.get("valueCodeableConcept"):
        return codes_of(concept) or None, None
    scalars = [part[key] for key in _SCALARS if key in part]
    return next(iter(scalars + [f"({key})" for key in _UNREADABLE if key in part]), None), None


def _measure_columns(
    measures: dict[Code, _Measure], vocabulary: Vocabulary, rows: int
) -> list[RawColumn]:
    """Return a column for each code, and one for codes that always go together."""
    together: dict[frozenset[frozenset[Code]], list[Code]] = {}
    for key, measure in measures.items():
        together.setdefault(frozenset(measure.concepts), []).append(key)
    uses = Counter([*(code for _, code in measures), *_OWN_NAMES])
    columns = []
    for concepts, codes in together.items():
        (system, code), measure = min(codes), measures[min(codes)]
        name = code if uses[code] == 1 else f"{system}|{code}"
        displays = [words for each in sorted(codes) for words in vocabulary.displays(each)]
        problem = None
        if len(units := measure.distinct_units()) > 1:
            display = f" ({quoted(displays[0])})" if displays else ""
            problem = (
                "mixed_units",
                f"Code {quoted(name)}{display} is measured in several units: {listed(units)}. "
                "Convert its values to one unit.",
            )
        others = [other for _, other in sorted(set().union(*concepts)) if other != name]
        note = ColumnNote(
            problem=problem,
            alias=next(iter(displays), None),
            other_names=(others[:_MAX_NAMES] + displays[1:_MAX_NAMES]) or None,
            sparse=True,
            one_site=len(measure.sites) == 1,
        )
        columns.append(column_of(name, [measure.values.get(row) for row in range(rows)], note))
    if all(problems := [column.note.problem for column in columns]) and problems[0]:
        raise DataError(*problems[0])
    return columns


def _warnings(left_out: Counter[str], more_pages: bool) -> list[Notice]:
    warnings = []
    if left_out:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        message = f"Some Observations were left out: {counts}."
        warnings.append(Notice(code="observations_left_out", message=message))
    if more_pages:
        warnings.append(Notice(code="more_pages", message=MORE_PAGES))
    return warnings

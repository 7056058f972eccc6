"""Read FHIR R4 Observations: a row for each patient and time, and a column for each code."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from services.tables.limits import TableLimits
from services.tables.raw import RawColumn, RawTable, column_of
from shared_core.data.notes import ColumnNote
from shared_core.errors import DataError, listed, quoted
from shared_core.schema import Notice

Resource = dict[str, Any]

LOINC = "http://loinc.org"
_VOID = ("entered-in-error", "cancelled")
_PATIENT_FIELDS = ("gender", "birthDate")
_OWN_NAMES = ("patient", "time", *_PATIENT_FIELDS)
_PATIENT = re.compile(r"(?:(.*)/)?Patient/([^/]+)(?:/_history/[^/]+)?")
_SCALARS = ("valueInteger", "valueBoolean", "valueString", "valueDateTime", "valueTime")
_UNREADABLE = ("valueRange", "valueRatio", "valueSampledData", "valuePeriod")
_BYTES_A_CELL = 8


@dataclass
class _Measure:
    """The values of one code by row, and the (UCUM code, written unit) pairs that they came in."""

    display: str | None
    values: dict[int, Any] = field(default_factory=dict)
    units: set[tuple[str | None, str | None]] = field(default_factory=set)

    def distinct_units(self) -> list[str]:
        coded = {written: code for code, written in self.units if code and written}
        names = {code or coded.get(written or "") or written for code, written in self.units}
        return sorted(name or "no unit" for name in names)


def is_fhir(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("resourceType"), str)


def read_fhir(documents: list[Any], limits: TableLimits) -> RawTable:
    """Return the table of a Bundle, or of the resources of a bulk export."""
    entries = list(_entries(documents))
    people = {url: r for url, r in entries if url and r["resourceType"] == "Patient"}
    left_out: Counter[str] = Counter()
    rows: dict[tuple[str, str, int], int] = {}
    repeats: Counter[tuple[str, str, tuple[str, str]]] = Counter()
    measures: dict[tuple[str, str], _Measure] = {}
    observations = _latest([r for _, r in entries if r["resourceType"] == "Observation"], left_out)
    label = _patient_labels(observations, people)
    for observation in observations:
        patient, time = label.get(_reference(observation) or ""), _effective(observation)
        if observation.get("status") in _VOID:
            left_out[observation["status"]] += 1
        elif observation.get("modifierExtension"):
            left_out["with a modifier extension"] += 1
        elif not patient or not time:
            left_out["without a patient or an effective time"] += 1
        elif not (parts := _valued_parts(observation)):
            left_out["without a code or a value"] += 1
        else:
            for code, display, value, unit in parts:
                # A second value of a code at one time is a replicate, on a row of its own.
                row = rows.setdefault((patient, time, repeats[patient, time, code]), len(rows))
                repeats[patient, time, code] += 1
                measure = measures.setdefault(code, _Measure(display))
                measure.values[row] = value
                measure.units.update([unit] if unit else [])
    warnings = _warnings(documents, left_out)
    if not rows:
        message = "The FHIR data holds no Observation with a patient, a time and a value."
        raise DataError("no_rows", " ".join([message, *(w.message for w in warnings)]))
    limits.check_shape(len(rows), len(measures) + 2)
    limits.check_bytes(len(rows) * len(measures) * _BYTES_A_CELL)
    patients = [patient for patient, _, _ in rows]
    columns = [column_of("patient", patients), column_of("time", [time for _, time, _ in rows])]
    measured = _measure_columns(measures, len(rows))
    return RawTable(columns + measured + _patient_columns(entries, patients), warnings)


def _entries(documents: list[Any]) -> Iterator[tuple[str | None, Resource]]:
    """Yield every resource with its address, from Bundles within Bundles too."""
    for place, document in enumerate(documents):
        if not is_fhir(document):
            message = f"Record {place + 1} has no resourceType, unlike the first. Remove it."
            raise DataError("invalid_fhir", message)
        if document["resourceType"] != "Bundle":
            yield None, document
        for entry in _objects(document, "entry") if document["resourceType"] == "Bundle" else []:
            if is_fhir(resource := entry.get("resource")):
                for url, inner in _entries([resource]):
                    yield url or _text(entry, "fullUrl"), inner


def _latest(observations: list[Resource], left_out: Counter[str]) -> list[Resource]:
    """Keep one of the copies that overlapping pages leave, and the last of several versions."""
    by_id: dict[object, list[Resource]] = {}
    for place, observation in enumerate(observations):
        by_id.setdefault(_text(observation, "id") or place, []).append(observation)
    kept = []
    for copies in by_id.values():
        if len(copies) > 1:
            copies = list({json.dumps(copy, sort_keys=True): copy for copy in copies}.values())
            if len(set(map(_version, copies))) == len(copies):
                copies = [max(copies, key=_version)]
        kept += copies
    if len(kept) < len(observations):
        left_out["repeated or superseded"] = len(observations) - len(kept)
    return kept


def _version(resource: Resource) -> tuple[int, str, str]:
    version = _text(resource, "meta", "versionId") or ""
    counted = version if version.isdigit() else ""
    return len(counted), counted, _text(resource, "meta", "lastUpdated") or ""


def _reference(observation: Resource) -> str | None:
    subject = observation.get("subject")
    return _text(subject, "reference") or _text(subject, "identifier", "value")


def _patient_labels(observations: list[Resource], people: dict[str, Resource]) -> dict[str, str]:
    """Map each spelling of a reference to the patient's id, with its server if there are two."""
    references = {reference for o in observations if (reference := _reference(o))}
    parsed = {r: match for r in references if (match := _PATIENT.fullmatch(r[:2000]))}
    one_server = len({match[1] for match in parsed.values()} - {None}) < 2
    labels = {r: _text(people.get(r), "id") or r for r in references}
    for reference, match in parsed.items():
        labels[reference] = match[2] if one_server or not match[1] else f"{match[1]}/{match[2]}"
    return labels


def _effective(observation: Resource) -> str | None:
    return (
        _text(observation, "effectiveDateTime")
        or _text(observation, "effectiveInstant")
        or _text(observation, "effectivePeriod", "start")
        or _text(observation, "effectivePeriod", "end")
    )


def _valued_parts(observation: Resource) -> list[tuple[tuple[str, str], str | None, Any, Any]]:
    """Return the (system, code), display, value and unit of the observation and its components."""
    parts = []
    for part in (observation, *_objects(observation, "component")):
        concept = part.get("code")
        codings = [coding for coding in _objects(concept, "coding") if _text(coding, "code")]
        coding = next((c for c in codings if c.get("system") == LOINC), next(iter(codings), None))
        code = _text(coding, "code") or _text(concept, "text")
        value, unit = _value(part)
        if code and value is not None:
            display = _text(coding, "display") or _text(concept, "text")
            parts.append(((_text(coding, "system") or "", code), display, value, unit))
    return parts


def _value(part: Resource) -> tuple[Any, tuple[str | None, str | None] | None]:
    quantity = part.get("valueQuantity")
    if isinstance(quantity, dict) and quantity.get("value") is not None:
        value, comparator = quantity["value"], _text(quantity, "comparator")
        unit = _text(quantity, "code"), _text(quantity, "unit")
        # "<50" is not 50. As text, it stops the job that would use it.
        return f"{comparator}{value}" if comparator else value, unit
    if concept := part.get("valueCodeableConcept"):
        coding = next(iter(_objects(concept, "coding")), None)
        return _text(coding, "display") or _text(concept, "text") or _text(coding, "code"), None
    scalars = [part[key] for key in _SCALARS if key in part]
    return next(iter(scalars + [f"({key})" for key in _UNREADABLE if key in part]), None), None


def _measure_columns(measures: dict[tuple[str, str], _Measure], rows: int) -> list[RawColumn]:
    uses = Counter([*(code for _, code in measures), *_OWN_NAMES])
    columns = []
    for (system, code), measure in measures.items():
        name = code if uses[code] == 1 else f"{system}|{code}"
        problem = None
        if len(units := measure.distinct_units()) > 1:
            display = f" ({quoted(measure.display)})" if measure.display else ""
            problem = (
                "mixed_units",
                f"Code {quoted(name)}{display} is measured in several units: {listed(units)}. "
                "Convert its values to one unit.",
            )
        note = ColumnNote(problem=problem, alias=measure.display, sparse=True)
        columns.append(column_of(name, [measure.values.get(row) for row in range(rows)], note))
    if all(problems := [column.note.problem for column in columns]) and problems[0]:
        raise DataError(*problems[0])
    return columns


def _patient_columns(
    entries: list[tuple[str | None, Resource]], patients: list[str]
) -> list[RawColumn]:
    known = {_text(r, "id") or url: r for url, r in entries if r["resourceType"] == "Patient"}
    columns = {key: [_text(known.get(p), key) for p in patients] for key in _PATIENT_FIELDS}
    return [column_of(key, values) for key, values in columns.items() if any(values)]


def _warnings(documents: list[Any], left_out: Counter[str]) -> list[Notice]:
    warnings = []
    if left_out:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        message = f"Some Observations were left out: {counts}."
        warnings.append(Notice(code="observations_left_out", message=message))
    if any(link.get("relation") == "next" for link in _objects(documents[-1], "link")):
        message = "The Bundle is one page of a longer result. Send all its pages, one to a line."
        warnings.append(Notice(code="more_pages", message=message))
    return warnings


def _text(value: Any, *path: str) -> str | None:
    """Return the string at the path, or None if the path is absent or leads to anything else."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) and value else None


def _objects(value: Any, key: str) -> list[Resource]:
    items = value.get(key) if isinstance(value, dict) else None
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []

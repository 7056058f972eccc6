"""The parts that the columns of CDISC, OMOP and REDCap tables play by those standards."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from shared_core.base.schema import Output
from shared_core.data.text import cell_text
from shared_core.tables.lookup import Lookup
from shared_core.tables.visits import settle

Name = Literal["ADaM", "SDTM", "OMOP", "REDCap"]
MAX_VALUES = 200
_GROUPS = ("TRTP", "TRTA", "TRT01P", "TRT01A", "ARM", "ARMCD", "ACTARM")


class ParameterValue(Output):
    """One of the measures that a table holds."""

    value: str
    label: str | None
    rows: int


class Parameter(Output):
    """The column that says what each row measured. Pick one of its values in `columns.where`."""

    column: str
    values: list[ParameterValue]
    """The commonest first, 200 at most."""


@dataclass(frozen=True)
class Standard:
    """A standard's columns in one table. A part is None where the table leaves it open."""

    name: Name
    subject: str
    time: str | None
    response: str | None = None
    group: str | None = None
    parameter: Parameter | None = None


def find_standard(frame: pd.DataFrame) -> Standard | None:
    names = {str(name).upper(): str(name) for name in frame.columns}

    def first(*wanted: str, fits: Callable[[pd.Series], bool] = _has_values) -> str | None:
        found = (names[name] for name in wanted if name in names)
        return next((name for name in found if fits(frame[name])), None)

    def cdisc_time(label: str, number: str, *others: str) -> str | None:
        """Prefer a visit's label to its number, if that is a mere code and the label a time."""
        visit, code = first(label, fits=_varies), first(number, fits=_varies)
        timing = settle(map(cell_text, frame[visit].dropna().unique()[:500])) if visit else None
        if visit and timing and timing.unit and len(timing.times) > 1:
            pairs = frame[[visit, code]].drop_duplicates().to_numpy().tolist() if code else []
            agree = code and all(timing.times.get(name, time) == time for name, time in pairs)
            return code if agree and not timing.unsettled else visit
        return first(*others, label, fits=_varies)

    subject = first("USUBJID", "SUBJID")
    if subject and (response := first("AVAL", "CHG")):
        time = cdisc_time("AVISIT", "AVISITN", "AVISITN", "ADY", "ADT", "ATPTN", "ADTM", "VISITNUM")
        parameter = _parameter(frame, first("PARAMCD", "PARAM"), first("PARAM"))
        return Standard("ADaM", subject, time, response, first(*_GROUPS, fits=_varies), parameter)
    domain = next((name[:2] for name in names if re.fullmatch("[A-Z]{2}TESTCD", name)), None)
    if subject and domain:
        days = ("VISITDY", "VISITNUM", f"{domain}DY", f"{domain}TPTNUM", f"{domain}DTC")
        return Standard(
            "SDTM",
            subject,
            cdisc_time("VISIT", "VISITNUM", *days),
            first(f"{domain}STRESN", f"{domain}STRESC", f"{domain}ORRES"),
            first(*_GROUPS, fits=_varies),
            _parameter(frame, first(f"{domain}TESTCD"), first(f"{domain}TEST")),
        )
    table = next((t for t in ("MEASUREMENT", "OBSERVATION") if f"{t}_CONCEPT_ID" in names), None)
    if table and (person := first("PERSON_ID")):
        label = first("CONCEPT_NAME", f"{table}_SOURCE_VALUE")
        return Standard(
            "OMOP",
            person,
            first(f"{table}_DATE", f"{table}_DATETIME", fits=_varies),
            first("VALUE_AS_NUMBER"),
            parameter=_parameter(frame, first(f"{table}_CONCEPT_ID"), label),
        )
    if time := first("REDCAP_EVENT_NAME", "REDCAP_REPEAT_INSTANCE", fits=_varies):
        # The project's first field identifies the record, whatever its name.
        return Standard("REDCap", first("RECORD_ID") or str(frame.columns[0]), time)
    return None


def is_redcap_s_own(name: str) -> bool:
    """Whether REDCap added the column to the project's fields, or it is a box of a checklist."""
    return re.search(r"^redcap_|_complete$|_timestamp$|___", name) is not None


def _has_values(cells: pd.Series) -> bool:
    return bool(cells.notna().any())


def _varies(cells: pd.Series) -> bool:
    return cells.nunique() > 1


def _parameter(frame: pd.DataFrame, name: str | None, label: str | None) -> Parameter | None:
    if name is None:
        return None
    column = Lookup(frame).column(name, "columns.where")
    codes, first_rows, counts = np.unique(column.distinct[0], return_index=True, return_counts=True)
    shown, values = column.index().shown, []
    for k in np.argsort(-counts, kind="stable")[:MAX_VALUES]:
        if codes[k] < 0:
            continue
        words = frame[label].iloc[first_rows[k]] if label and label != name else None
        described = None if pd.isna(words) else cell_text(words)[:200]
        values.append(ParameterValue(value=shown[codes[k]], label=described, rows=int(counts[k])))
    return Parameter(column=name, values=values)

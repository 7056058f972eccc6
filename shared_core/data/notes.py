"""What a reader knows of a column beyond its cells, carried along in `DataFrame.attrs`."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from shared_core.data.numbers import Mark

NOTES_KEY = "curvecheck.notes"


@dataclass(frozen=True, kw_only=True)
class ColumnNote:
    """`problem` is the code and message of an error for any job that reads the column's values."""

    problem: tuple[str, str] | None = None
    decimal: Mark | None = None
    """The decimal mark of numbers that were kept as text, as they may be labels such as 007."""
    value_labels: Mapping[str, str] | None = None
    """The label of every code, from SPSS or Stata."""
    alias: str | None = None
    """Another name by which the column may be asked for."""
    sparse: bool = False
    """Whether an empty cell means that the row is about another measurement, not a lost value."""


NO_NOTE = ColumnNote()


def attach_notes(frame: pd.DataFrame, notes: Mapping[str, ColumnNote]) -> None:
    written = {name: asdict(note) for name, note in notes.items() if note != NO_NOTE}
    if written:
        # One string, because pandas makes a deep copy of the attributes at every step.
        frame.attrs[NOTES_KEY] = json.dumps(written)


def notes_of(frame: pd.DataFrame) -> dict[str, ColumnNote]:
    if NOTES_KEY not in frame.attrs:
        return {}
    return {name: ColumnNote(**note) for name, note in json.loads(frame.attrs[NOTES_KEY]).items()}

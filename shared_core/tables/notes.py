"""What a reader knows of a column beyond its cells, carried along in `DataFrame.attrs`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import pandas as pd

from shared_core.data.columns import TimeUnit
from shared_core.tables.numbers import Mark

NOTES_KEY = "curvecheck.notes"
MORE_PAGES = "A Bundle is one page of a longer result. Send all its pages, one to a line."


@dataclass(frozen=True, kw_only=True)
class ColumnNote:
    """`problem` is the code and message of an error for any job that reads the column's values."""

    problem: tuple[str, str] | None = None
    decimal: Mark | None = None
    """The decimal mark of numbers that were kept as text, as they may be labels such as 007."""
    value_labels: Mapping[str, str] | None = None
    """The label of every code, from SPSS or Stata."""
    variable_label: str | None = None
    """What SPSS, Stata, SAS or haven says the column is."""
    alias: str | None = None
    """Another name by which the column may be asked for."""
    sparse: bool = False
    """Whether an empty cell means that the row is about another measurement, not a lost value."""
    one_site: bool = False
    """Whether the measurement has one body site or none, so `body_site` is about other columns."""
    some_labels: Mapping[str, str] | None = None
    """The labels of a column in which only some values have one, such as 999 for "Not done"."""
    other_names: Sequence[str] | None = None
    """More names like `alias`: the other codes of one measurement."""
    levels: Sequence[str] | None = None
    """The order of a factor's levels."""
    emptied: Mapping[str, int] | None = None
    """How many cells each mark of the parameter `missing` emptied without naming the column."""
    was_numbers: bool = False
    """Whether the file held these dates or durations as numbers with a format."""
    was_text: bool = False
    """Whether the file held these digits as text, and its other numbers as numbers."""
    own_levels: Sequence[str] | None = None
    """The levels that the table itself declares, once a request has set `levels`."""
    time_unit: TimeUnit | None = None
    """The unit in which the file counted these dates, if that is longer than a day."""
    lacks_pages: bool = False
    """Whether the rows are only some pages of a FHIR search."""
    guessed_encoding: str | None = None
    """The file's code page, if that was a guess."""

    @property
    def encoding_hint(self) -> str:
        """What to append to the message that a name or a label is not found."""
        if not self.guessed_encoding:
            return ""
        return (
            f" The file is not UTF-8. It was read as {self.guessed_encoding}. "
            "If names or labels look wrong, set the parameter encoding."
        )

    @property
    def labels(self) -> Mapping[str, str]:
        return self.value_labels or self.some_labels or {}


NO_NOTE = ColumnNote()


def attach_notes(frame: pd.DataFrame, notes: Mapping[str, ColumnNote]) -> None:
    written = {
        name: {key: value for key, value in asdict(note).items() if value != getattr(NO_NOTE, key)}
        for name, note in notes.items()
        if note != NO_NOTE
    }
    if written:
        # One string, because pandas makes a deep copy of the attributes at every step.
        frame.attrs[NOTES_KEY] = json.dumps(written)


def notes_of(frame: pd.DataFrame) -> dict[str, ColumnNote]:
    if NOTES_KEY not in frame.attrs:
        return {}
    return {name: ColumnNote(**note) for name, note in json.loads(frame.attrs[NOTES_KEY]).items()}

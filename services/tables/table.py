"""A table as read, and its description."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from shared_core.base.schema import Notice, Output
from shared_core.tables.cells import Column
from shared_core.tables.dates import holds_dates
from shared_core.tables.notes import NO_NOTE, notes_of

ColumnType = Literal["number", "text", "date", "boolean", "empty"]


class ColumnInfo(Output):
    """One column of a data set."""

    name: str
    type: ColumnType
    missing: int
    """How many of its cells hold no value."""


@dataclass(frozen=True, eq=False)
class Table:
    """The cells, and what the reader assumed or left out to get them."""

    frame: pd.DataFrame
    warnings: list[Notice] = field(default_factory=list)

    def describe(self) -> list[ColumnInfo]:
        notes = notes_of(self.frame)
        return [
            _describe(Column(str(name), cells, "", notes.get(str(name), NO_NOTE), []))
            for name, cells in self.frame.items()
        ]


def _describe(column: Column) -> ColumnInfo:
    missing = int(pd.isna(column.cells.array).sum())
    kind: ColumnType = "text"
    if missing == len(column.cells):
        kind = "empty"
    elif column.is_numeric:
        kind = "boolean" if column.cells.dtype.kind == "b" else "number"
    elif holds_dates(column):
        kind = "date"
    return ColumnInfo(name=column.name, type=kind, missing=missing)

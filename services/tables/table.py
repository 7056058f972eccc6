"""A table as read, and its description."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from shared_core.schema import Notice, Output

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
        return [
            ColumnInfo(
                name=str(name),
                type="number" if column.dtype.kind in "iuf" else "text",
                missing=int(column.isna().sum()),
            )
            for name, column in self.frame.items()
        ]

"""What a format's reader hands on: named columns whose text is not yet interpreted."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from shared_core.base.arrays import Mask
from shared_core.base.schema import Notice
from shared_core.data.text import cell_text, text_array
from shared_core.tables.notes import NO_NOTE, ColumnNote

# Whether 1.234 in a text cell could be over a thousand: in any column, only beside whole numbers
# such as 987, or not unless the file proves a decimal comma.
Points = Literal["doubtful", "likely_decimal", "decimal"]
LARGEST_EXACT = 2**53


@dataclass(frozen=True, eq=False)
class RawColumn:
    """`cells` is an Arrow array. Among text, `native` marks cells that were stored as numbers."""

    name: str
    cells: Any
    native: Mask | None = None
    note: ColumnNote = NO_NOTE
    quoted: bool | None = None
    """Whether a text file has the column's numbers in quotes, if its first rows show."""


@dataclass(frozen=True, eq=False)
class RawTable:
    """`typed` formats have a null of their own, so their text "NA" is a label like any other."""

    columns: list[RawColumn]
    warnings: list[Notice] = field(default_factory=list)
    typed: bool = True
    points: Points = "decimal"
    is_delimited: bool = False
    """If so, every cell is text, and the unpadded marks of a missing value are null already."""


def column_of(name: str, values: Sequence[Any], note: ColumnNote = NO_NOTE) -> RawColumn:
    """Return a column of JSON values. Any mixture of types becomes text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {str}:
        return RawColumn(name, text_array(values), note=note)
    if kinds == {bool}:
        return RawColumn(name, pa.array(values, pa.bool_()), note=note)
    if kinds <= {int, float}:
        try:
            # Arrow refuses whole numbers that a float would round, such as long identifiers.
            return RawColumn(name, pa.array(values, pa.float64(), from_pandas=True), note=note)
        except (pa.ArrowException, OverflowError):
            pass
    native = np.array([type(value) in (int, float) for value in values])
    return RawColumn(name, text_array([value_text(value) for value in values]), native, note)


def value_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | dict):
        return json.dumps(value)
    return None if value != value else cell_text(value)

"""Give each column its type, the same way for every format.

Text becomes numbers only where no label is lost by it. What cannot be settled stays text, with a
note that stops the jobs which need it as numbers, and no others.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from services.tables.labels import loses_labels
from services.tables.marks import Marks, number_marks, usual_marks
from services.tables.options import ReadOptions
from services.tables.raw import LARGEST_EXACT, Points, RawColumn, RawTable
from services.tables.rows import drop_empty_rows, drop_more_headings, drop_totals
from services.tables.storage import as_frame
from services.tables.table import Table
from shared_core.base.arrays import Mask, Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.text import (
    Text,
    are_digits,
    holds,
    is_padded,
    matches,
    present,
    sample,
    tidy,
    trim,
)
from shared_core.tables.bounds import unsigned
from shared_core.tables.notes import ColumnNote, attach_notes
from shared_core.tables.numbers import (
    ANY_NUMBER,
    Mark,
    ambiguous_number,
    evident_mark,
    open_cells,
    parse_numbers,
    starts_plain,
)

MAX_WARNINGS = 20
LONGEST_NAME = 1000
# Warnings go into results, which hold no subject identifiers, so they quote no cell.
_REASONS = {
    "ambiguous_number": "its decimal mark is not clear. The parameter decimal settles it",
    "mixed_units": "it is measured in several units",
    "formulas_not_calculated": "its formulas were never calculated. Open the file in a "
    "spreadsheet program and save it again",
}


@dataclass(frozen=True, eq=False)
class _Numeric:
    """The cells of a numeric column that were typed as text, and the mark that they prove."""

    typed_in: Text
    mark: Mark | None


@dataclass(frozen=True, eq=False)
class _File:
    """What the rest of the file says of one column's numbers, and the file's list of warnings."""

    options: ReadOptions
    marks: Marks
    proven: set[Mark]
    points: Points
    warnings: list[Notice]


def interpret(raw: RawTable, options: ReadOptions) -> Table:
    """Return the table with unique names, typed columns and no empty rows."""
    warnings = list(raw.warnings)
    missing = usual_marks(options, raw.typed)
    columns = [_tidied(column, missing, raw.is_delimited) for column in raw.columns]
    if not raw.typed:
        columns = drop_more_headings(drop_empty_rows(columns), warnings)
        columns = drop_totals(columns, warnings)
    if not columns or not len(columns[0].cells):
        raise DataError("no_rows", "The table has no rows of data. Check the export.")
    columns = _named(columns, warnings)
    if not columns:
        raise DataError("no_rows", "The table has no column with a name or a value.")

    if marks := Marks.of(options, columns, warnings):
        columns = list(map(marks.applied, columns))
        columns = columns if raw.typed else drop_empty_rows(columns)
        if not len(columns[0].cells):
            raise DataError("no_rows", "Every cell is missing. Check the parameter missing.")
    numeric = {c.name: found for c in columns if (found := _numeric(c, options)) is not None}
    proven = {found.mark for found in numeric.values() if found.mark}
    file = _File(options, marks, proven, raw.points, warnings)
    cells, notes, as_text = {}, {}, _stored_as_text(columns, numeric, raw.is_delimited)
    for column in columns:
        if column.name in as_text and are_digits(tidy(column.cells, number_marks(options))):
            column = replace(column, note=replace(column.note, was_text=True))
        if column.name in numeric:
            column = _as_numbers(column, numeric[column.name], file)
        elif marks and pa.types.is_float64(column.cells.type):
            column = marks.applied(column, column.cells.to_numpy(zero_copy_only=False))
        cells[column.name] = _simplest(column.cells)
        notes[column.name] = column.note
        if column.note.problem:
            code = column.note.problem[0]
            message = f"Column {quoted(column.name)} cannot be used as numbers: {_REASONS[code]}."
            warnings.append(Notice(code=code, message=message))
    frame = as_frame(pa.table(cells))
    attach_notes(frame, notes)
    return Table(frame, warnings[:MAX_WARNINGS])


def _is_text(cells: Any) -> bool:
    return bool(pa.types.is_large_string(cells.type))


def _stored_as_text(
    columns: list[RawColumn], numeric: Collection[str], is_delimited: bool
) -> set[str]:
    """Name the columns that read as numbers but are text, if the file has true numbers too."""
    own = [column for column in columns if column.name in numeric]
    if not is_delimited:
        has_numbers = any(map(_has_numbers, columns))
        return {column.name for column in own if has_numbers and not _has_numbers(column)}
    in_quotes = [column for column in own if column.quoted]
    # Where even 2.5 has quotes, they do not mark text. Those of 2,5 may just guard the comma.
    is_telling = any(c.quoted is False and c.name != "row" for c in own) and not any(
        matches(sample(column.cells), r"^-?\d+\.\d+$").all() for column in in_quotes
    )
    return {column.name for column in in_quotes if is_telling}


def _has_numbers(column: RawColumn) -> bool:
    if column.native is not None:
        return bool(column.native.any())
    return bool(pa.types.is_float64(column.cells.type) and present(column.cells).any())


def _tidied(column: RawColumn, missing: frozenset[str], marks_are_null: bool) -> RawColumn:
    if not _is_text(column.cells) or (marks_are_null and not is_padded(column.cells)):
        return column
    return replace(column, cells=tidy(column.cells, missing))


def _named(columns: list[RawColumn], warnings: list[Notice]) -> list[RawColumn]:
    """Name the unnamed columns that hold values, and number those that share a name."""
    kept = []
    given = {trim(column.name) for column in columns}
    for place, column in enumerate(columns):
        name = trim(column.name)[:LONGEST_NAME]
        if not name and column.cells.null_count < len(column.cells):
            name = "row" if place == 0 and "row" not in given else f"unnamed {place + 1}"
        if name:
            kept.append(replace(column, name=name))
    counts = Counter(column.name for column in kept)
    shared = [name for name, count in counts.items() if count > 1]
    if shared:
        message = (
            f"Several columns share the name {listed(shared, 6)}. They were numbered, as in "
            f"{quoted(f'{shared[0]} (1)')}."
        )
        warnings.append(Notice(code="duplicate_columns", message=message))
    seen: Counter[str] = Counter()
    for place, column in enumerate(kept):
        if counts[name := column.name] > 1:
            seen[name] += 1
            while f"{name} ({seen[name]})" in counts:
                seen[name] += 1
            kept[place] = replace(column, name=f"{name} ({seen[name]})")
    return kept


def _numeric(column: RawColumn, options: ReadOptions) -> _Numeric | None:
    if not _is_text(column.cells):
        return None
    text = unsigned(column.cells)
    if not (starts_plain(text) or _mostly_numbers(text, options)):
        return None
    typed_in = text if column.native is None else pc.if_else(column.native, None, text)
    return _Numeric(typed_in, evident_mark(typed_in))


def _mostly_numbers(text: Text, options: ReadOptions) -> bool:
    """A few cells such as BLQ do not stop a column from showing the file's decimal mark."""
    gaps = number_marks(options)
    head = tidy(sample(text), gaps).drop_null()
    if not len(head):
        head = sample(tidy(text, gaps))
    return bool(2 * matches(head, ANY_NUMBER).sum() >= len(head) > 0)


def _as_numbers(column: RawColumn, found: _Numeric, file: _File) -> RawColumn:
    mark, note = _decimal_mark(column, found, file)
    if mark is None:
        return replace(column, note=note)
    text = column.cells
    if mark == "," and column.native is not None:
        text = pc.if_else(column.native, pc.replace_substring(text, ".", ","), text)
    values = parse_numbers(text, mark)
    if file.marks:
        column = file.marks.applied(replace(column, cells=text, note=note), values)
        text, note = column.cells, column.note
        values = np.where(present(text), values, np.nan)
    labels = text
    if np.isnan(values).sum() > text.null_count:
        text = tidy(text, number_marks(file.options))
    if np.isnan(values).sum() > text.null_count:
        # Not all numbers, so a label such as "None" is kept.
        return replace(column, cells=labels, note=replace(note, decimal=mark))
    if loses_labels(text, values, mark):
        return replace(column, cells=text, note=replace(note, decimal=mark))
    return replace(column, cells=pa.array(values, from_pandas=True), note=note)


def _decimal_mark(
    column: RawColumn, found: _Numeric, file: _File
) -> tuple[Mark | None, ColumnNote]:
    """Return the column's decimal mark, or None with a note of why it cannot be told."""
    text, note = found.typed_in, column.note
    given, proven, points = file.options.decimal, file.proven, file.points
    if found.mark and given in (None, found.mark):
        return found.mark, note
    doubtful = open_cells(text)
    if not doubtful.any():
        return found.mark or ".", note
    if given:
        return given, note
    shown: Mark = "," if holds(text.filter(doubtful), ",") else "."
    elsewhere = next(iter(proven)) if len(proven) == 1 else None
    if elsewhere == shown:
        return shown, note
    has_hundreds = _beside_hundreds(column.cells, doubtful)
    thousands = shown == "," or points == "doubtful" or has_hundreds
    # The other columns alone prove nothing: an instrument's export may have been pasted in.
    if elsewhere and has_hundreds:
        message = (
            f"In column {quoted(column.name)}, numbers like 1{shown}234 were read as 1234, because "
            f'they stand beside the likes of 987, and other columns have "{elsewhere}" as their '
            f'decimal mark. If that is wrong, read the file with decimal="{shown}".'
        )
        file.warnings.append(Notice(code="thousands_assumed", message=message))
        return elsewhere, note
    if shown == "." and "," not in proven and (points == "decimal" or not thousands):
        return ".", note
    return None, replace(note, problem=ambiguous_number(column.name, text, doubtful))


def _beside_hundreds(text: Text, doubtful: Mask) -> bool:
    """Whether 1.234 stands beside the likes of 987, as counts with thousands points do."""
    return bool(matches(text.filter(~doubtful), r"^-?\d{3}$").any())


def _simplest(cells: Any) -> Any:
    """Return true and false as booleans, and whole numbers as integers."""
    if _is_text(cells):
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.float64())
        truth = r"(?i)^(?:true|false)$"
        if matches(sample(cells), truth).all():
            marked = matches(cells, truth).sum()
            if marked + cells.null_count == len(cells):
                return pc.equal(pc.ascii_lower(cells), "true")
        return cells
    if not pa.types.is_float64(cells.type):
        return cells
    if not cells.null_count:
        values = cells.to_numpy()
        if all(_are_whole(part) for part in (values[:100], values)):
            return pa.array(values.astype(np.int64))
    return cells


def _are_whole(values: Vector) -> bool:
    return bool(np.abs(values).max() <= LARGEST_EXACT and (np.rint(values) == values).all())

"""The rows of a text file or a sheet that are not data: titles, empty rows and totals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np
import pyarrow as pa

from services.tables.raw import RawColumn
from shared_core.arrays import Mask
from shared_core.data.text import matches, present, trim
from shared_core.errors import DataError, quoted
from shared_core.schema import Notice

# How many rows are looked at to find the header, besides those that header_row skips.
HEAD_ROWS = 200
_LAST_ROWS = 8
_LIKE_DATA = re.compile(r"[+−-]?[.,]?[0-9][0-9.,:/ eE+-]*")
_TOTAL = (
    r"(?i)^(?:(?:grand |sub)?totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|median|"
    r"mittelwert|moyenne|std\.? ?dev|合计|合計|итого):?$"
)


def looks_like_data(cell: str) -> bool:
    """Whether a trimmed cell is a number or a date in digits."""
    return len(cell) < 100 and _LIKE_DATA.fullmatch(cell) is not None


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Return which of the first rows names the columns: the first as full as the data."""
    cells = [[trim(cell) for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in cells]
    used = [k for k, count in enumerate(filled) if count]
    if not used:
        raise DataError("empty_file", "The file is empty.")
    used = [k for k in used if not _is_comment(cells[k], max(filled))] or used
    typical = median_low([filled[k] for k in used if filled[k] > 1] or [1])

    def is_text(k: int) -> bool:
        return not any(map(looks_like_data, cells[k]))

    def distinct(k: int) -> int:
        return len(set(cells[k]) - {""})

    place = next(n for n, k in enumerate(used) if filled[k] >= typical)
    if place:
        # A header is less full than the data if it leaves R's row names or a remark unnamed.
        full, above = used[place], used[place - 1]
        one_short = filled[above] == typical - 1 and (
            not cells[above][0] or len(cells[above]) == len(cells[full]) - 1
        )
        mostly_named = is_text(above) and 2 * filled[above] > typical
        if not is_text(full) and full == above + 1 and (one_short or mostly_named):
            place -= 1
    # A line of details, or of headings over several columns each, gives way to fuller names.
    while place + 1 < len(used) and is_text(below := used[place + 1]):
        if distinct(below) <= distinct(used[place]) + (not cells[used[place]][0]):
            break
        place += 1
    return used[place]


def skipped_notice(rows: Sequence[Sequence[str]], header_line: int) -> list[Notice]:
    """Return a warning if the rows above the header hold anything."""
    if not any(trim(cell) for row in rows for cell in row):
        return []
    message = (
        f"The column names were taken from row {header_line}, and what stands above it was "
        "skipped. If they are in another row, set header_row."
    )
    return [Notice(code="title_skipped", message=message)]


def drop_empty_rows(columns: list[RawColumn]) -> list[RawColumn]:
    if not columns or not all(column.cells.null_count for column in columns):
        return columns
    keep = np.zeros(len(columns[0].cells), bool)
    for column in columns:
        keep |= present(column.cells)
    return _kept(columns, keep)


def drop_totals(columns: list[RawColumn], warnings: list[Notice]) -> list[RawColumn]:
    """Drop closing rows labelled Total or Mean, which would pass for one more subject."""
    rows = len(columns[0].cells) if columns else 0
    start = max(rows - _LAST_ROWS, 1)
    for column in columns[:3] if rows > 1 else []:
        if not pa.types.is_large_string(column.cells.type):
            continue
        marked = start + np.flatnonzero(matches(column.cells.slice(start), _TOTAL))
        if not len(marked) or matches(column.cells.slice(0, start), _TOTAL).any():
            continue
        labels = column.cells.take(marked).to_pylist()
        # A label that repeats is a subject or a level, and so is one with ordinary rows below it.
        if len(set(labels)) < len(labels) or rows - marked[0] > len(marked):
            continue
        message = (
            f"Row {marked[0] + 1}, labelled {quoted(labels[0])}, and any like it below were "
            "taken for a summary and left out. If they are data, change that label."
        )
        warnings.append(Notice(code="totals_skipped", message=message))
        return _kept(columns, np.arange(rows) < marked[0])
    return columns


def _is_comment(row: list[str], widest: int) -> bool:
    return row[0].startswith("#") and len(row) < widest - 1


def _kept(columns: list[RawColumn], keep: Mask) -> list[RawColumn]:
    if keep.all():
        return columns
    flags = pa.array(keep)
    return [
        replace(c, cells=c.cells.filter(flags), native=None if c.native is None else c.native[keep])
        for c in columns
    ]

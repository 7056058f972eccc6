"""The rows of a text file or a sheet that are not data: titles, more headings, totals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from services.tables.raw import RawColumn
from shared_core.base.arrays import Mask
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.text import MISSING_NUMBERS, matches, present, sample, text_array, trim
from shared_core.tables.cells import BEYOND_A_LIMIT
from shared_core.tables.checks.summaries import TOTALS

# How many rows are looked at to find the header, besides those that header_row skips.
HEAD_ROWS = 200
_LAST_ROWS = 8
_LIKE_DATA = re.compile(r"[+−-]?[.,]?[0-9][0-9.,:/ eE+-]*%?")
_TOTAL = rf"(?i)^(?:{TOTALS}):?$"
# Survey tools write up to three rows of headings.
_MORE_HEADINGS = 2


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


def drop_more_headings(columns: list[RawColumn], warnings: list[Notice]) -> list[RawColumn]:
    """Drop a second row of names, or a row of units. Either row's names then find a column."""
    count = 0
    while count < _MORE_HEADINGS and _holds_headings(columns, count):
        count += 1
    if not count:
        return columns
    second = [column.cells[0].as_py() for column in columns]
    # A row of short names wins over a row of descriptions.
    is_names = None not in second and len(set(second)) == len(second)
    is_names = is_names and sum(" " in n for n in second) < sum(" " in c.name for c in columns)
    message = (
        f"The table has {count + 1} rows of headings. The names were taken from the "
        f"{'second' if is_names else 'first'}, and none was used as data. If one is data, correct "
        "its text where the other rows hold numbers."
    )
    warnings.append(Notice(code="headings_skipped", message=message))
    named = []
    for column, other in zip(columns, second, strict=True):
        name, alias = (other, column.name) if is_names else (column.name, other)
        named.append(replace(column, name=name, note=replace(column.note, alias=alias or None)))
    return _kept(named, np.arange(len(columns[0].cells)) >= count)


def _holds_headings(columns: list[RawColumn], row: int) -> bool:
    """Whether the row holds words alone, which occur nowhere below, and some stand over numbers."""
    if not columns or len(columns[0].cells) < row + _MORE_HEADINGS + 3:
        return False
    filled = []
    for column in columns:
        if (cell := column.cells[row].as_py()) is not None:
            if not isinstance(cell, str) or looks_like_data(cell) or cell in MISSING_NUMBERS:
                return False
            filled.append((cell, column.cells.slice(row + 1)))
    if matches(text_array([cell for cell, _ in filled]), rf"{BEYOND_A_LIMIT}|^[?-]+$").any():
        return False
    heads = [sample(below.slice(_MORE_HEADINGS - 1), 20) for _, below in filled]
    over_numbers = sum(
        len(head) > 0 and all(map(looks_like_data, head.to_pylist())) for head in heads
    )
    # A first subject's "not done" fills its row too, but headings differ, or leave the label out.
    words = [cell for cell, _ in filled]
    is_units = len(filled) < len(columns) and columns[0].cells[row].as_py() is None
    is_names = len(set(words)) == len(words) and (over_numbers > 1 or len(words) > 2)
    if not over_numbers or not (is_units or is_names):
        return False
    return not any(pc.equal(below, cell).true_count for cell, below in filled)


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

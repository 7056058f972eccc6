"""Read CSV, TSV and their kin with Arrow, every cell as text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from services.tables.dialect import Dialect, sniff
from services.tables.limits import TableLimits
from services.tables.marks import usual_marks
from services.tables.options import ReadOptions
from services.tables.raw import Points, RawColumn, RawTable
from services.tables.rows import looks_like_data
from shared_core.base.arrays import Mask
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.text import Text, holds, matches, text_array, trim

_POINTS: dict[str, Points] = {";": "doubtful", "\t": "likely_decimal", "|": "likely_decimal"}
# A file in one block gives each column in one piece, which spares joining them.
_BLOCK, _SCAN = 2**27, 2**18
_MAX_FOOTNOTES, _QUOTED_ROWS = 20, 200


@dataclass
class _OddRows:
    """Arrow's handler for rows of another width: it skips blank ones and lines of remarks."""

    delimiter: str
    limits: TableLimits
    skipped: int = 0
    remarks: list[tuple[int, str]] = field(default_factory=list)
    refused: csv.InvalidRow | None = None

    def __call__(self, row: csv.InvalidRow) -> str:
        self.skipped += 1
        blank = not trim(row.text.replace(self.delimiter, ""))
        is_remark = row.actual_columns == 1 or row.text.startswith("#")
        if not blank and is_remark and len(self.remarks) < _MAX_FOOTNOTES:
            self.remarks.append((row.number - self.skipped, row.text))
        elif not blank or self.skipped > self.limits.max_rows:
            self.refused = row
            return "error"
        return "skip"


def read_delimited(data: bytes, options: ReadOptions, limits: TableLimits) -> RawTable:
    """Return the columns of UTF-8 text."""
    dialect = sniff(data, options, limits)
    _check_row_count(data, dialect.start, limits)
    body = _without_stray_spaces(data, dialect)
    odd = _OddRows(dialect.delimiter, limits)
    cells = _parse(body, dialect, odd, usual_marks(options, typed=False), b'"' in data)
    if odd.refused:
        raise _ragged(data, dialect, odd.refused.text, odd.refused.actual_columns)
    rows = len(cells[0])
    limits.check_shape(rows, len(cells) - (not trim(dialect.names[-1])))
    warnings = list(dialect.warnings)
    for rows_above, text in odd.remarks:
        if not text.startswith("#") and (rows_above < rows or "\n" in text):
            raise _ragged(data, dialect, text, 1)
    if odd.remarks:
        message = (
            f"Lines that start with #, or stand alone below the table, were skipped "
            f"({len(odd.remarks)} in all). Check that the file is not cut short."
        )
        warnings.append(Notice(code="lines_skipped", message=message))
    if dialect.unnamed_first and pc.count_distinct(cells[0]).as_py() < rows - cells[0].null_count:
        # Row names are all different, so the rows have a cell too many for some other reason.
        first = data[dialect.start : dialect.start + 200].decode(errors="ignore").split("\n")[0]
        raise _ragged(data, dialect, first, len(cells), expected=len(cells) - 1)
    columns = [RawColumn(*pair) for pair in zip(dialect.names, cells, strict=True)]
    if b'"' in data:
        for column in columns:
            _refuse_swallowed_rows(column, dialect)
        columns = _with_quotes(columns, bytes(body[:_SCAN]), dialect.delimiter)
    points = _POINTS.get(dialect.delimiter, "decimal")
    return RawTable(columns, warnings, typed=False, points=points, is_delimited=True)


def _with_quotes(columns: list[RawColumn], head: bytes, delimiter: str) -> list[RawColumn]:
    """Note which columns have bare numbers in the first rows, and which only quoted cells."""
    lines = re.sub(rb'"[^"]*"', b'"', head).splitlines()[:_QUOTED_ROWS]
    rows = [row for line in lines if len(row := line.split(delimiter.encode())) == len(columns)]
    marked = list(columns)
    for place, cells in enumerate(zip(*rows, strict=True)):
        starts = {cell.strip().lstrip(b"-")[:1] for cell in cells}
        if (is_bare := any(map(bytes.isdigit, starts))) or b'"' in starts:
            marked[place] = replace(columns[place], quoted=not is_bare)
    return marked


def _parse(
    body: bytes | memoryview, dialect: Dialect, odd: _OddRows, missing: frozenset[str], quotes: bool
) -> list[Text]:
    keys = [str(place) for place in range(len(dialect.names))]
    if not len(body):
        return [text_array([]) for _ in keys]
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            csv.ReadOptions(use_threads=False, column_names=keys, block_size=_BLOCK),
            csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=quotes, invalid_row_handler=odd
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.large_string()),
                null_values=sorted(missing),
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowException:
        odd.limits.check_shape(rows=odd.skipped)
        if odd.refused:
            return []
        message = "The file has a row too long to read. Check it for a quote that is never closed."
        raise DataError("unclosed_quote", message) from None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _without_stray_spaces(data: bytes, dialect: Dialect) -> bytes | memoryview:
    """Return the rows below the header, less spaces that would hide a quote or make a column."""
    mark, quoted_cell = rf"\x{ord(dialect.delimiter):02x}", '"(?:[^"]|"")*"'
    if dialect.delimiter == " ":
        needed = r"  | [\r\n]|[\r\n] |^ | $"
        pattern, kept = rf"(?m)({quoted_cell})|^ +| +(\r|$)|( ) +", r"\1\2\3"
    else:
        needed = rf'(?:^|[\r\n{mark}]) +"'
        pattern, kept = rf"(^|[\r\n{mark}]) *({quoted_cell})", r"\1\2"
    body = memoryview(data)[dialect.start :]
    if b" " not in data or (dialect.delimiter != " " and b'"' not in data):
        return body
    whole = pa.array([bytes(body)], pa.large_binary())
    if not matches(whole, needed)[0]:
        return body
    changed: bytes = pc.replace_substring_regex(whole, pattern, kept)[0].as_py()
    return changed


def _check_row_count(data: bytes, start: int, limits: TableLimits) -> None:
    """Refuse too many rows before any is parsed. Blank lines and quoted line ends do not count."""
    if sum(np.count_nonzero(ends) for _, ends in _line_ends(data, start)) <= limits.max_rows:
        return
    rows = quotes = 0
    for piece, ends in _line_ends(data, start):
        marks = np.flatnonzero(piece == ord('"'))
        quotes_before = np.searchsorted(marks, np.flatnonzero(ends)) + quotes
        rows, quotes = rows + int(np.count_nonzero(quotes_before % 2 == 0)), quotes + len(marks)
        limits.check_shape(rows=rows - _MAX_FOOTNOTES)


def _line_ends(data: bytes, start: int) -> Iterator[tuple[NDArray[np.uint8], Mask]]:
    """Yield the bytes a piece at a time, with those marked that end a line which is not empty."""
    for offset in range(start, len(data), _SCAN):
        piece = np.frombuffer(memoryview(data)[offset - 1 : offset + _SCAN], np.uint8)
        is_end = (piece == ord("\n")) | (piece == ord("\r"))
        yield piece[1:], is_end[1:] & ~is_end[:-1]


def _ragged(
    data: bytes, dialect: Dialect, text: str, cells: int, expected: int | None = None
) -> DataError:
    expected = expected or len(dialect.names)
    shown = text.splitlines()[0] if text.strip() else text
    found = re.compile(rb"(?<=[\r\n])" + re.escape(shown[:500].encode()) + rb"(?=[\r\n]|$)").search(
        data, dialect.start
    )
    place = "A line"
    if found:
        line = max(data.count(end, 0, found.start()) for end in (b"\n", b"\r")) + 1
        place = f"Line {line:,}"
    if text.count('"') % 2:
        advice = "Close its quote."
    elif cells > expected:
        advice = "Put quotes around cells that hold the delimiter, such as decimal commas."
    else:
        advice = "Fill in or remove that line; the file may be cut short."
    return DataError(
        "ragged_row",
        f"{place} has {cells} cells, but the header in line {dialect.header_line} has "
        f"{expected}: {quoted(shown)}. {advice} If the delimiter {quoted(dialect.delimiter)} or "
        "the header is wrong, set the parameter delimiter or header_row.",
    )


def _refuse_swallowed_rows(column: RawColumn, dialect: Dialect) -> None:
    """A stray quote opens a cell that runs on over the rows below, which would vanish into it."""
    if not holds(column.cells, "\r\n"):
        return
    mark, width = rf"\x{ord(dialect.delimiter):02x}", len(dialect.names)
    for row in np.flatnonzero(matches(column.cells, rf"[\r\n].*{mark}"))[:10_000]:
        lines = column.cells[row].as_py()[:100_000].splitlines()
        pieces = [line.split(dialect.delimiter) for line in lines[1:20]]
        if any(len(p) == width and any(looks_like_data(trim(c)) for c in p) for p in pieces):
            raise DataError(
                "unclosed_quote",
                f"In row {row + 1}, column {quoted(column.name)} opens a quote at "
                f"{quoted(lines[0])} that takes in the rows below. Close or remove that quote.",
            )

"""Tell a text file's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.rows import HEAD_ROWS, find_header, skipped_notice
from shared_core.base.errors import DataError
from shared_core.base.schema import Notice
from shared_core.data.text import trim

# Ties go to the first: a comma is likelier than the others to stand inside a cell.
_DELIMITERS = "\t;,| "
_SPELT = {"tab": "\t", "space": " "}
_SEP_LINE = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*(?:\r\n?|\n|$)', re.IGNORECASE)
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NUMBER = re.compile(
    r"[+-]?(?:[0-9]+|[0-9]{1,3}(?:[., ][0-9]{3})+)(?:[.,][0-9]+)?(?:[eE].[0-9]+|%)?"
)
_HEAD_BYTES, _HEAD_CELLS, _SCORED_ROWS = 2**21, 20_000, 100


@dataclass(frozen=True)
class Dialect:
    """The data starts at byte `start`, below line `header_line`."""

    delimiter: str
    names: list[str]
    start: int
    header_line: int
    unnamed_first: bool
    """Whether the header is a cell short, as R's `write.table` leaves it."""
    warnings: list[Notice]


@dataclass(frozen=True)
class _Record:
    cells: list[str]
    last_line: int
    end: int


def sniff(data: bytes, options: ReadOptions, limits: TableLimits) -> Dialect:
    """Return the dialect of UTF-8 text."""
    declared = _SEP_LINE.match(data)
    start = declared.end() if declared else 0
    delimiter = _SPELT.get(options.delimiter or "", options.delimiter)
    if not delimiter and declared and declared[1] != b'"':
        delimiter = declared[1].decode()
    count = HEAD_ROWS + (options.header_row or 0)
    marks = [m for m in _DELIMITERS if m == "," or data.find(m.encode(), start, _HEAD_BYTES) >= 0]
    heads = {mark: _records(data, start, mark, count) for mark in delimiter or marks}
    below = options.header_row or 0
    delimiter = next(iter(heads))
    if len(heads) > 1:
        bodies = {mark: [r for r in head if r.last_line >= below] for mark, head in heads.items()}
        delimiter = max(bodies, key=lambda mark: _fit(mark, bodies[mark][:_SCORED_ROWS]))
    records = heads[delimiter]
    rows = [record.cells for record in records]
    if not rows and data[start : start + _HEAD_BYTES].strip():
        message = "The first line is too long to be column names. Check for an unclosed quote."
        raise DataError("no_header", message)
    limits.check_shape(columns=max(map(len, rows), default=0) - 1)
    if options.header_row:
        place = next((k for k, r in enumerate(records) if r.last_line >= options.header_row), None)
        if place is None or not any(map(trim, rows[place])):
            message = f"Line {options.header_row} holds no column names. Correct header_row."
            raise DataError("no_header", message, "header_row")
    else:
        place = find_header(rows)
    header = records[place]
    names, unnamed_first = _fit_names(header.cells, rows[place + 1 :])
    warnings = [] if options.header_row else skipped_notice(rows[:place], header.last_line)
    return Dialect(delimiter, names, header.end, header.last_line, unnamed_first, warnings)


def _records(data: bytes, start: int, delimiter: str, count: int) -> list[_Record]:
    end = start

    def lines() -> Iterator[str]:
        nonlocal end
        for line in _LINE.finditer(data, start, start + _HEAD_BYTES):
            end = line.end()
            text = line[0].decode(errors="replace")
            yield text.strip() + "\n" if delimiter == " " else text

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    records: list[_Record] = []
    cells = 0
    try:
        for row in reader:
            if row:
                records.append(_Record(row, reader.line_num + bool(start), end))
                cells += len(row)
            if len(records) >= count or (
                cells > _HEAD_CELLS and len(records) > count - HEAD_ROWS + 10
            ):
                break
    except csv.Error:
        # A cell too long for this parser. The rows before it tell the dialect.
        pass
    return records


def _fit(delimiter: str, records: list[_Record]) -> tuple[bool, int, int]:
    """Score a delimiter by the numbers that it sets free in rows of one width, then those rows."""
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    if not widths:
        return False, 0, 0
    width, rows = widths.most_common(1)[0]
    if delimiter == " " and width - len(records[0].cells) not in (0, 1):
        return False, -1, 0
    numbers = sum(
        len(cell) < 100 and _NUMBER.fullmatch(trim(cell)) is not None
        for record in records
        if len(record.cells) == width
        for cell in record.cells[:_HEAD_CELLS]
    )
    # Cut at its decimal commas, a file with tabs or semicolons has those left in every row.
    # So has one with commas that is cut at the spaces of "Week 4".
    stronger = {"\t": "", ";": "", " ": "\t;,"}.get(delimiter, "\t;")
    records = [record for record in records if not record.cells[0].startswith("#")] or records
    uncut = sum(any(mark in cell for mark in stronger for cell in r.cells[:99]) for r in records)
    return uncut < len(records), numbers, rows


def _fit_names(header: list[str], body: list[list[str]]) -> tuple[list[str], bool]:
    """Return as many names as the rows have cells, where the difference has a plain cause."""
    body = [row for row in body if any(map(trim, row))]
    if not body:
        return header, False
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width < len(header) and not any(map(trim, header[width:])):
        return header[:width], False
    if width <= len(header):
        return header, False
    if not any(trim(cell) for row in body for cell in row[len(header) :]):
        return header + [""] * (width - len(header)), False
    return (["", *header], True) if width == len(header) + 1 else (header, False)

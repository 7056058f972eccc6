"""Read Excel, Parquet, SAS, SPSS and Stata, each through the process in `isolated.py`."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions
from services.tables.raw import LARGEST_EXACT, RawColumn, RawTable, column_of, value_text
from services.tables.rows import HEAD_ROWS, find_header, skipped_notice
from services.tables.unpack import damaged
from shared_core.data.notes import NO_NOTE, ColumnNote
from shared_core.data.text import cell_text, trim
from shared_core.errors import DataError, listed, quoted, suggestion
from shared_core.schema import Notice

FORMAT_NAMES = {
    "workbook": "Excel",
    "parquet": "Parquet",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "sav": "SPSS",
    "dta": "Stata",
}
_SCRIPT = Path(__file__).with_name("isolated.py")
_WAIT_SECONDS = 600
_AT_ONCE = threading.BoundedSemaphore(4)
_OUT_OF_MEMORY = re.compile(r"MemoryError|bad_alloc|allocat|alloc of size|Cell limit exceeded")
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Arrow's own allocator reserves more address space than the process is allowed.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "RUST_BACKTRACE": "0",
}


def read_binary(data: bytes, kind: str, options: ReadOptions, limits: TableLimits) -> RawTable:
    """Return the columns of a file in one of `FORMAT_NAMES`."""
    if kind == "xport" and len(data) % 80:
        # The format states no length, but fills its last record of 80 bytes.
        raise damaged(FORMAT_NAMES[kind])
    reply, cells = _run(data, kind, options, limits)
    if kind == "parquet":
        table = pa.ipc.open_stream(cells).read_all()
        pairs = zip(table.column_names, table.columns, strict=True)
        stored = [_arrow_column(name, chunks.combine_chunks()) for name, chunks in pairs]
        return RawTable(stored + [column_of(*index) for index in reply["index"].items()])
    columns = [json.loads(line) for line in cells.splitlines()]
    if kind == "workbook":
        return _sheet_table(reply, columns, options, limits)
    described = zip(reply["names"], columns, reply["labels"], strict=True)
    return RawTable([column_of(n or "", c, _value_labels(c, pairs)) for n, c, pairs in described])


def _run(
    data: bytes, kind: str, options: ReadOptions, limits: TableLimits
) -> tuple[dict[str, Any], bytes]:
    request = {"format": kind, "sheet": options.sheet, "encoding": options.encoding}
    command = [sys.executable, "-P", str(_SCRIPT), json.dumps(request | asdict(limits))]
    # The process that meets a stranger's file is not given the service's secrets.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("CURVECHECK_")}
    too_slow = LimitError("too_slow", "The file takes too long to read. Export it as CSV.")
    try:
        with _AT_ONCE:
            done = subprocess.run(
                command,
                input=data,
                capture_output=True,
                env=inherited | _ENVIRONMENT,
                timeout=_WAIT_SECONDS,
            )
    except subprocess.TimeoutExpired:
        raise too_slow from None
    if done.returncode in (-signal.SIGXCPU, -signal.SIGKILL):
        raise too_slow
    if done.returncode:
        raise _refusal({"error": done.stderr.decode(errors="replace")}, kind, options, limits)
    first, _, cells = done.stdout.partition(b"\n")
    reply = json.loads(first)
    if "refused" in reply:
        raise _refusal(reply["refused"], kind, options, limits)
    return reply, cells


def _refusal(
    reason: dict[str, Any], kind: str, options: ReadOptions, limits: TableLimits
) -> DataError:
    if "shape" in reason:
        limits.check_shape(*reason["shape"])
    if "sheets" in reason and options.sheet is not None:
        choices = suggestion(options.sheet, reason["sheets"])
        message = f"The workbook has no sheet {quoted(options.sheet)}. {choices}"
        return DataError("missing_sheet", message, "sheet")
    if reason.get("sheets"):
        message = (
            f"The workbook has several sheets that could be the table: {listed(reason['sheets'])}. "
            "Choose one with the parameter sheet."
        )
        return DataError("ambiguous_sheet", message, "sheet")
    error = reason.get("error", "")
    if "memory" in reason or _OUT_OF_MEMORY.search(error):
        return limits.too_large()
    if re.search("(?i)password|encrypt", error):
        message = "The file is protected by a password. Save a copy without one."
        return DataError("unsupported_format", message)
    if kind not in ("workbook", "parquet") and re.search("(?i)encoding|character set|codec", error):
        message = (
            f"The text in the {FORMAT_NAMES[kind]} file cannot be decoded. Set the parameter "
            "encoding to the one in which it was saved, such as cp1252."
        )
        return DataError("wrong_encoding", message, "encoding")
    return damaged(FORMAT_NAMES[kind])


def _sheet_table(
    reply: dict[str, Any], columns: list[list[Any]], options: ReadOptions, limits: TableLimits
) -> RawTable:
    above = (options.header_row or 0) + HEAD_ROWS
    head = [
        [value_text(cell) or "" for cell in row]
        for row in zip(*(column[:above] for column in columns), strict=True)
    ]
    warnings = []
    if options.header_row:
        place = options.header_row - 1 - reply["top"]
        if not 0 <= place < len(head) or not any(map(trim, head[place])):
            message = f"Row {options.header_row} holds no column names. Correct header_row."
            raise DataError("no_header", message, "header_row")
    else:
        place = find_header(head)
        warnings = skipped_notice(head[:place], reply["top"] + place + 1)
    if options.sheet is None and len(reply["sheets"]) > 1:
        message = (
            f"The sheet {quoted(reply['sheet'])} was read, of {listed(reply['sheets'])}. "
            "Choose another with the parameter sheet."
        )
        warnings.append(Notice(code="sheet_chosen", message=message))
    limits.check_shape(rows=len(columns[0]) - place - 1)
    raw = [
        column_of(name, [None if cell == "" else cell for cell in column[place + 1 :]])
        for name, column in zip(head[place], columns, strict=True)
    ]
    return RawTable(raw, warnings, typed=False, points="likely_decimal")


def _value_labels(cells: list[Any], pairs: list[list[Any]]) -> ColumnNote:
    """Note the labels of a column in which every code has its own."""
    labels = {cell_text(code): str(label) for code, label in pairs}
    if not labels:
        return NO_NOTE
    used = {text for cell in set(cells) if (text := value_text(cell)) is not None}
    if used <= labels.keys() and len({labels[code] for code in used}) == len(used):
        return ColumnNote(value_labels={code: labels[code] for code in sorted(used)})
    return NO_NOTE


def _arrow_column(name: str, cells: Any) -> RawColumn:
    if pa.types.is_integer(cells.type):
        largest = max(abs(end or 0) for end in pc.min_max(cells).as_py().values())
        cells = cells.cast(pa.float64() if largest <= LARGEST_EXACT else pa.large_string())
    elif pa.types.is_float64(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    # This is how pandas names an index that had no name.
    return RawColumn("" if name.startswith("__index_level_") else name, cells)

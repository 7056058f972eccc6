"""Read Excel, Parquet, SAS, SPSS, Stata and R, each through the process in `isolated.py`."""

import json
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.raw import LARGEST_EXACT, RawColumn, RawTable, column_of, value_text
from services.tables.reader_process import FORMAT_NAMES, run_reader
from services.tables.stored_times import with_stored_times
from services.tables.unpack import damaged
from services.tables.workbook import read_workbook
from shared_core.base.errors import listed
from shared_core.base.schema import Notice
from shared_core.data.text import cell_text, present
from shared_core.tables.notes import NO_NOTE, ColumnNote


def read_binary(data: bytes, kind: str, options: ReadOptions, limits: TableLimits) -> RawTable:
    """Return the columns of a file in one of `FORMAT_NAMES`."""
    if kind == "xport" and len(data) % 80:
        # The format states no length, but fills its last record of 80 bytes.
        raise damaged(FORMAT_NAMES[kind])
    if kind == "workbook":
        return read_workbook(data, options, limits)
    reply, cells = run_reader(data, kind, options, limits)
    if kind == "parquet":
        table = pa.ipc.open_stream(cells).read_all()
        pairs = zip(table.column_names, table.columns, strict=True)
        stored = [
            _arrow_column(name, chunks.combine_chunks(), levels, is_decimal)
            for (name, chunks), levels, is_decimal in zip(
                pairs, reply["levels"], reply["decimals"], strict=True
            )
        ]
        return RawTable(stored + [column_of(*index) for index in reply["index"].items()])
    columns, warnings = [], list[Notice]()
    for place, line in enumerate(cells.splitlines()):
        values = json.loads(line)
        note = _value_labels(values, reply["labels"][place])
        if (label := (reply["variable_labels"][place] or "").strip()) != reply["names"][place]:
            note = replace(note, variable_label=label or None)
        if "levels" in reply and reply["levels"][place] is not None:
            note = replace(note, levels=[level for level in reply["levels"][place] if level])
        column = column_of(reply["names"][place] or "", values, note)
        columns.append(with_stored_times(column, kind, reply["formats"][place], warnings))
    if reply.get("skipped"):
        message = (
            f"The columns {listed(reply['skipped'], 6)} hold lists or matrices, and were skipped. "
            "Make plain columns of them, as with do.call(data.frame, x)."
        )
        warnings.append(Notice(code="columns_skipped", message=message))
    return RawTable(columns, warnings)


def _value_labels(cells: list[Any], pairs: list[list[Any]]) -> ColumnNote:
    """Note the labels of the codes in use, and whether every code has its own."""
    labels = {cell_text(code): str(label) for code, label in pairs}
    if not labels:
        return NO_NOTE
    used = {text for cell in set(cells) if (text := value_text(cell)) is not None}
    if used <= labels.keys() and len({labels[code] for code in used}) == len(used):
        return ColumnNote(value_labels={code: labels[code] for code in sorted(used)})
    some = {code: labels[code] for code in sorted(used & labels.keys())}
    return ColumnNote(some_labels=some or None)


def _arrow_column(name: str, cells: Any, levels: list[str] | None, is_decimal: bool) -> RawColumn:
    native = present(cells) if is_decimal else None
    if pa.types.is_integer(cells.type):
        largest = max(abs(end or 0) for end in pc.min_max(cells).as_py().values())
        cells = cells.cast(pa.float64() if largest <= LARGEST_EXACT else pa.large_string())
    elif pa.types.is_float64(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    # This is how pandas names an index that had no name.
    return RawColumn(
        "" if name.startswith("__index_level_") else name, cells, native, ColumnNote(levels=levels)
    )

"""Read one sheet of an Excel workbook."""

import json
from dataclasses import replace
from typing import Any

from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions
from services.tables.raw import RawTable, column_of, value_text
from services.tables.reader_process import run_reader
from services.tables.rows import HEAD_ROWS, find_header, skipped_notice
from services.tables.unpack import ZIP
from services.tables.workbook_parts import SheetFaults, inspect_workbook, repacked
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.text import trim
from shared_core.tables.notes import ColumnNote


def read_workbook(data: bytes, options: ReadOptions, limits: TableLimits) -> RawTable:
    is_zip = data.startswith(ZIP)
    data, faults = inspect_workbook(data, limits) if is_zip else (data, {})
    try:
        try:
            reply, cells = run_reader(data, "workbook", options, limits)
        except DataError as error:
            if not is_zip or error.code != "damaged_file":
                raise
            # Every part has passed its checksum, but the reader is strict about zip headers.
            reply, cells = run_reader(repacked(data), "workbook", options, limits)
    except LimitError as error:
        if far := [cell for sheet in faults.values() if not sheet.removed for cell in sheet.far]:
            cause = f"Cell {far[0]} lies far from the rest of its sheet. Clear it if it is a stray."
            raise LimitError(error.code, f"{cause} {error.message}") from None
        raise
    table = _sheet_table(reply, [json.loads(line) for line in cells.splitlines()], options, limits)
    return _with_faults(table, faults.get(reply["sheets"].index(reply["sheet"])), reply["left"])


def _with_faults(table: RawTable, faults: SheetFaults | None, left: int) -> RawTable:
    if faults is None:
        return table
    columns, warnings = list(table.columns), list(table.warnings)
    if faults.removed:
        message = (
            f"Cells far from the table were skipped: {', '.join(faults.far)}. Move them next to "
            "it if they are data."
        )
        warnings.append(Notice(code="cells_skipped", message=message))
    for place, column in enumerate(table.columns):
        if count := faults.uncalculated[place + left]:
            message = (
                f"Column {quoted(column.name)} holds formulas that were never calculated "
                f"({count:,} cells), so the file has no values for them. Open it in a spreadsheet "
                "program and save it again."
            )
            if column.cells.null_count == len(column.cells):
                note = ColumnNote(problem=("formulas_not_calculated", message))
                columns[place] = replace(column, note=note)
            else:
                warnings.append(Notice(code="formulas_not_calculated", message=message))
    return replace(table, columns=columns, warnings=warnings)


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

"""Tell a file's format from its bytes, and read it."""

import re
from dataclasses import replace
from typing import Any

from services.tables.binary import read_binary
from services.tables.delimited import read_delimited
from services.tables.encoding import CODE_PAGES, detect_encoding, to_utf8
from services.tables.interpret import interpret
from services.tables.json_text import load_json_values
from services.tables.keep import kept_columns, only
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.raw import RawTable
from services.tables.records import read_json_value
from services.tables.table import Table
from services.tables.unpack import ZIP, decompress, unzip
from shared_core.base.errors import DataError
from shared_core.base.schema import Notice
from shared_core.tables.notes import ColumnNote

_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sav": rb"\$FL[23]@",
    "por": rb"(?s).{0,200}ASCII SPSS PORT FILE|.{456,480}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T",
    "r": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
}
_OTHER_FORMATS = {
    "a PDF": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an Arrow or Feather file": rb"ARROW1\x00",
    "a database": rb"SQLite format 3",
    "compressed with something other than gzip, bzip2, xz or zip": (
        rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a"
    ),
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "a MATLAB, NumPy, HDF5 or pickle file": rb"MATLAB \d|\x93NUMPY|\x89HDF|\x80[\x02-\x05]",
    "HTML or XML": rb"(?i)\s*<(?:\?xml|!doctype|html|table|\w+ xmlns)",
}
_FORMATS = "CSV, TSV, JSON, Excel, Parquet, SAS, SPSS, Stata or an R data frame"
# A header such as [mg] or [id],[week] starts with a bracket too.
_JSON = re.compile(rb'\s*(?:\{\s*(?:["\'}]|$)|\[\s*(?:[\[\]{"]|$|[-0-9.]+\s*[,\]]))')
_BEFORE_JSON = re.compile(rb'\s*(?://|/\*|```|#)[^\n]*\n[\s\[]*\{\s*"')
_MAX_WRAPPINGS = 2


def read_table(data: bytes, options: ReadOptions, limits: TableLimits) -> Table:
    """Return the table that the bytes hold, or raise `DataError`."""
    limits.check_bytes(len(data))
    data = _unpacked(data, limits)
    kind = next((kind for kind, start in _SIGNATURES.items() if re.match(start, data)), None)
    if options.sheet is not None and kind not in ("workbook", "r"):
        message = "The parameter sheet is for workbooks, and this file is not one. Leave it out."
        raise DataError("missing_sheet", message, "sheet")
    raw = read_binary(data, kind, options, limits) if kind else _read_text(data, options, limits)
    table = interpret(raw, options)
    if options.keep is None:
        return table
    return replace(table, frame=only(table.frame, kept_columns(table.frame, options.keep)))


def table_from_json(value: Any, limits: TableLimits) -> Table:
    """Return the table in parsed JSON: records, an object of columns, or a FHIR Bundle."""
    return interpret(read_json_value(value, limits), ReadOptions())


def _unpacked(data: bytes, limits: TableLimits) -> bytes:
    for _ in range(_MAX_WRAPPINGS + 1):
        inner = unzip(data, limits) if data.startswith(ZIP) else decompress(data, limits)
        if inner is None:
            return data
        data = inner
    raise DataError("unsupported_format", "The file is packed several times over. Unpack it.")


def _read_text(data: bytes, options: ReadOptions, limits: TableLimits) -> RawTable:
    for name, start in _OTHER_FORMATS.items():
        if re.match(start, data[:1000]):
            raise DataError("unsupported_format", f"The file is {name}. Send {_FORMATS}.")
    encoding = options.encoding or detect_encoding(data)
    if encoding is None:
        raise DataError(
            "unsupported_format",
            f"The file is not text, nor in a known format. Send {_FORMATS}. If it is text with "
            "control characters, set the parameter encoding.",
        )
    text = to_utf8(data, encoding)
    head = text[:4096]
    if _BEFORE_JSON.match(head):
        message = "The JSON has a comment or a code fence above it. Remove such lines."
        raise DataError("invalid_json", message)
    if _JSON.match(head) and head.strip():
        values = load_json_values(text, replace(limits, max_bytes=max(limits.max_bytes, len(text))))
        raw = read_json_value(values[0] if len(values) == 1 else values, limits)
    else:
        raw = read_delimited(text, options, limits)
    return _as_guessed(raw, encoding) if encoding in CODE_PAGES and not options.encoding else raw


def _as_guessed(raw: RawTable, encoding: str) -> RawTable:
    """Warn of the guess, and note it for the errors of names and labels that are not found."""
    columns = [replace(c, note=replace(c.note, guessed_encoding=encoding)) for c in raw.columns]
    notice = Notice(
        code="encoding_guessed", message=ColumnNote(guessed_encoding=encoding).encoding_hint.strip()
    )
    return replace(raw, columns=columns, warnings=[notice, *raw.warnings])

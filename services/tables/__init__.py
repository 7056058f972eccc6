"""Turn the bytes of a file into a table. Every failure is a `DataError`."""

from services.tables.json_text import load_json
from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table, table_from_json
from services.tables.storage import decode_table, encode_table
from services.tables.table import ColumnInfo, Table

__all__ = [
    "ColumnInfo",
    "LimitError",
    "ReadOptions",
    "Table",
    "TableLimits",
    "decode_table",
    "encode_table",
    "load_json",
    "read_table",
    "table_from_json",
]

"""Tell a file's format from its bytes, and read it."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from services.tables.json_text import load_json
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.table import Table
from shared_core.errors import DataError


def read_table(data: bytes, options: ReadOptions, limits: TableLimits) -> Table:
    """Return the table that the bytes hold, or raise `DataError`."""
    limits.check_bytes(len(data))
    if not data.strip():
        raise DataError("empty_file", "The file is empty.")
    if data.lstrip()[:1] in b"[{":
        return table_from_json(load_json(data, limits), limits)
    try:
        frame = csv.read_csv(pa.BufferReader(data)).to_pandas()
    except pa.ArrowException:
        raise DataError("damaged_file", "The file cannot be read as CSV.") from None
    limits.check_shape(*frame.shape)
    return Table(frame)


def table_from_json(value: Any, limits: TableLimits) -> Table:
    """Return the table in a list of records or an object of equal-length columns."""
    if isinstance(value, dict) and list(value) == ["data"]:
        value = value["data"]
    try:
        frame = pd.DataFrame(value)
    except (ValueError, TypeError):
        raise DataError("not_a_table", "Send a list of records or an object of columns.") from None
    limits.check_shape(*frame.shape)
    return Table(frame)

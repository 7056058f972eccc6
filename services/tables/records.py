"""Read a table from parsed JSON: a list of records, or an object of columns."""

from typing import Any

from services.tables.fhir import is_fhir, read_fhir
from services.tables.limits import TableLimits
from services.tables.raw import RawTable, column_of
from shared_core.base.errors import DataError, quoted

_SHAPES = (
    'Send a list of records, such as [{"id": 1, "week": 0, "score": 4.2}], or an object of '
    'equal-length columns, such as {"id": [1], "week": [0], "score": [4.2]}.'
)
# A record that leaves a key out still takes a cell, of at least this many bytes.
_BYTES_A_CELL = 4


def read_json_value(value: Any, limits: TableLimits) -> RawTable:
    value = _unwrapped(value)
    resources = value if isinstance(value, list) else [value]
    if resources and is_fhir(resources[0]):
        return read_fhir(resources, limits)
    if isinstance(value, list):
        return _from_records(value, limits)
    if isinstance(value, dict):
        return _from_columns(value, limits)
    raise DataError("not_a_table", f"The JSON is a single value, not a table. {_SHAPES}")


def _unwrapped(value: Any) -> Any:
    """Take the table out of {"data": ...}, unless `data` is a column like the others."""
    if not isinstance(value, dict) or "data" not in value or is_fhir(value):
        return value
    inner = value["data"]
    first = inner[0] if isinstance(inner, list) and inner else None
    names = value.get("columns")
    if isinstance(first, list) and isinstance(names, list):  # pandas' orient="split"
        if not all(isinstance(row, list) and len(row) == len(names) for row in inner):
            raise DataError("not_a_table", 'Each row of "data" needs a cell for each of "columns".')
        if len(set(map(str, names))) == len(names):
            return {str(name): [row[k] for row in inner] for k, name in enumerate(names)}
    if isinstance(first, dict) or inner == []:
        return inner
    if isinstance(inner, dict) and not all(isinstance(other, dict) for other in value.values()):
        return inner
    return inner if isinstance(inner, dict) and len(value) == 1 else value


def _from_records(records: list[Any], limits: TableLimits) -> RawTable:
    limits.check_shape(rows=len(records))
    names: dict[str, Any] = {}
    for place, record in enumerate(records):
        if not isinstance(record, dict):
            raise DataError("not_a_table", f"Item {place + 1} is not a record. {_SHAPES}")
        names.update(record)
        if len(names) > limits.max_columns:
            limits.check_shape(columns=len(names))
    limits.check_bytes(len(records) * len(names) * _BYTES_A_CELL)
    return RawTable([column_of(name, [record.get(name) for record in records]) for name in names])


def _from_columns(columns: dict[str, Any], limits: TableLimits) -> RawTable:
    limits.check_shape(columns=len(columns))
    values = list(columns.values())
    if values and all(isinstance(v, dict) and v.keys() == values[0].keys() for v in values):
        # What pandas writes by default: each column an object from row label to value.
        columns = {name: [cells[key] for key in values[0]] for name, cells in columns.items()}
    first = next(iter(columns), "")
    for name, cells in columns.items():
        if not isinstance(cells, list):
            raise DataError("not_a_table", f"{quoted(name)} is not a list of values. {_SHAPES}")
        if len(cells) != len(columns[first]):
            raise DataError(
                "unequal_columns",
                f"Column {quoted(name)} has {len(cells):,} values, but {quoted(first)} has "
                f"{len(columns[first]):,}. Write null for a missing value.",
            )
        limits.check_shape(rows=len(cells))
    if len(columns) == 1 and all(isinstance(cell, dict) for cell in columns[first]):
        return _from_records(columns[first], limits)
    return RawTable([column_of(name, cells) for name, cells in columns.items()])

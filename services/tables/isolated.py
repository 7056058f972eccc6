"""A script that runs a native reader in a process of its own, with capped memory and time.

A damaged file can crash those readers, and a small one can make them ask for all memory. The file
comes on standard input. The answer is a line of JSON, then the cells: a line of JSON for each
column, or an Arrow stream. It imports nothing of the project, so that it starts quickly.
"""

import contextlib
import datetime
import io
import json
import math
import os
import resource
import sys
from collections.abc import Callable, Iterable
from typing import Any

Request = dict[str, Any]
Answer = tuple[dict[str, Any], Iterable[Any]]

PROCESSOR_SECONDS = 120
MAX_LEVELS = 1000
_SPARE_BYTES, _BYTES_PER_BYTE = 2**28, 5


class Refusal(Exception):
    """Carries a reply in place of cells."""


def cap_memory(request: Request) -> None:
    """Allow the address space in use now, after the imports, and a multiple of the size limit."""
    with contextlib.suppress(OSError, ValueError), open("/proc/self/statm") as status:
        used = int(status.read().split()[0]) * resource.getpagesize()
        most = used + _SPARE_BYTES + _BYTES_PER_BYTE * request["max_bytes"]
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


def check_shape(request: Request, rows: int, columns: int, slack: int = 0) -> None:
    rows -= slack
    too_many = rows > request["max_rows"] or columns > request["max_columns"]
    if too_many or rows * columns > request["max_bytes"]:
        raise Refusal({"shape": [rows, columns]})


def check_text(request: Request, columns: Iterable[Iterable[Any]]) -> None:
    """Cells can share one long string in the file, but each has its own copy in the table."""
    size = sum(len(cell) for column in columns for cell in column if type(cell) is str)
    if size > request["max_bytes"]:
        raise MemoryError


def read_workbook(data: bytes, request: Request) -> Answer:
    import python_calamine as calamine

    cap_memory(request)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    names, wanted = book.sheet_names, request["sheet"]
    if wanted is None:
        shown = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        fits = shown if len(shown) < 2 else [name for name in shown if _has_table(book, name)]
        if len(fits) != 1:
            raise Refusal({"sheets": fits or names})
    else:
        fits = _named(names, wanted)
        if not fits:
            raise Refusal({"sheets": names})
    sheet = book.get_sheet_by_name(fits[0])
    check_shape(request, sheet.height, sheet.width, slack=1000)
    rows = sheet.to_python()
    top, left = sheet.start or (0, 0)
    # A label merged down over a subject's rows belongs to each of them.
    for (first, column), (last, last_column) in sheet.merged_cell_ranges or []:
        if column == last_column and first >= top and 0 <= column - left < sheet.width:
            for row in rows[first - top + 1 : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    check_text(request, rows)
    return {"sheet": fits[0], "sheets": names, "top": top, "left": left}, zip(*rows, strict=True)


def _named(names: list[str], wanted: str) -> list[str]:
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
        or [name for place, name in enumerate(names) if str(place + 1) == wanted]
    )


def _has_table(book: Any, name: str) -> bool:
    """Whether the sheet has rows of several numbers or dates, as notes and codebooks do not."""

    def is_value(cell: object) -> bool:
        return not isinstance(cell, str) or (cell.lstrip("-")[:1].isdigit() and len(cell) < 30)

    rows = book.get_sheet_by_name(name).to_python(nrows=200)
    return sum(sum(map(is_value, row)) > 1 for row in rows) > 1


def read_statistical(data: bytes, request: Request) -> Answer:
    import pyreadstat

    cap_memory(request)
    read = getattr(pyreadstat, f"read_{request['format']}")
    # pyreadstat converts only some formats of dates, and wraps durations at 24 hours.
    settings = {"output_format": "dict", "disable_datetime_conversion": True}
    if request["format"] != "por":
        settings["encoding"] = request["encoding"]
    _, meta = read(io.BytesIO(data), metadataonly=True, **settings)
    check_shape(request, meta.number_rows or 0, meta.number_columns)
    # Some files do not state their length, so read at most one row past the limit.
    most = min(request["max_rows"], request["max_bytes"] // max(meta.number_columns, 1)) + 1
    columns, meta = read(io.BytesIO(data), row_limit=meta.number_rows or most, **settings)
    cells = [c if isinstance(c, list) else c.tolist() for c in columns.values()]
    check_shape(request, len(cells[0]) if cells else 0, len(cells))
    check_text(request, cells)
    labels = [list(meta.variable_value_labels.get(name, {}).items()) for name in columns]
    formats = [meta.original_variable_types.get(name) for name in columns]
    reply = {"names": list(columns), "labels": labels, "formats": formats}
    return reply | {"variable_labels": list(map(meta.column_names_to_labels.get, columns))}, cells


def read_r(data: bytes, request: Request) -> Answer:
    """Read a data frame from the parser's tree, so that nothing else in the file is built."""
    from rdata.parser import parse_data

    cap_memory(request)
    is_workspace = data.startswith(b"RD")
    parsed = parse_data(data, extension=".rda" if is_workspace else ".rds")
    objects = _r_pairs(parsed.object) if is_workspace else {"": parsed.object}
    encoding = request["encoding"] or parsed.extra.encoding or "utf-8"

    def attribute(owner: Any, name: str) -> list[Any]:
        found = _r_pairs(owner.attributes).get(name)
        return [] if found is None else _r_cells(found, encoding) or []

    names = [name for name, each in objects.items() if "data.frame" in attribute(each, "class")]
    if not names:
        raise Refusal({"no_frame": True})
    fits = names if request["sheet"] is None else _named(names, request["sheet"])
    if len(fits) != 1:
        raise Refusal({"sheets": names})
    frame = objects[fits[0]]
    reply: dict[str, list[Any]] = {
        part: [] for part in ("names", "labels", "variable_labels", "formats", "levels")
    }
    pairs, columns, skipped = list(zip(attribute(frame, "names"), frame.value, strict=True)), [], []
    row_names = _r_pairs(frame.attributes).get("row.names")
    if row_names is not None and row_names.info.type.name == "STR":
        pairs.insert(0, ("", row_names))
    for name, column in pairs:
        classes, cells = attribute(column, "class"), _r_cells(column, encoding)
        if cells is None or math.prod(attribute(column, "dim")[1:]) != 1:
            skipped.append(name)
            continue
        levels = attribute(column, "levels") if "factor" in classes else None
        if levels is not None:
            cells = [None if code is None else levels[code - 1] for code in cells]
        elif "integer64" in classes:
            cells = [None if k == -(2**63) else k for k in column.value.view("int64").tolist()]
        elif "haven_labelled_spss" in classes:
            cells = _without_declared(
                cells, attribute(column, "na_values"), attribute(column, "na_range")
            )
        # haven keeps the value labels of SPSS and Stata as a named vector.
        labels = _r_pairs(column.attributes).get("labels")
        codes = [] if labels is None else _r_cells(labels, encoding) or []
        forms = [each for each in classes if each in ("Date", "POSIXct")]
        forms += attribute(column, "units") if "difftime" in classes else []
        reply["names"].append(name)
        reply["labels"].append(
            list(zip(codes, attribute(labels, "names"), strict=False)) if codes else []
        )
        reply["formats"].append(next(iter(forms), None))
        reply["levels"].append(levels)
        reply["variable_labels"].append(
            next((each for each in attribute(column, "label") if isinstance(each, str)), None)
        )
        columns.append(cells)
        check_shape(request, len(cells), len(columns))
    if len(set(map(len, columns))) > 1:
        raise ValueError("the columns differ in length")
    check_text(request, columns)
    return reply | {"skipped": skipped}, columns


def _without_declared(cells: list[Any], values: list[Any], ends: list[Any]) -> list[Any]:
    """Empty the cells that SPSS declares missing, by their values or by a range."""
    return [
        None if cell is None or cell in values or (ends and ends[0] <= cell <= ends[1]) else cell
        for cell in cells
    ]


def _r_pairs(node: Any) -> dict[str, Any]:
    """Return a pairlist, such as a workspace or an object's attributes, by its tags."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        tag = node.tag.referenced_object or node.tag
        pairs[tag.value.value.decode(errors="replace")], node = node.value
    return pairs


def _r_cells(vector: Any, encoding: str) -> list[Any] | None:
    """Return the cells of a vector of numbers, text or truths, with None for NA."""
    kind = vector.info.type.name
    if kind == "STR":
        # A string's flags may mark it as Latin-1 or as UTF-8.
        marked = {4: "cp1252", 8: "utf-8"}
        return [
            None
            if cell.value is None
            else cell.value.decode(marked.get(cell.info.gp & 12, encoding))
            for cell in vector.value
        ]
    cells: list[Any] | None = vector.value.tolist() if kind in ("LGL", "INT", "REAL") else None
    return cells


def read_parquet(data: bytes, request: Request) -> Answer:
    import pyarrow as pa
    from pyarrow import parquet

    cap_memory(request)
    file = parquet.ParquetFile(
        pa.BufferReader(data), pre_buffer=False, page_checksum_verification=True
    )
    meta = file.metadata
    check_shape(request, meta.num_rows, meta.num_columns)
    stated = sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups))
    if stated > request["max_bytes"]:
        raise MemoryError
    sink, rows = pa.BufferOutputStream(), 0
    kinds = [_plain_type(pa, field.type) for field in file.schema_arrow]
    schema = pa.schema(zip(file.schema_arrow.names, kinds, strict=True))
    seen: list[dict[str, None]] = [{} for _ in kinds]
    with pa.ipc.new_stream(sink, schema) as writer:
        for batch in file.iter_batches(batch_size=2**14, use_threads=False):
            for levels, array, kind in zip(seen, batch.columns, kinds, strict=True):
                if pa.types.is_dictionary(array.type) and len(array.dictionary) <= MAX_LEVELS:
                    levels.update(dict.fromkeys(_plain(pa, array.dictionary, kind).to_pylist()))
            arrays = [_plain(pa, *pair) for pair in zip(batch.columns, kinds, strict=True)]
            writer.write_batch(pa.record_batch(arrays, schema=schema))
            rows += batch.num_rows
            check_shape(request, rows, meta.num_columns)
            if sink.tell() > request["max_bytes"]:
                raise MemoryError
    if rows != meta.num_rows:
        raise ValueError("rows are missing")
    # pandas stores an index of evenly spaced labels as its ends alone.
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index["name"] is not None
    }
    labels = {name: list(found) for name, found in ranges.items() if len(found) == rows}
    factors = [
        _levels(file.schema_arrow, *pair) for pair in zip(file.schema_arrow, seen, strict=True)
    ]
    decimals = [pa.types.is_decimal(field.type) for field in file.schema_arrow]
    return {"index": labels, "levels": factors, "decimals": decimals}, [sink.getvalue()]


def _levels(schema: Any, field: Any, seen: dict[str, None]) -> list[str] | None:
    """Return a factor's levels in their order, an empty list if they have none, or else None."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    if not seen:
        # Arrow does not give back the order of categories that are numbers.
        own = (each for each in described if each.get("field_name") == field.name)
        return [] if any(each.get("pandas_type") == "categorical" for each in own) else None
    # Other writers list the levels in order of sight, and the order of rows must play no part.
    is_declared = field.type.ordered or described or b"r" in (schema.metadata or {})
    return [level for level in seen if level] if is_declared else sorted(filter(None, seen))


def _plain_type(pa: Any, kind: Any) -> Any:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return pa.timestamp("us", "UTC" if getattr(kind, "tz", None) else None)
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_floating(kind):
        return pa.float64()
    return kind if pa.types.is_boolean(kind) or pa.types.is_integer(kind) else pa.large_string()


def _plain(pa: Any, array: Any, kind: Any) -> Any:
    array.validate(full=True)
    if pa.types.is_float32(array.type):
        # By way of text, so that 0.1 stays 0.1 rather than 0.10000000149.
        array = array.cast(pa.string())
    try:
        return array.cast(kind, safe=kind == pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if cell is None else str(cell) for cell in array.to_pylist()], kind)


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        hours, seconds = divmod(abs(cell.total_seconds()), 3600)
        sign = "-" if cell.total_seconds() < 0 else ""
        return f"{sign}{hours:.0f}:{seconds // 60:02.0f}:{seconds % 60:09.6f}"
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)


READERS: dict[str, Callable[[bytes, Request], Answer]] = {
    "workbook": read_workbook,
    "parquet": read_parquet,
    "r": read_r,
} | dict.fromkeys(("sas7bdat", "xport", "sav", "por", "dta"), read_statistical)


def main() -> None:
    request = json.loads(sys.argv[1])
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core file would hold the data.
        resource.setrlimit(resource.RLIMIT_CPU, (PROCESSOR_SECONDS, PROCESSOR_SECONDS))
    # Native readers print their complaints, which must not mix with the answer.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    parts: list[Any]
    try:
        reply, cells = READERS[request["format"]](sys.stdin.buffer.read(), request)
        parts = [
            json.dumps(part, default=_as_text, separators=(",", ":")).encode() + b"\n"
            if isinstance(part, list | tuple)
            else part
            for part in cells
        ]
    except Refusal as refusal:
        reply, parts = {"refused": refusal.args[0]}, []
    except MemoryError:
        reply, parts = {"refused": {"memory": True}}, []
    except Exception as error:
        reply, parts = {"refused": {"error": f"{type(error).__name__}: {error}"}}, []
    output.writelines([json.dumps(reply, default=_as_text).encode() + b"\n", *parts])
    output.flush()
    os._exit(0)


if __name__ == "__main__":
    main()

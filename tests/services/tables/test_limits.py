import gzip
import io
import json
import pickle
import struct
import tracemalloc
import zipfile

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from services.tables.limits import LimitError

MEGABYTE = {"max_bytes": 2**20}


def excel(frame):
    buffer = io.BytesIO()
    frame.to_excel(buffer, index=False)
    return buffer.getvalue()


def stata(frame):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False)
    return buffer.getvalue()


WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "records": lambda frame: frame.to_json(orient="records"),
    "lines": lambda frame: frame.to_json(orient="records", lines=True),
    "columns": lambda frame: json.dumps(frame.to_dict("list")),
    "parquet": lambda frame: frame.to_parquet(),
    "excel": excel,
    "stata": stata,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_rows_and_columns_are_allowed_up_to_their_limits(kind, clean, read, refusal):
    data = WRITERS[kind](clean)
    assert read(data, {"max_rows": 144, "max_columns": 5}).frame.shape == (144, 5)
    for limit, most in (("max_rows", 143), ("max_columns", 4)):
        error = refusal(data, {limit: most})
        assert isinstance(error, LimitError)
        assert f"limit of {most} ({limit})" in error.message


def test_blank_lines_and_quoted_line_ends_are_not_rows(read):
    data = "a,b\r\n" + '"one\ntwo\nthree",1\r\n\r\n' * 100
    assert len(read(data, {"max_rows": 100}).frame) == 100


def padded_workbook(clean, size):
    buffer = io.BytesIO(excel(clean))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(size))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "limits", "name"),
    [
        (lambda _: gzip.compress(bytes(2**20)) * 500, MEGABYTE, "max_bytes"),
        (lambda _: gzip.compress(gzip.compress(bytes(2**20)) * 500), MEGABYTE, "max_bytes"),
        (lambda clean: padded_workbook(clean, 2**25), MEGABYTE, "max_bytes"),
        (lambda _: b"a,b\n" + b"1,2\n" * 2**23, {"max_rows": 1000}, "max_rows"),
        (lambda _: b"[" + b"{}," * 2**23 + b"{}]", {"max_rows": 1000}, "max_rows"),
        (lambda _: b"[" * 2**25, {}, "max_json_depth"),
        (lambda _: b"a," * 2**24, {}, "max_columns"),
        (lambda _: json.dumps([{k: 1} for k in range(4000)]).encode(), MEGABYTE, "max_bytes"),
    ],
)
def test_a_refusal_names_the_limit_and_takes_little_memory(make, limits, name, clean, refusal):
    data = make(clean)
    tracemalloc.start()
    try:
        error = refusal(data, limits)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(error, LimitError)
    assert name in error.message
    # Detecting the encoding takes a passing copy of the text.
    assert peak < 30 * 2**20 + len(data)
    assert pickle.loads(pickle.dumps(error)).message == error.message


def test_a_workbook_that_understates_its_size_is_refused(clean, refusal):
    honest = padded_workbook(clean, 2**25)
    lying = honest.replace(struct.pack("<I", 2**25), struct.pack("<I", 100))
    assert refusal(lying, MEGABYTE).code == "damaged_file"


@pytest.mark.parametrize("corner", ["XFD1048576", "CV400000"])
def test_one_far_cell_cannot_make_a_sheet_fill_memory(corner, refusal):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active[corner] = "id", 1
    book.save(buffer)
    assert isinstance(refusal(buffer.getvalue(), MEGABYTE), LimitError)


def test_parquet_that_repeats_a_long_string_is_refused(refusal):
    repeated = pa.DictionaryArray.from_arrays([0] * 100_000, ["x" * 100_000])
    buffer = io.BytesIO()
    parquet.write_table(pa.table({"a": repeated}), buffer, store_schema=False)
    assert "max_bytes" in refusal(buffer.getvalue(), MEGABYTE).message

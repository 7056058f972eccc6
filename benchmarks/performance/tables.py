"""How fast tables load, and how cheaply a file that unpacks past the limit is refused."""

import gzip
import io
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.pages import table
from benchmarks.timing import peak_megabytes, seconds, verdict
from services.tables import (
    LimitError,
    ReadOptions,
    Table,
    TableLimits,
    decode_table,
    encode_table,
    read_table,
)
from shared_core.data.build import build_curves
from shared_core.data.columns import Columns, Needs

ROWS = 1_000_000
COLUMNS = Columns(subject="patient", time="week", response="score")


def section() -> str:
    return "\n\n".join(
        [
            "## Reading tables",
            "A simulated CSV of a million rows, with a text subject, a text group, a whole-number "
            "time and a response that lacks 1% of its values. The baseline is "
            "`pyarrow.csv.read_csv`, told the dialect, to an Arrow table. curvecheck finds the "
            "dialect, checks the limits and the labels, and makes a DataFrame. Both are processor "
            "time on one thread.",
            _loading(),
            "The steps between a stored table and a test:",
            _steps(),
            "Files that unpack to 1,000 MB, against the default limit of 100 MB. Memory is the "
            "peak of a fresh process, above that of one which reads a two-line file.",
            _refusals(),
        ]
    )


def read(data: bytes) -> Table:
    return read_table(data, ReadOptions(), TableLimits())


def refuse(data: bytes) -> None:
    try:
        read(data)
    except LimitError:
        return
    raise AssertionError("the file was not refused")


def _trial(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    patient = np.arange(rows) // 10
    score = np.where(rng.random(rows) < 0.01, np.nan, rng.normal(50, 10, rows))
    return pd.DataFrame(
        {
            "patient": "P" + pd.Series(patient).astype(str),
            "arm": pd.Series(["control", "treated"]).take(patient % 2).array,
            "week": np.arange(rows) % 10,
            "score": score,
        }
    )


def _as_csv(frame: pd.DataFrame, quoting: str = "none") -> bytes:
    sink = io.BytesIO()
    csv.write_csv(pa.Table.from_pandas(frame), sink, csv.WriteOptions(quoting_style=quoting))
    return sink.getvalue()


def _loading() -> str:
    trial = _trial(ROWS)
    rounded = _as_csv(trial.round(2))
    files = {
        "Two decimals": (rounded, ",", "."),
        "Full precision, quoted text": (_as_csv(trial, "needed"), ",", "."),
        "Semicolons, decimal commas": (rounded.translate(bytes.maketrans(b",.", b";,")), ";", ","),
    }
    rows = []
    for name, (data, delimiter, decimal) in files.items():
        settings = (
            csv.ReadOptions(use_threads=False),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(decimal_point=decimal),
        )
        theirs = seconds(lambda d=data, s=settings: csv.read_csv(pa.BufferReader(d), *s), 3)
        ours = seconds(partial(read, data), 3)
        ratio = ours / theirs
        size = f"{len(data) / 2**20:.0f}"
        rows.append(
            [name, size, f"{theirs:.2f}", f"{ours:.2f}", f"{ratio:.1f}", verdict(ratio, at_most=3)]
        )
    return table(["File", "MB", "pyarrow (s)", "curvecheck (s)", "Ratio", "Target"], rows)


def _steps() -> str:
    rows = []
    for size in (1_000, 2 * ROWS):
        frame = _trial(size)
        steps: list[Callable[[], object]] = [
            partial(encode_table, frame),
            partial(decode_table, encode_table(frame)),
            partial(build_curves, frame, COLUMNS, Needs()),
        ]
        repeats = 20 if size < ROWS else 1
        rows.append([f"{size:,}", *(f"{1000 * seconds(step, repeats):,.1f}" for step in steps)])
    return table(["Rows", "Store (ms)", "Load (ms)", "Build the curves (ms)"], rows)


def _refusals() -> str:
    megabyte, workbook = b"1,2\n" * 2**18, io.BytesIO()
    with zipfile.ZipFile(workbook, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "")
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            for _ in range(1000):
                sheet.write(megabyte)
    files = {"gzip": gzip.compress(megabyte) * 1000, "Excel": workbook.getvalue()}
    start = "from benchmarks.performance.tables import *\nread(b'a,b\\n1,2')"
    resting, rows = peak_megabytes(start), []
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            path = Path(folder, name)
            path.write_bytes(data)
            peak = peak_megabytes(f"{start}\nrefuse(Path({str(path)!r}).read_bytes())")
            time = seconds(partial(refuse, data), 2)
            rows.append([name, f"{len(data) / 2**20:.1f}", f"{time:.3f}", f"{peak - resting:.0f}"])
    return table(["File", "MB as sent", "Refused in (s)", "Memory (MB)"], rows)

"""How fast tables load, and how cheaply a file that unpacks past the limit is refused."""

import gzip
import io
import tempfile
import time
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.pages import table
from benchmarks.timing import held, peak_megabytes, seconds
from services.tables.limits import LimitError, TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from services.tables.storage import decode_table, encode_table
from services.tables.table import Table
from shared_core.data.columns import Columns, Needs
from shared_core.tables import build, time_axis, values
from shared_core.tables.build import build_curves
from shared_core.tables.filling import fill_in

ROWS = 1_000_000
COLUMNS = Columns(subject="patient", time="week", response="score")
# Where building the curves calls on the data checks.
_CHECKS = {
    build: (
        *("with_orientation", "fill_in", "drop_imputed", "measured_rows", "check_measures"),
        *("check_derived", "without_copies", "check_repeats", "check_groups", "check_subjects"),
        *("check_values", "unwrapped"),
    ),
    values: ("without_labelled_gaps",),
    time_axis: ("check_times",),
}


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
            "[Data checks](../../../docs/input.md#data-checks), on a million rows. Loading "
            "is everything else from the file's bytes to the curves; the last column "
            "compares the checks with reading the CSV alone. Both come from the same runs.",
            _checks(),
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
        ratio = held(f"'{name}' over pyarrow", ours / theirs, at_most=3)
        size = f"{len(data) / 2**20:.0f}"
        rows.append([name, size, f"{theirs:.2f}", f"{ours:.2f}", ratio])
    return table(["File", "MB", "pyarrow (s)", "curvecheck (s)", "Ratio"], rows)


def _checks() -> str:
    trial = _trial(ROWS).round(2)
    third = trial[: ROWS // 3]
    tables = {
        "Clean": trial,
        "Two values of 999": trial.assign(score=trial["score"].mask(trial.index < 2, 999)),
        "Three measures pooled": pd.concat(
            [
                third.assign(test=name, score=third["score"] * (k + 1))
                for k, name in enumerate("abc")
            ]
        ),
    }
    rows = []
    for name, frame in tables.items():
        runs = [_timed_load(_as_csv(frame)) for _ in range(4)]
        reading, building, checks = np.min(runs, axis=0)
        share = held(
            f"the checks' share of '{name}'", checks / (reading + building), 3, at_most=0.2
        )
        times = [f"{1000 * each:,.0f}" for each in (reading + building, checks)]
        rows.append([name, *times, share, f"{checks / reading:.2f}"])
    return table(["Table", "Loading (ms)", "The checks (ms)", "Share", "Of reading"], rows)


def _timed_load(data: bytes) -> tuple[float, float, float]:
    """Return the seconds spent reading, building the curves, and checking the table."""
    spent = 0.0

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            nonlocal spent
            if function is fill_in:
                # Numbering the labels is loading's work, whoever asks for it first.
                for part in ("subject", "group"):
                    _ = arguments[0].column(getattr(arguments[1], part), f"columns.{part}").distinct
            started = time.process_time()
            found = function(*arguments)
            spent += time.process_time() - started
            return found

        return run

    started = time.process_time()
    frame = read(data).frame
    reading = time.process_time() - started
    with ExitStack() as stack:
        for module, names in _CHECKS.items():
            for name in names:
                stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        build_curves(
            frame, COLUMNS.trusted().model_copy(update={"group": "arm"}), Needs(group="required")
        )
    return reading, time.process_time() - started - reading - spent, spent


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
            taken = seconds(partial(refuse, data), 2)
            rows.append([name, f"{len(data) / 2**20:.1f}", f"{taken:.3f}", f"{peak - resting:.0f}"])
    return table(["File", "MB as sent", "Refused in (s)", "Memory (MB)"], rows)

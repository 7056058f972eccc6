"""Record the sections of the tree that this runs in: `record FOLDER JOBS SECTION...`.

The package is copied into older trees. So it imports itself relatively, and uses only the
documented library, `benchmarks.rates`, `benchmarks.real_data` and the tree's own sections.
"""

import importlib
import io
import json
import multiprocessing
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import curvecheck
from benchmarks import rates

from . import library, replay

Cells = dict[str, Any]
# `tables_look` draws its tables from one stream, and not as a cell's replicates.
TABLES = 30
_cells: Cells = {}


def record(section: str) -> Cells:
    """Return what each cell of a section gives, by the cell's label."""
    _cells.clear()
    if section in library.SECTIONS:
        return {label: _answer(call) for label, call in library.SECTIONS[section]()}
    module = importlib.import_module(f"benchmarks.validation.{section}")
    if hasattr(module, "studies"):
        module.studies = _short_studies
    if hasattr(module, "TABLES"):
        module.TABLES = TABLES
    with replay.watching() as results:
        module.section()
    return _cells | {"outside the cells": results}


def _answer(call: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {name: value for name, value in call().raw.items() if name != "provenance"}
    except curvecheck.DataError as error:
        return replay.refusal(error)


def _short_cell(label: str, replicates: int, prepare: Callable[[], Any]) -> np.ndarray:
    """Stand in for `rates.repeat`."""
    if label not in _cells:
        _cells[label] = replay.first_replicates(prepare())
    first = replay.as_matrix([each["values"] for each in _cells[label]])
    return first[np.arange(replicates) % len(first)]


@contextmanager
def _short_studies() -> Iterator[Callable[..., Any]]:
    """Stand in for `studies_service.studies`."""

    def run(file: str | None = None, **request: Any) -> Any:
        request["options"] = library.FEW_RESAMPLES | request.get("options", {})
        label = json.dumps([file, request], sort_keys=True)
        result, _cells[label] = replay.short_study(file, request | {"seed": 1})
        return result

    yield run


def _write(folder: Path, section: str) -> None:
    """Write the section's file, or none if it fails."""
    started = time.process_time()
    try:
        with redirect_stderr(io.StringIO()):
            cells = record(section)
    except Exception:
        print(f"  {section} failed:\n{traceback.format_exc()}", file=sys.stderr)
        return
    unfinished = folder / f"{section}.part"
    unfinished.write_text(json.dumps(cells), encoding="utf-8")
    unfinished.replace(folder / f"{section}.json")
    print(f"  {section}: {time.process_time() - started:.0f} s", file=sys.stderr)


def main(folder: str, jobs: str, *sections: str) -> None:
    rates.repeat = _short_cell
    with ProcessPoolExecutor(int(jobs), multiprocessing.get_context("fork")) as pool:
        list(pool.map(partial(_write, Path(folder)), sections))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""From a file, or any library's data frame, to the table that the tests take."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import ValidationError

from curvecheck.common import given
from curvecheck.keywords import File, Reading
from curvecheck.wording import as_data_errors
from services.job_requests import Source
from services.problems import Problem, ProblemError
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from shared_core.base.errors import DataError
from shared_core.data.text import cell_text
from shared_core.simulation.example import example_table
from shared_core.tables.notes import NO_NOTE, attach_notes, notes_of

MAX_LEVELS = 1000


def read(file: File, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Return a file's table: CSV, Excel, Parquet, SAS, SPSS, Stata, R, JSON or FHIR.

    Args:
        file: A path, or the file's bytes.
        **reading: `sheet`, `encoding`, `delimiter`, `decimal`, `header_row`, `missing` and
            `not_missing`, for what the file leaves open; and `keep`, for the columns to read.

    What the reader assumed or left out is issued as a `UserWarning`.

    Example:
        >>> trial = curvecheck.read("trial.csv", missing="score=999")
    """
    with as_data_errors():
        source = source_of(file, reading)
    for notice in source.warnings:
        warnings.warn(notice.message, stacklevel=2)
    return source.frame


def example(patients: int = 60, *, dropout: bool = False) -> pd.DataFrame:
    """Return a simulated trial: `patient`, `arm`, `week`, `sleep` and `score`.

    Args:
        patients: How many, in both arms together.
        dropout: Let patients leave early, most often after a low score.

    Example:
        >>> trial = curvecheck.example(120, dropout=True)
    """
    if patients < 2:
        raise DataError("invalid_request", "Two arms need at least 2 patients.", "patients")
    return example_table(patients, dropout=dropout)


def source_of(data: Any, reading: Mapping[str, Any]) -> Source:
    """Return the table in a file, a data frame, a mapping of columns or a list of records."""
    if isinstance(data, str | os.PathLike | bytes):
        content = data if isinstance(data, bytes) else read_file(Path(data))
        options, sha256 = read_options(reading), hashlib.sha256(content).hexdigest()
        table = read_table(content, options, _limits())
        return Source(table.frame, sha256, tuple(table.warnings), options.given())
    if reading:
        raise TypeError("reading= is for files, and this table has been read already.")
    return Source(_with_factors(_frame_of(data)), "")


def read_file(path: Path) -> bytes:
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise DataError("unreadable_file", f"Cannot read {path}: {error.strerror}.") from None


def read_options(reading: Mapping[str, Any]) -> ReadOptions:
    sheet = {"sheet": str(reading["sheet"])} if reading.get("sheet") is not None else {}
    try:
        return ReadOptions(**given(reading) | sheet)
    except ValidationError as error:
        raise ProblemError(Problem.of_validation(error)) from None


def _limits() -> TableLimits:
    """The service's settings are slow to load, so they are read only if they set a limit."""
    if not any(name.upper().startswith("CURVECHECK_MAX_") for name in os.environ):
        return TableLimits()
    from services.intake import table_limits
    from services.settings import load_settings

    return table_limits(load_settings())


def _frame_of(data: Any) -> pd.DataFrame:
    """Return a frame of our own, which later changes to the user's do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "__arrow_c_stream__"):
        table = pa.table(data)
        # Whole numbers with gaps would become floats, and long identifiers would then merge.
        frame: pd.DataFrame = table.to_pandas(date_as_object=False, integer_object_nulls=True)
        for field in () if table.schema.pandas_metadata else table.schema:
            # Such a dictionary is in order of sight, and the order of rows must play no part.
            if pa.types.is_dictionary(field.type) and not field.type.ordered:
                cells = frame[field.name].cat
                frame[field.name] = cells.reorder_categories(cells.categories.sort_values())
        return frame
    if isinstance(data, Mapping):
        # Series would be aligned by their indexes, where columns go by position.
        return pd.DataFrame({name: getattr(cells, "array", cells) for name, cells in data.items()})
    if isinstance(data, list | np.ndarray):
        return pd.DataFrame(data)
    way_out = "Collect it first." if hasattr(data, "collect") else "Give a data frame or a path."
    raise TypeError(f"A {type(data).__name__} is no table. {way_out}")


def _with_factors(frame: pd.DataFrame) -> pd.DataFrame:
    """Note each categorical's levels, which keeps it a factor even if they are numbers."""
    notes = notes_of(frame)
    for name, cells in frame.items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            used = cells.cat.remove_unused_categories().cat.categories
            if 0 < len(used) <= MAX_LEVELS:
                note = notes.get(str(name), NO_NOTE)
                notes[str(name)] = replace(note, levels=list(map(cell_text, used)))
    attach_notes(frame, notes)
    return frame

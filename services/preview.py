"""What a data set looks like. These functions may run in another process."""

import numpy as np
import pandas as pd

from services.column_guess import ColumnGuess, guess_columns
from services.problems import Problem
from services.reports.data_figure import data_figure
from services.store.records import StoredTable
from services.tables.storage import decode_table
from services.tables.table import ColumnInfo
from shared_core.base.errors import DataError
from shared_core.base.plots import Figure
from shared_core.base.schema import Notice, Output
from shared_core.data.columns import ACCEPTABLE, Columns, Needs
from shared_core.data.curves import Variables
from shared_core.data.text import cell_text
from shared_core.framework.results import Censored, Sample
from shared_core.tables.build import build_curves
from shared_core.tables.cells import as_labels
from shared_core.tables.lookup import Lookup
from shared_core.tables.selection import order_arms
from shared_core.tables.time_labels import UnsettledTimes
from shared_core.tables.visits import read_visit

FIRST_ROWS = 6
LONGEST_CELL = 100
MAX_VALUES = 1000
_ANY_CURVES = Needs(
    group="optional",
    cluster="optional",
    covariates="optional",
    families=True,
    censored=True,
    min_subjects=1,
    min_times=1,
)


class TablePreview(Output):
    """The start of a data set."""

    first_rows: list[list[str | None]]
    """Cells as text, in the order of the data set's `columns`. A missing one is null."""
    guess: ColumnGuess


class CurvesPreview(Output):
    """The curves that a choice of columns gives."""

    sample: Sample
    warnings: list[Notice]
    figure: Figure
    """Some of the curves, without their labels, and the mean of all."""
    variables: Variables
    groups: list[str]
    """The levels of the group, the reference first."""
    later_control: str | None
    """A later group that is named as the control. A test that imputes takes it as the reference."""
    time_range: tuple[float, float]
    refusal: Problem | None
    """What a job would be told, if the table is in doubt. The rest takes the table as it is."""


class Level(Output):
    value: str | None
    """Null for the empty cells."""
    rows: int


class ValuesPreview(Output):
    """The values of a column."""

    values: list[Level]
    """In the order of its levels, 1,000 at most."""
    more: int
    """How many others there are."""


class TimesPreview(Output):
    """The times of a table's visit labels."""

    time_values: dict[str, float | None]
    """What each label is read as or, if they are not `settled`, a proposal to edit."""
    settled: bool
    proposed: list[str] = []
    """The labels whose times are not settled."""
    unit: str | None = None
    """The unit in which the labels were counted."""


def preview_table(table: StoredTable) -> TablePreview:
    frame = decode_table(table.encoded)
    columns = [ColumnInfo(**column) for column in table.description["columns"]]
    rows = frame.head(FIRST_ROWS).itertuples(index=False, name=None)
    return TablePreview(
        first_rows=[[_shown(cell) for cell in row] for row in rows],
        guess=guess_columns(frame, columns),
    )


def preview_curves(table: StoredTable, columns: Columns) -> CurvesPreview:
    frame, refusal = decode_table(table.encoded), None
    try:
        curves = build_curves(frame, columns, _ANY_CURVES)
    except DataError as error:
        if error.code not in ACCEPTABLE:
            raise
        curves, refusal = (
            build_curves(frame, columns.trusted(), _ANY_CURVES),
            Problem.of_data(error),
        )
    sample = Sample(
        subjects=curves.n_subjects,
        observations=curves.n_rows,
        dropped_rows=curves.dropped_rows,
        design=curves.design,
        censored=Censored.of(curves),
    )
    return CurvesPreview(
        sample=sample,
        warnings=list(curves.warnings),
        figure=data_figure(curves),
        variables=curves.variables,
        groups=list(curves.group_labels),
        later_control=curves.later_control,
        time_range=(curves.grid[0], curves.grid[-1]),
        refusal=refusal,
    )


def preview_values(table: StoredTable, name: str) -> ValuesPreview:
    lookup = Lookup(decode_table(table.encoded))
    order_arms(lookup)
    codes, labels = as_labels(lookup.column(name, "column"))
    empty, *counts = np.bincount(codes + 1, minlength=len(labels) + 1).tolist()
    values = [Level(value=v, rows=n) for v, n in zip(labels[:MAX_VALUES], counts, strict=False)]
    return ValuesPreview(
        values=values + [Level(value=None, rows=empty)] * bool(empty),
        more=len(labels) - len(values),
    )


def preview_times(table: StoredTable, columns: Columns) -> TimesPreview:
    try:
        curves = build_curves(decode_table(table.encoded), columns.trusted(), _ANY_CURVES)
    except UnsettledTimes as error:
        timing, proposal = error.timing, error.proposal
        is_counted_off = any(proposal[label] != time for label, time in timing.times.items())
        return TimesPreview(
            time_values=proposal,
            settled=False,
            proposed=list(proposal if is_counted_off else timing.unsettled),
            unit=None if is_counted_off else timing.unit,
        )
    times = curves.variables.time_values or {}
    is_counted = any((visit := read_visit(label)) and visit.unit for label in times)
    unit = curves.variables.time_unit if is_counted else None
    return TimesPreview(time_values=times, settled=True, unit=unit)


def _shown(cell: object) -> str | None:
    if pd.isna([cell]).all():
        return None
    text = cell_text(cell)
    return text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 1] + "…"

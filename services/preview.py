"""What a data set looks like. These functions may run in another process."""

import pandas as pd

from services.column_guess import ColumnGuess, guess_columns
from services.reports.data_figure import data_figure
from services.store.records import StoredTable
from services.tables.storage import decode_table
from services.tables.table import ColumnInfo
from shared_core.base.plots import Figure
from shared_core.base.schema import Notice, Output
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Variables
from shared_core.data.text import cell_text
from shared_core.framework.results import Censored, Sample
from shared_core.tables.build import build_curves
from shared_core.tables.time_labels import UnsettledTimes

FIRST_ROWS = 6
LONGEST_CELL = 100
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


class TimesPreview(Output):
    """The times of a table's visit labels."""

    time_values: dict[str, float | None]
    """What each label is read as or, if they are not `settled`, a proposal to edit."""
    settled: bool


def preview_table(table: StoredTable) -> TablePreview:
    frame = decode_table(table.encoded)
    columns = [ColumnInfo(**column) for column in table.description["columns"]]
    rows = frame.head(FIRST_ROWS).itertuples(index=False, name=None)
    return TablePreview(
        first_rows=[[_shown(cell) for cell in row] for row in rows],
        guess=guess_columns(frame, columns),
    )


def preview_curves(table: StoredTable, columns: Columns) -> CurvesPreview:
    curves = build_curves(decode_table(table.encoded), columns.trusted(), _ANY_CURVES)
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
    )


def preview_times(table: StoredTable, columns: Columns) -> TimesPreview:
    try:
        curves = build_curves(decode_table(table.encoded), columns.trusted(), _ANY_CURVES)
    except UnsettledTimes as error:
        return TimesPreview(time_values=error.proposal, settled=False)
    return TimesPreview(time_values=curves.variables.time_values or {}, settled=True)


def _shown(cell: object) -> str | None:
    if pd.isna([cell]).all():
        return None
    text = cell_text(cell)
    return text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 1] + "…"

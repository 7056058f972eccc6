"""The outcomes of a screen: some of a table's rows each, or one of its columns each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Curves
from shared_core.studies.screen_schema import MAX_OUTCOMES, ScreenSettings
from shared_core.tables.build import build_curves, filter_table, read_curves
from shared_core.tables.cells import as_labels
from shared_core.tables.lookup import Lookup


@dataclass(frozen=True)
class Outcome:
    """`curves` builds what a single job would test, or raises its `DataError`."""

    label: str
    size: int
    """Roughly its number of values."""
    curves: Callable[[], Curves]


def find_outcomes(
    table: pd.DataFrame, asked: ScreenSettings, needs: Needs, terms: Sequence[str]
) -> tuple[list[Outcome], list[Notice]]:
    """Return the outcomes, with warnings about the way in which the table was split."""
    if asked.by is not None and asked.responses is None:
        return _levels(table, asked.columns, asked.by, needs, terms)
    if asked.responses is not None and asked.by is None:
        return _responses(table, asked.columns, asked.responses, needs, terms)
    raise DataError(
        "invalid_request",
        "Give either by, a column whose levels split the rows into outcomes, or responses, a list "
        "of columns.",
        "by",
    )


def _levels(
    table: pd.DataFrame, columns: Columns, by: str, needs: Needs, terms: Sequence[str]
) -> tuple[list[Outcome], list[Notice]]:
    if columns.response is None and not (columns.wide or columns.transposed):
        message = "With by, columns.response must name the column that holds the values."
        raise DataError("invalid_request", message, "columns.response")
    by = _splitting_column(Lookup(table), columns, by)
    selection = filter_table(table, columns, needs, terms, by)
    lookup = selection.lookup
    notices: list[Notice] = []
    column = replace(lookup.column(by, "by"), warnings=notices)
    codes, labels = as_labels(column)
    if not 0 < len(labels) <= MAX_OUTCOMES:
        raise column.error(
            "too_many_outcomes" if labels else "no_rows",
            f"has {len(labels):,} levels, and a screen takes from 1 to {MAX_OUTCOMES:,}. Name the "
            "column that says what was measured, and keep some of its levels with columns.where.",
        )
    if (blank := codes < 0).any():
        column.warn(
            "rows_dropped",
            f"is empty in {blank.sum():,} rows, first in row "
            f"{column.row_number(int(blank.argmax()))}. They belong to no outcome and were left "
            "out.",
        )

    def curves(places: Indices) -> Curves:
        return read_curves(replace(selection, lookup=lookup.part(places)), needs)

    ends = np.cumsum(np.bincount(codes + 1))[:-1]
    parts = np.split(np.argsort(codes, kind="stable"), ends)[1:]
    outcomes = [
        Outcome(label, len(places), partial(curves, places))
        for label, places in zip(labels, parts, strict=True)
    ]
    return outcomes, notices


def _splitting_column(lookup: Lookup, columns: Columns, by: str) -> str:
    """Refuse a column that has another part. A subject's labels must never reach a result."""
    column = lookup.column(by, "by")
    for part in ("subject", "time", "response", "group", "cluster"):
        name = getattr(columns, part)
        if name and lookup.find(name, f"columns.{part}") == column.name:
            raise column.error(
                "column_reused",
                f"is both by and columns.{part}. As by, name the column that says what was "
                "measured.",
            )
    return column.name


def _responses(
    table: pd.DataFrame, columns: Columns, names: Sequence[str], needs: Needs, terms: Sequence[str]
) -> tuple[list[Outcome], list[Notice]]:
    lookup = Lookup(table)
    outcomes: dict[str, Outcome] = {}
    # Only in these layouts can a name that is no column have values.
    unknown = lookup.n_rows if columns.wide or columns.transposed else 0
    for name in names:
        found = lookup.find(name, "responses")
        if (found or name) in outcomes:
            message = f"responses names {quoted(found or name)} twice. Give each column once."
            raise DataError("invalid_request", message, "responses")
        size = lookup.column(found, "responses").cells.count() if found else unknown
        own = columns.model_copy(update={"response": name})
        build = partial(build_curves, table, own, needs, terms)
        outcomes[found or name] = Outcome(name, int(size), build)
    notices = []
    if columns.response and (lookup.find(columns.response) or columns.response) not in outcomes:
        message = (
            f"columns.response, {quoted(columns.response)}, was not tested, because responses "
            "takes its place. Add it to that list, or leave it out."
        )
        notices.append(Notice(code="setting_unmatched", message=message))
    return list(outcomes.values()), notices

"""The outcomes of a screen: some of a table's rows each, or one of its columns each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices
from shared_core.base.errors import DataError, quoted, suggestion
from shared_core.base.schema import Notice
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Curves
from shared_core.studies.screen_schema import MAX_OUTCOMES, ScreenSettings
from shared_core.tables.build import curves_of, filter_table, read_curves
from shared_core.tables.cells import as_labels
from shared_core.tables.doubts import complete_fixes
from shared_core.tables.lookup import Lookup
from shared_core.tables.wide import Stems


@dataclass(frozen=True)
class Outcome:
    """`curves` builds what a single job would test, or raises its `DataError`."""

    label: str
    size: int
    """Roughly its number of values."""
    curves: Callable[[], Curves]
    complete: Callable[[DataError], None] = lambda error: None
    """Tries out that error's fixes, as a single job does. It costs a build for each."""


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
    whole = Lookup(table)
    by = _splitting_column(whole, columns, by)
    selection = filter_table(whole.part(), columns, needs, terms, by)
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

    def complete(places: Indices, error: DataError) -> None:
        own = whole.part(places if column.rows is None else column.rows[places])
        _complete(own, columns, needs, terms, error)

    ends = np.cumsum(np.bincount(codes + 1))[:-1]
    parts = np.split(np.argsort(codes, kind="stable"), ends)[1:]
    outcomes = [
        Outcome(label, len(places), partial(curves, places), partial(complete, places))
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
    attempt = partial(curves_of, lookup, needs, terms)
    # Only in these layouts can a name that is no column have values. Alone, it may be a new name.
    has_stems = columns.wide or columns.transposed
    unknown = lookup.n_rows if has_stems else 0
    stems = Stems(lookup.names if columns.wide else [], columns.time_unit)
    for name in names:
        found = lookup.find(name, "responses")
        if (found or name) in outcomes:
            message = f"responses names {quoted(found or name)} twice. Give each column once."
            raise DataError("invalid_request", message, "responses")
        own = columns.model_copy(update={"response": name})
        complete = partial(_complete, lookup, own, needs, terms)
        if found or not has_stems or len(names) == 1 or name in stems:
            size = lookup.column(found, "responses").cells.count() if found else unknown
            outcomes[found or name] = Outcome(name, int(size), partial(attempt, own), complete)
        else:
            outcomes[name] = Outcome(name, 0, partial(_absent, name, stems.names))
    notices = []
    if columns.response and (lookup.find(columns.response) or columns.response) not in outcomes:
        message = (
            f"columns.response, {quoted(columns.response)}, was not tested, because responses "
            "takes its place. Add it to that list, or leave it out."
        )
        notices.append(Notice(code="setting_unmatched", message=message))
    return list(outcomes.values()), notices


def _absent(name: str, known: Sequence[str]) -> Curves:
    message = f"The table has no measure {quoted(name)}. {suggestion(name, known)}"
    raise DataError("missing_column", message, "columns.response")


def _complete(
    lookup: Lookup, columns: Columns, needs: Needs, terms: Sequence[str], error: DataError
) -> None:
    complete_fixes(error, columns, partial(curves_of, lookup, needs, terms), lookup.n_rows)

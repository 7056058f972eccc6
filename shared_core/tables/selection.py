"""The request's choice of rows and of the order of levels, before any column is read as numbers."""

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.data.columns import Cell, Columns
from shared_core.data.text import cell_text
from shared_core.tables.cells import Column
from shared_core.tables.lookup import Lookup
from shared_core.tables.time_labels import FIELD, given_times

WHERE = "columns.where"


def apply_settings(lookup: Lookup, columns: Columns) -> list[str]:
    """Apply `where`, `levels` and the nulls of `time_values`. Return the labels left out."""
    for name, levels in (columns.levels or {}).items():
        # A transposed table's group is no column: it is made from the headings.
        if not columns.transposed:
            column = lookup.column(name, "columns.levels")
            lookup.set_levels(column.name, list(map(cell_text, levels)))
    keep = np.ones(lookup.n_rows, bool)
    for name, wanted in (columns.where or {}).items():
        keep &= _matching(lookup.column(name, WHERE), as_list(wanted))
    if columns.where and not keep.any():
        message = f"No row meets all the conditions on {listed(columns.where)}. Loosen one of them."
        raise DataError("no_rows", message, WHERE)
    time = lookup.optional(columns.time, "columns.time") if columns.time_values else None
    left_out = []
    if time and (columns.transposed or not columns.wide):
        given = given_times(time, columns)
        if not given:
            time.warn(
                "setting_unmatched", f"has none of the labels in {FIELD}. Check their spelling."
            )
        places = [place for place, value in given.items() if value is None]
        keep &= ~np.isin(time.distinct[0], places)
        shown = time.index().shown
        left_out = [shown[place] for place in places]
    lookup.keep(keep)
    return left_out


def as_list(wanted: Cell | list[Cell | None] | None) -> list[Cell | None]:
    return wanted if isinstance(wanted, list) else [wanted]


def _matching(column: Column, wanted: list[Cell | None]) -> Mask:
    index = column.index()
    found = [[-1] if value in (None, "") else index.find(value) for value in wanted]
    marked = np.isin(column.distinct[0], [place for places in found for place in places])
    absent = [value for value, places in zip(wanted, found, strict=True) if not places]
    if not marked.any():
        value = cell_text(absent[0]) if absent else ""
        raise DataError(
            "no_rows",
            f"Column {quoted(column.name)} has no cell {quoted(value)}. "
            f"{suggestion(value, index.shown[:1000])}{column.note.encoding_hint}",
            WHERE,
        )
    if absent:
        # The values could be subjects' labels, so they are given by their places.
        places = ", ".join(str(wanted.index(value) + 1) for value in absent[:6])
        column.warn(
            "setting_unmatched",
            f"has no cell for {len(absent):,} of its values in {WHERE} (number {places} of the "
            "list). Check their spelling.",
        )
    return marked

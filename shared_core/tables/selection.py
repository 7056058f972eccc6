"""The request's choice of rows and of the order of levels, before any column is read as numbers."""

import numpy as np
import pandas as pd

from shared_core.base.arrays import Mask
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.data.columns import Cell, Columns
from shared_core.data.text import cell_text, text_array
from shared_core.tables.cells import Column, parse_cells
from shared_core.tables.keys import combined
from shared_core.tables.lookup import Lookup
from shared_core.tables.numbers import parse_numbers
from shared_core.tables.standards import ARM_NUMBER
from shared_core.tables.time_labels import FIELD, given_times

WHERE = "columns.where"


def apply_recode(lookup: Lookup, columns: Columns) -> None:
    for name, changes in (columns.recode or {}).items():
        column = lookup.column(name, "columns.recode")
        if column.is_numeric and all(new is None for new in changes.values()):
            coded = [code for code, label in column.note.labels.items() if label in changes]
            codes = parse_numbers(text_array([*changes, *coded]), ".")
            if str(column.cells.dtype).lower() == "float32":
                codes = codes.astype(np.float32)
            cells = column.cells.mask(column.cells.isin(codes))
        else:
            index = column.index()
            shown = index.shown if column.note.value_labels else index.cells
            labels = np.array([*shown, None], object)
            for old, new in changes.items():
                labels[index.find(old)] = None if new is None else cell_text(new)
            cells = pd.Series(labels[column.distinct[0]], dtype="str")
            if column.categories is not None:
                renamed = dict(zip(index.cells, labels, strict=False))
                order = filter(None, map(renamed.get, column.categories))
                cells = cells.astype(pd.CategoricalDtype(list(dict.fromkeys(order))))
        lookup.replace_cells(column.name, cells)


def apply_settings(lookup: Lookup, columns: Columns) -> list[str]:
    """Order the levels, and choose the rows. Return the time's labels that were left out."""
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
            unmatched = f"has none of the labels in {FIELD}. Check their spelling"
            # One stray label may be absent, but without a whole schedule the times would be others.
            if sum(at is not None for at in (columns.time_values or {}).values()) > 1:
                raise time.error("setting_unmatched", f"{unmatched}, or leave that field out.")
            time.warn("setting_unmatched", f"{unmatched}.")
        places = [place for place, value in given.items() if value is None]
        keep &= ~np.isin(time.distinct[0], places)
        shown = time.index().shown
        left_out = [shown[place] for place in places]
    lookup.keep(keep)
    for name in columns.per_subject:
        _one_value_each(lookup, columns, lookup.column(name, "columns.per_subject"))
    order_arms(lookup)
    return left_out


def order_arms(lookup: Lookup) -> None:
    for numbers in lookup.checked(ARM_NUMBER):
        _order_by_numbers(lookup, numbers)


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


def _one_value_each(lookup: Lookup, columns: Columns, column: Column) -> None:
    """Give a subject's rows its commonest value or, of several, the one that it has first."""
    parts = ("subject", "subject_within", "cluster")
    labels = [lookup.optional(getattr(columns, part), f"columns.{part}") for part in parts]
    if labels[0] is None or not lookup.n_rows:
        return
    owner = combined([each.codes for each in labels if each and each.name != column.name])
    pair = combined([owner, column.codes])
    count = np.where(column.blank, 0, np.bincount(pair)[pair])
    order = np.lexsort((-count, owner))
    best = order[np.diff(owner[order], prepend=-1) != 0][owner]
    sources = np.where(column.blank | labels[0].blank, np.arange(lookup.n_rows), best)
    lookup.replace_cells(column.name, column.cells.take(sources))


def _order_by_numbers(lookup: Lookup, numbers: Column) -> None:
    """ADaM orders the arms of `TRTP` by `TRTPN`."""
    arms = lookup.optional(numbers.name[:-1], "columns.group")
    if arms is None or arms.is_numeric or arms.note.levels is not None or arms.categories:
        return
    codes, labels = arms.distinct
    places = pd.Series(parse_cells(numbers)[0]).groupby(codes).min().drop(-1, errors="ignore")
    if places.notna().all() and places.nunique() > 1:
        order = sorted(places.index, key=lambda code: (places[code], labels[code].as_py()))
        lookup.set_levels(arms.name, [labels[code].as_py() for code in order])

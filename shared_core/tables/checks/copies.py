"""Whole rows that are repeated, as when a table is pasted twice."""

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask
from shared_core.tables.keys import any_codes, combined, turns
from shared_core.tables.layouts import ROW_NUMBER
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows

# Replicates do not agree by chance on this many different values.
_MANY_VALUES = 8


def without_copies(lookup: Lookup, rows: Rows) -> Rows:
    """Leave out the rows that are certainly copies, and doubt a block that seems pasted."""
    measured, repeats = rows.measured, rows.repeats
    if not repeats:
        return rows
    alike = measured[
        _repeated_at(rows.response[measured], rows.time[measured], rows.owner[measured])
    ]
    if not len(alike):
        return rows
    codes = (pd.factorize(values[alike])[0] for values in (rows.time, rows.response))
    equal = combined([rows.curve[alike], *codes])
    is_extra = pd.Series(equal).duplicated().to_numpy()
    is_varied = len(np.unique(rows.response[alike[is_extra]])) >= _MANY_VALUES
    all_agree = is_extra.sum() == repeats
    if not (all_agree or len(alike) == len(measured) or _has_run(rows, alike[is_extra])):
        return rows
    places, kind = _whole_rows(lookup, rows)
    turn = turns(kind)
    is_copy = np.zeros(lookup.n_rows, bool)
    is_copy[places[turn > 0]] = True
    copied = int(is_copy[rows.table_rows(measured)].sum())
    if not copied:
        if not (all_agree and is_varied):
            return rows
        return _without_joined(lookup, rows)
    counts = np.bincount(kind)
    times = int(np.gcd.reduce(counts)) if len(places) == lookup.n_rows else 1
    second = int(np.argmax(turn > 0))
    first = int(np.argmax(kind == kind[second]))
    example = (
        f"row {lookup.row_number(places[second])} equals row {lookup.row_number(places[first])}"
    )
    keep = None
    if copied == repeats and is_varied:
        keep = ~is_copy
    elif times > 1:
        keep = turn < counts[kind] // times
    elif not (all_agree or _has_run(rows, alike[is_extra])):
        return rows
    if keep is not None:
        lookup.warn(
            "duplicate_rows",
            f"Whole rows are repeated: {example}. The copies were left out ({np.sum(~keep):,} in "
            "all). If they are replicates, add a column that numbers them.",
        )
        return rows.only(keep)
    message = (
        f"Whole rows are repeated ({is_copy.sum():,} in all): {example}. Each of them counts. "
        "Remove the copies, unless they are replicates that happen to agree."
    )
    if _has_run(rows, alike[is_extra]):
        lookup.doubt("duplicate_rows", message, "data")
    else:
        lookup.warn("duplicate_rows", message)
    return rows


def _without_joined(lookup: Lookup, rows: Rows) -> Rows:
    """Leave out the rows that repeat another in all that the test reads, as after a join."""
    read = [
        rows.response,
        rows.censoring,
        rows.exposure,
        *(c.values for c in rows.covariates.values()),
    ]
    codes = [pd.factorize(values[rows.measured])[0] for values in read if values is not None]
    is_extra = turns(combined([rows.visit, *codes])) > 0
    table_rows, keep = rows.table_rows(rows.measured), np.ones(lookup.n_rows, bool)
    keep[table_rows[is_extra]] = False
    keep[table_rows[~is_extra]] = True
    if keep.all():
        return rows
    lookup.warn(
        "duplicate_rows",
        f"{np.sum(~keep):,} rows repeat an earlier row's subject, time and value, first in row "
        f"{lookup.row_number(int(keep.argmin()))}, as after a join. They were left out.",
    )
    return rows.only(keep)


def _repeated_at(*columns: np.ndarray) -> Mask:
    """Mark the rows that may equal another in all the columns. A hash is quicker than pairs."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = pd.util.hash_array(hashes ^ (column + 0).view(np.uint64))
    ordered = np.sort(hashes)
    return pd.Series(hashes).isin(ordered[1:][np.diff(ordered) == 0]).to_numpy()


def _has_run(rows: Rows, extra: Indices) -> bool:
    """Whether many different values in successive rows all repeat others, as in a pasted block."""
    run = np.cumsum(np.diff(extra, prepend=-2) != 1)
    values = combined([run, pd.factorize(rows.response[extra])[0]])
    return bool(
        np.bincount(run[np.unique(values, return_index=True)[1]], minlength=1).max()
        >= 2 * _MANY_VALUES
    )


def _whole_rows(lookup: Lookup, rows: Rows) -> tuple[Indices, Indices]:
    """Return the rows that equal another in every column, and a number for each such set."""
    places, kind = np.arange(lookup.n_rows), np.zeros(lookup.n_rows, np.intp)
    # R's row names count on through a pasted block.
    skipped = [] if rows.variables.subject == ROW_NUMBER else [ROW_NUMBER]
    for column in lookup.others(skipped):
        kind = combined([kind, any_codes(column.cells.take(places))])
        shared = np.bincount(kind)[kind] > 1
        places, kind = places[shared], kind[shared]
        if not len(places):
            break
    return places, combined([kind])

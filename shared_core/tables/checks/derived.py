"""ADaM's rows that were not observed: `DTYPE` says how each was derived."""

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.base.errors import fix, listed, quoted
from shared_core.data.columns import Columns
from shared_core.tables.cells import Column
from shared_core.tables.doubts import Fix, as_setting
from shared_core.tables.lookup import Lookup
from shared_core.tables.rows import Rows
from shared_core.tables.selection import WHERE

_IMPUTED = "(?i)^(?:LOCF|WOCF|BOCF|BLOCF)$"
_SUMMARY = "(?i)^(?:AVERAGE|MEAN|MEDIAN|MAXIMUM|MINIMUM)$"
# Substitutes for a limit are read as bounds.
_OBSERVED = r"(?i)^(?:HALFLLOQ|LLOQ|ULOQ|NA|\.)$"


def drop_imputed(lookup: Lookup, columns: Columns) -> None:
    """Leave out the rows that fill a missed visit, unless the request says which kinds it wants."""
    column = _unasked(lookup, columns)
    if column is None or not (imputed := column.holding(_IMPUTED)).any():
        return
    kinds, setting = listed(_kinds(column, imputed)), {column.name: _kinds(column)}
    if imputed.all():
        message = f"marks every row as one that fills a missed visit ({kinds})."
        column.doubt("derived_rows", message, fix("Analyse the imputed rows", where=setting))
        return
    column.warn(
        "imputed_rows",
        f"marks {imputed.sum():,} rows that fill a missed visit ({kinds}). They were left out. To "
        f"analyse them as if observed, add {as_setting(setting)} to columns.where.",
    )
    lookup.keep(~imputed)


def check_derived(lookup: Lookup, columns: Columns, measured: Mask) -> None:
    """Doubt the derivations that we do not know."""
    if column := _unasked(lookup, columns):
        known = column.blank | column.holding(f"{_IMPUTED}|{_SUMMARY}|{_OBSERVED}")
        if (other := measured & ~known).any():
            _doubt(column, other, "that are derived, and may be no observations")


def check_summaries(lookup: Lookup, rows: Rows) -> bool:
    """Doubt a summary of a visit that stands beside the rows it sums up. Tell if there is one."""
    for column in lookup.checked("dtype", WHERE):
        table_rows = rows.table_rows(rows.measured)
        is_summary = column.holding(_SUMMARY)
        _, visit, sizes = np.unique(rows.visit, return_inverse=True, return_counts=True)
        beside = table_rows[is_summary[table_rows] & (sizes[visit] > 1)]
        if len(beside):
            fixes = []
            for kind in _kinds(column, is_summary):
                own = column.holding(f"(?i)^{kind}$")[table_rows]
                if (np.bincount(visit, own) == 1).all():
                    fixes.append(fix(f"Keep only {quoted(kind)}", where={column.name: kind}))
            _doubt(column, is_summary, "that sum up a visit, beside its other rows", *fixes)
            return True
    return False


def _doubt(column: Column, marked: Mask, which: str, *fixes: Fix) -> None:
    kinds, others = listed(_kinds(column, marked)), ~marked & ~column.holding(_IMPUTED)
    gone = set(_kinds(column, marked))
    setting = {column.name: [k for k in _kinds(column, others) if k not in gone] or [None]}
    column.doubt(
        "derived_rows",
        f"marks rows {which}: {column.first_of(marked)}. To leave them out, add "
        f"{as_setting(setting)} to {WHERE}.",
        *fixes,
        fix(f"Leave out the rows derived as {kinds}", where=setting),
    )


def _unasked(lookup: Lookup, columns: Columns) -> Column | None:
    """Return the column `DTYPE`, unless the request names it."""
    for column in lookup.checked("dtype", WHERE):
        asked = [*(columns.where or {}), *columns.covariates, columns.group or ""]
        if column.name not in map(lookup.find, asked):
            return column
    return None


def _kinds(column: Column, marked: Mask | None = None) -> list[str | None]:
    codes, labels = column.distinct
    found = np.unique(codes if marked is None else codes[marked])[:50]
    return [None if code < 0 else labels[code].as_py() for code in found]

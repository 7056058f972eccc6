"""Turn a table and the parts of its columns into validated curves."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import assemble_curves
from shared_core.data.checks import check_curves
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Covariate, Curves
from shared_core.tables.checks.copies import look_at_copies
from shared_core.tables.checks.first import look_at_rows
from shared_core.tables.checks.repeats import look_at_repeats
from shared_core.tables.lookup import Lookup
from shared_core.tables.outcomes import check_family, outcome_notices
from shared_core.tables.rows import Rows, read_rows
from shared_core.tables.selection import apply_settings
from shared_core.tables.transposed import with_layout
from shared_core.tables.wide import find_series, wide_hint

WARNINGS_OF_A_KIND = 3


@dataclass(frozen=True)
class Selection:
    """The rows that a request keeps, filled in but not yet read as numbers."""

    lookup: Lookup
    columns: Columns
    term_texts: list[str]
    left_out: list[str]


def build_curves(
    table: pd.DataFrame, columns: Columns, needs: Needs, extra_terms: Sequence[str] = ()
) -> Curves:
    """Return the table's curves, or raise `DataError` if a test with these needs cannot use them.

    Incomplete rows go, and `dropped_rows` says how many. `extra_terms` are terms that the
    options name; their columns are loaded like the covariates. The warnings hold what the look
    at the table found: see `shared_core.tables.checks`.
    """
    return read_curves(filter_table(table, columns, needs, extra_terms), needs)


def filter_table(
    table: pd.DataFrame,
    columns: Columns,
    needs: Needs,
    extra_terms: Sequence[str] = (),
    by: str | None = None,
) -> Selection:
    """Take the first step of `build_curves`. The column `by` is filled in as a filter's is."""
    _check_parts(columns, needs)
    check_family(columns, needs)
    lookup, term_texts = Lookup(table), [*columns.covariates, *extra_terms]
    columns = with_layout(lookup, columns)
    # A test that can use gaps in its covariates completes them in its own way.
    look_at_rows(lookup, columns, [] if needs.covariate_gaps else term_texts, by)
    return Selection(lookup, columns, term_texts, apply_settings(lookup, columns))


def read_curves(selection: Selection, needs: Needs) -> Curves:
    """Take the second step of `build_curves`, which uses the selection up."""
    lookup, columns = selection.lookup, selection.columns
    term_texts, left_out = selection.term_texts, selection.left_out
    earlier = list(lookup.warnings)
    rows = read_rows(lookup, columns, term_texts, left_out)
    curves, measured = _assembled(rows, needs)
    if repeats := len(curves.repeats_a_time):
        keep, notices = look_at_copies(lookup, rows, measured, repeats)
        if keep is not None:
            lookup.keep(keep)
            lookup.warnings[:] = earlier
            rows = read_rows(lookup, columns, term_texts, left_out)
            curves, measured = _assembled(rows, needs)
        lookup.warnings += notices
    lookup.warnings += look_at_repeats(lookup, rows, measured, curves, needs)
    if not needs.replicates and len(curves.repeats_a_time):
        _refuse_replicates(lookup, rows, measured)

    total = int(rows.expected.sum())
    dropped, lent = total - curves.n_rows, ""
    gaps = _gaps(rows, needs) if dropped else {}
    if dropped and curves.covariate_rows and rows.expected.all():
        # Those rows lack the response, yet serve to complete the covariates.
        count, response = len(curves.covariate_rows.time), rows.variables.response
        dropped -= count
        gaps[response] -= count
        lent = f"Another {count:,} lack {quoted(response)}, and gave only their covariates. "
    warnings = [*dict.fromkeys(lookup.warnings), *_dropped_notice(dropped, total, gaps, lent)]
    curves = replace(
        curves,
        terms=rows.terms[: len(columns.covariates)],
        extra_terms=rows.terms[len(columns.covariates) :],
        variables=rows.variables,
        dropped_rows=dropped,
        warnings=_first_of_each(warnings),
    )
    if curves.n_rows == curves.n_curves and rows.row_of is None:
        _refuse_wide_as_long(curves, lookup.names)
    try:
        check_curves(curves, needs)
    except DataError as error:
        if 2 * dropped < total:
            raise
        cause = f"{dropped:,} of {total:,} rows lack a needed value{_count_gaps(gaps)}"
        message = f"{cause}: fill in those cells. Of the rest: {error.message}"
        raise DataError(error.code, message, error.field) from None
    return replace(curves, warnings=(*curves.warnings, *outcome_notices(curves)))


def _assembled(rows: Rows, needs: Needs) -> tuple[Curves, Indices]:
    """Return the curves of the usable rows, and the places of those that have a response."""
    usable = _usable(rows, needs)
    measured = np.flatnonzero(usable & ~np.isnan(rows.response))
    if not len(measured):
        gaps = _count_gaps(_gaps(rows, needs))
        message = f"No row has a value in every column that the test needs{gaps}."
        raise DataError("no_rows", message, "columns")
    kept = np.flatnonzero(usable)
    group, group_labels = None, rows.group_labels
    if rows.group is not None:
        group, group_labels = _levels_in_use(rows.group, group_labels, kept)
    curves = assemble_curves(
        rows.subject[kept],
        rows.time[kept],
        _transformed(rows, kept),
        exposure=None if rows.exposure is None else rows.exposure[kept],
        cluster=None if rows.cluster is None else rows.cluster[kept],
        group=group,
        group_labels=group_labels,
        covariates={name: _kept(covariate, kept) for name, covariate in rows.covariates.items()},
    )
    return curves, measured


def _check_parts(columns: Columns, needs: Needs) -> None:
    for part in ("group", "cluster", "covariates"):
        given, use = bool(getattr(columns, part)), getattr(needs, part)
        if use == "required" and not given:
            raise DataError("column_needed", f"This test needs columns.{part}.", f"columns.{part}")
        if use == "unused" and given:
            raise DataError(
                "column_unused",
                f"This test does not use columns.{part}. Leave it out, or choose another test.",
                f"columns.{part}",
            )


def _gaps(rows: Rows, needs: Needs) -> dict[str, int]:
    """Count, for each column, the rows that were expected and cannot be used for lack of it."""
    names = rows.variables
    labels = (
        (" or ".join(filter(None, (names.subject, names.subject_within))), rows.subject),
        (names.group, rows.group),
        (names.cluster, rows.cluster),
    )
    gaps = {str(name): codes < 0 for name, codes in labels if codes is not None}
    gaps |= {names.time: np.isnan(rows.time), names.response: np.isnan(rows.response)}
    lost = ~_usable(rows, needs)
    gaps |= {name: np.isnan(covariate.values) & lost for name, covariate in rows.covariates.items()}
    if rows.exposure is not None:
        gaps[str(names.exposure)] = np.isnan(rows.exposure)
    return {name: int(np.sum(gap & rows.expected)) for name, gap in gaps.items()}


def _usable(rows: Rows, needs: Needs) -> Mask:
    usable = ~np.isnan(rows.time)
    if rows.exposure is not None:
        usable &= ~np.isnan(rows.exposure) | np.isnan(rows.response)
    for codes in (rows.subject, rows.group, rows.cluster):
        if codes is not None:
            usable &= codes >= 0
    values = [rows.response, *(covariate.values for covariate in rows.covariates.values())]
    combine = np.logical_or if needs.covariate_gaps else np.logical_and
    usable &= combine.reduce([~np.isnan(column) for column in values])
    return usable


def _transformed(rows: Rows, kept: Indices) -> Vector:
    response, transform = rows.response[kept], rows.variables.transform
    if transform is None:
        return response
    outside = np.zeros(len(rows.response), bool)
    outside[kept] = response <= 0 if transform == "log" else response < 0
    for column, marked in zip(rows.sources, np.split(outside, len(rows.sources)), strict=True):
        if marked.any():
            need = "above zero" if transform == "log" else "zero or more"
            other = 'use "sqrt", ' if np.nanmin(response) == 0 else ""
            raise DataError(
                "invalid_transform",
                f"Column {quoted(column.name)} must be {need} for the transform "
                f'"{transform}", but {column.first_of(marked)}. Add a constant to the column, '
                f"{other}or leave the transform out.",
                "columns.transform",
            )
    return np.log(response) if transform == "log" else np.sqrt(response)


def _levels_in_use(
    codes: Indices, levels: tuple[str, ...], rows: Indices
) -> tuple[Indices, tuple[str, ...]]:
    used, recoded = np.unique(codes[rows], return_inverse=True)
    return recoded, tuple(levels[code] for code in used)


def _kept(covariate: Covariate, rows: Indices) -> Covariate:
    values = covariate.values[rows]
    if covariate.levels is None:
        return Covariate(values)
    seen = np.flatnonzero(~np.isnan(values))
    codes = np.nan_to_num(values).astype(np.intp)
    values[seen], levels = _levels_in_use(codes, covariate.levels, seen)
    return Covariate(values, levels)


def _refuse_replicates(lookup: Lookup, rows: Rows, places: Indices) -> None:
    parts = (rows.time, rows.subject, rows.group, rows.cluster)
    keys = [values[places] for values in parts if values is not None]
    order = np.lexsort(keys)
    repeats = np.flatnonzero(np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys]))
    if len(repeats):
        earliest = repeats[order[repeats + 1].argmin()]
        first, second = places[order[earliest : earliest + 2]]
        one, two = map(lookup.row_number, rows.table_rows(np.array([first, second])))
        causes = [w.message for w in lookup.warnings if w.code in ("pooled_measures", "reused_ids")]
        raise DataError(
            "duplicate_time",
            f"Rows {one} and {two} have the same "
            f"{quoted(rows.variables.subject)} and {quoted(rows.variables.time)} "
            f"({rows.time[second]:g}), and this test takes one row a time. "
            + (causes[0] if causes else "Average such rows, or remove the extra ones."),
            "columns.time",
        )


def _refuse_wide_as_long(curves: Curves, names: list[str]) -> None:
    """With one row a subject, catch `week_1` given as the time and `week_2` as the response."""
    used = {curves.variables.time, curves.variables.response}
    if any(used <= set(series.names) for series in find_series(names)):
        raise DataError(
            "looks_wide",
            f"Each subject has one row, and {quoted(curves.variables.time)} seems to hold "
            f"measurements, not times.{wide_hint(names)} Otherwise rename that column.",
            "columns.time",
        )


def _count_gaps(gaps: dict[str, int]) -> str:
    counts = [f"{count:,} lack {quoted(name)}" for name, count in gaps.items() if count]
    return f" ({', '.join(counts[:6])})" if counts else ""


def _dropped_notice(dropped: int, total: int, gaps: dict[str, int], lent: str) -> list[Notice]:
    if not dropped:
        return []
    message = (
        f"{dropped:,} of {total:,} rows lack a needed value and were left out{_count_gaps(gaps)}. "
        f"{lent}The result assumes that whether a value is missing does not depend on the value."
    )
    return [Notice(code="rows_dropped", message=message)]


def _first_of_each(warnings: list[Notice]) -> tuple[Notice, ...]:
    """Keep a few warnings of each kind, as every column of a wide table may give the same."""
    seen: Counter[str] = Counter()
    kept = []
    for warning in warnings:
        seen[warning.code] += 1
        if seen[warning.code] <= WARNINGS_OF_A_KIND:
            kept.append(warning)
    return tuple(kept)

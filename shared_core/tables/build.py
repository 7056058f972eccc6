"""Clean a table, in one pass, into validated curves."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import assemble_curves
from shared_core.data.checks import check_curves
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Covariate, Curves
from shared_core.data.terms import AnnotationName, parse_term
from shared_core.tables.anonymous import without_subject_labels
from shared_core.tables.checks.angles import unwrapped
from shared_core.tables.checks.copies import without_copies
from shared_core.tables.checks.derived import check_derived, drop_imputed
from shared_core.tables.checks.groups import check_groups
from shared_core.tables.checks.measures import check_measures, measured_rows
from shared_core.tables.checks.repeats import check_repeats, refuse_replicates
from shared_core.tables.checks.subjects import check_subjects
from shared_core.tables.checks.values import check_values
from shared_core.tables.control_arm import later_control, with_control_first
from shared_core.tables.digits import type_digits
from shared_core.tables.doubts import complete_fixes, refuse_doubts
from shared_core.tables.filling import fill_in
from shared_core.tables.layouts import COVARIATES, TableLayout, find_layout
from shared_core.tables.lookup import Lookup
from shared_core.tables.measure_name import measure_name
from shared_core.tables.notes import MORE_PAGES
from shared_core.tables.outcomes import check_family, outcome_notices
from shared_core.tables.rows import Rows, read_rows
from shared_core.tables.selection import apply_recode, apply_settings
from shared_core.tables.standards import CHANGE, is_named
from shared_core.tables.subject_columns import read_annotations, unobserved_subjects
from shared_core.tables.transposed import with_orientation
from shared_core.tables.wide import find_runs, wide_hint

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
    options name; their columns are loaded like the covariates. The warnings hold what the data
    checks found: see `shared_core.tables.checks`.
    """

    attempt = partial(curves_of, Lookup(table), needs, extra_terms)
    try:
        return attempt(columns)
    except DataError as error:
        complete_fixes(error, columns, attempt, len(table))
        raise


def curves_of(lookup: Lookup, needs: Needs, extra_terms: Sequence[str], columns: Columns) -> Curves:
    """Take every step, and leave a refusal's fixes untried. `lookup` can be used again."""
    return read_curves(filter_table(lookup.part(), columns, needs, extra_terms), needs)


def filter_table(
    lookup: Lookup,
    columns: Columns,
    needs: Needs,
    extra_terms: Sequence[str] = (),
    by: str | None = None,
) -> Selection:
    """Take the steps that a screen's outcomes share. Its column `by` is filled in too."""
    # Subjects that are their own clusters are what a test without clusters assumes.
    if needs.cluster == "unused" and columns.cluster == columns.subject:
        columns = columns.model_copy(update={"cluster": None})
    _check_parts(columns, needs)
    check_family(columns, needs)
    term_texts = [*columns.covariates, *extra_terms]
    apply_recode(lookup, columns)
    columns = with_orientation(lookup, columns)
    # A test that can use gaps in its covariates completes them in its own way.
    fill_in(lookup, columns, [] if needs.covariate_gaps else term_texts, by)
    return Selection(lookup, columns, term_texts, apply_settings(lookup, columns))


def read_curves(selection: Selection, needs: Needs) -> Curves:
    """Take the other steps, in order. They use the selection up."""
    lookup, columns, term_texts = selection.lookup, selection.columns, selection.term_texts
    drop_imputed(lookup, columns)
    type_digits(lookup, columns, term_texts)
    layout = find_layout(lookup, columns, term_texts)
    if layout.named["subject"].note.lacks_pages:
        lookup.doubt("more_pages", MORE_PAGES, "data")
    # Rows that do not belong could fail the next steps in ways that hide the cause.
    measured = measured_rows(lookup, layout)
    check_measures(lookup, layout, measured, _used(lookup, layout, term_texts))
    check_derived(lookup, columns, measured)
    refuse_doubts(lookup.warnings, columns)

    rows = read_rows(lookup, layout, columns, needs, term_texts, selection.left_out)
    if not len(rows.measured):
        refuse_doubts(lookup.warnings, columns)
        message = f"No row has a value in every column that the test needs{_gaps(rows)}."
        raise DataError("no_rows", message, "columns")
    rows = without_copies(lookup, rows)
    check_repeats(lookup, rows, needs)
    check_groups(lookup, rows, needs)
    check_subjects(lookup, rows, needs)
    check_values(lookup, rows, columns)
    rows = unwrapped(lookup, rows, columns)
    refuse_doubts(lookup.warnings, columns)
    if rows.repeats and not needs.replicates:
        refuse_replicates(lookup, rows)

    names = rows.variables.model_copy(update={"measure": measure_name(lookup, layout, measured)})
    rows = replace(_without_baseline_of_change(rows), variables=names)
    if needs.imputes:
        rows = with_control_first(lookup, rows)
        rows = replace(rows, expected=rows.expected & ~np.isnan(rows.response))
    annotations = read_annotations(lookup, rows, term_texts, bool(columns.transposed))
    curves = _with_dropped_rows(
        lookup, rows, _assembled(rows, len(columns.covariates), annotations)
    )
    _check_sample(lookup, rows, curves, needs)
    warnings = (*_first_of_each(lookup.warnings), *outcome_notices(curves))
    return without_subject_labels(
        replace(curves, warnings=warnings, stated_levels=columns.levels or {})
    )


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


def _used(lookup: Lookup, layout: TableLayout, term_texts: Sequence[str]) -> set[str]:
    texts = [text for text in term_texts if not isinstance(text, AnnotationName)]
    terms = [parse_term(text, lookup.find, COVARIATES) for text in texts]
    parts = {column.name for column in (*layout.named.values(), *layout.sources)}
    return parts | {name for term in terms for name in term.columns}


def _assembled(rows: Rows, n_terms: int, annotations: dict[str, Covariate]) -> Curves:
    kept = np.flatnonzero(rows.usable)
    group, group_labels = None, rows.group_labels
    if rows.group is not None:
        group, group_labels = _levels_in_use(rows.group, group_labels, kept)
    curves = assemble_curves(
        rows.subject[kept],
        rows.time[kept],
        _transformed(rows, kept),
        exposure=None if rows.exposure is None else rows.exposure[kept],
        censoring=None if rows.censoring is None else rows.censoring[kept],
        cluster=None if rows.cluster is None else rows.cluster[kept],
        group=group,
        group_labels=group_labels,
        covariates={name: _kept(covariate, kept) for name, covariate in rows.covariates.items()},
        annotations={name: column.take(kept) for name, column in annotations.items()},
    )
    control = later_control(rows)
    curves = replace(
        curves,
        unobserved=unobserved_subjects(rows, annotations),
        later_control=control if control in group_labels[1:] else None,
    )
    terms, extra_terms = rows.terms[:n_terms], rows.terms[n_terms:]
    return replace(curves, terms=terms, extra_terms=extra_terms, variables=rows.variables)


def _transformed(rows: Rows, kept: Indices) -> Vector:
    response, transform = rows.response[kept], rows.variables.transform
    if transform is None:
        return response
    outside = np.zeros(len(rows.response), bool)
    outside[kept] = response <= 0 if transform == "log" else response < 0
    sources = rows.layout.sources
    for column, marked in zip(sources, np.split(outside, len(sources)), strict=True):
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


def _without_baseline_of_change(rows: Rows) -> Rows:
    """A change from baseline is empty by design until the first visit that has one."""
    if not is_named(rows.variables.response, CHANGE):
        return rows
    is_early = (rows.time < rows.time[rows.measured].min()) | _is_idle(rows)
    return replace(rows, expected=rows.expected & ~(is_early & np.isnan(rows.response)))


def _is_idle(rows: Rows) -> Mask:
    """Mark the rows whose visit has a label, but got no time since it has no values."""
    if rows.layout.row_of is not None:
        return np.zeros(len(rows.time), bool)
    return np.isnan(rows.time) & np.isnan(rows.response) & ~rows.layout.time.column.blank


def _with_dropped_rows(lookup: Lookup, rows: Rows, curves: Curves) -> Curves:
    total = int(rows.expected.sum())
    # Some rows lack the response, yet serve to complete the covariates.
    unexpected = int(np.sum(rows.usable & ~rows.expected))
    lent = max(len(curves.covariate_rows.time) - unexpected, 0) if curves.covariate_rows else 0
    if dropped := total - curves.n_rows - lent:
        response = quoted(rows.variables.response)
        others = f"Another {lent:,} lack {response}, and gave only their covariates. " * bool(lent)
        lookup.warn(
            "rows_dropped",
            f"{dropped:,} of {total:,} rows lack a needed value and were left out"
            f"{_gaps(rows, lent)}. {others}The result assumes that whether a value is missing "
            "does not depend on the value.",
        )
    return replace(curves, dropped_rows=dropped, empty_times=rows.time[~rows.usable])


def _check_sample(lookup: Lookup, rows: Rows, curves: Curves, needs: Needs) -> None:
    """Refuse curves that the test cannot use, and blame the layout or the gaps if they are why."""
    names, total = curves.variables, int(rows.expected.sum())
    is_flat = curves.n_rows == curves.n_curves and rows.layout.row_of is None
    runs = find_runs(lookup.names) if is_flat else []
    if any({names.time, names.response} <= set(run.names) for run in runs):
        raise DataError(
            "looks_wide",
            f"Each subject has one row, and {quoted(names.time)} seems to hold "
            f"measurements, not times.{wide_hint(lookup.names)} Otherwise rename that column.",
            "columns.time",
        )
    try:
        check_curves(curves, needs)
    except DataError as error:
        if 2 * curves.dropped_rows < total:
            raise
        cause = f"{curves.dropped_rows:,} of {total:,} rows lack a needed value{_gaps(rows)}"
        message = f"{cause}: fill in those cells. Of the rest: {error.message}"
        raise DataError(error.code, message, error.field) from None


def _gaps(rows: Rows, lent: int = 0) -> str:
    """Count, for each column, the rows that were expected and cannot be used for lack of it."""
    names = rows.variables
    labels = (
        (" or ".join(filter(None, (names.subject, names.subject_within))), rows.subject),
        (names.group, rows.group),
        (names.cluster, rows.cluster),
    )
    gaps = {str(name): codes < 0 for name, codes in labels if codes is not None}
    gaps |= {
        names.time: np.isnan(rows.time) & ~_is_idle(rows),
        names.response: np.isnan(rows.response),
    }
    lost = ~rows.usable
    gaps |= {name: np.isnan(covariate.values) & lost for name, covariate in rows.covariates.items()}
    if rows.exposure is not None:
        gaps[str(names.exposure)] = np.isnan(rows.exposure)
    counts = {name: int(np.sum(gap & rows.expected)) for name, gap in gaps.items()}
    counts[names.response] -= lent
    clauses = [f"{count:,} lack {quoted(name)}" for name, count in counts.items() if count]
    return f" ({', '.join(clauses[:6])})" if clauses else ""


def _first_of_each(warnings: list[Notice]) -> tuple[Notice, ...]:
    """Keep a few warnings of each kind, as every column of a wide table may give the same."""
    seen: Counter[str] = Counter()
    kept = []
    for warning in dict.fromkeys(Notice(code=w.code, message=w.message) for w in warnings):
        seen[warning.code] += 1
        if seen[warning.code] <= WARNINGS_OF_A_KIND:
            kept.append(warning)
    return tuple(kept)

"""Turn a table and the parts of its columns into validated curves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from shared_core.arrays import Indices, Mask, Vector
from shared_core.data.assemble import assemble_curves
from shared_core.data.cells import as_covariate, as_labels, as_numbers
from shared_core.data.checks import check_curves
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Covariate, Curves, Variables
from shared_core.data.terms import Term, parse_term
from shared_core.errors import DataError, quoted, suggestion
from shared_core.schema import Notice


def build_curves(
    table: pd.DataFrame, columns: Columns, needs: Needs, extra_terms: Sequence[str] = ()
) -> Curves:
    """Return the table's curves, or raise `DataError` if a test with these needs cannot use them.

    Rows that lack a needed value are dropped and counted. `extra_terms` are terms that the
    options name; their columns are loaded like the covariates.
    """
    _check_parts(columns, needs)
    terms, extra = _terms(table, columns.covariates), _terms(table, extra_terms)
    time = as_numbers(_column(table, columns.time, "time"), "columns.time")
    response = as_numbers(_column(table, columns.response, "response"), "columns.response")
    labels = {
        part: as_labels(_column(table, name, part))
        for part in ("subject", "group", "cluster")
        if (name := getattr(columns, part)) is not None
    }
    covariates = {
        name: as_covariate(_column(table, name, "covariates"), "columns.covariates")
        for term in (*terms, *extra)
        for name in term.columns
    }

    usable = ~np.isnan(time)
    for codes, _ in labels.values():
        usable &= codes >= 0
    recorded = [~np.isnan(covariate.values) for covariate in covariates.values()]
    if needs.covariate_gaps:
        usable &= np.logical_or.reduce([~np.isnan(response), *recorded])
    else:
        usable &= np.logical_and.reduce([~np.isnan(response), *recorded])
    measured = usable & ~np.isnan(response)
    if not measured.any():
        raise DataError(
            "no_rows", "No row has a value in every column that the test needs.", "columns"
        )
    if not needs.replicates:
        _refuse_replicates(columns, labels, time, measured)

    rows = np.flatnonzero(usable)
    group, group_labels = _levels_in_use(*labels["group"], rows) if columns.group else (None, ())
    curves = assemble_curves(
        labels["subject"][0][rows],
        time[rows],
        response[rows],
        cluster=labels["cluster"][0][rows] if columns.cluster else None,
        group=group,
        group_labels=group_labels,
        covariates={name: _kept(covariate, rows) for name, covariate in covariates.items()},
    )
    used = curves.n_rows + (len(curves.covariate_rows.time) if curves.covariate_rows else 0)
    curves = replace(
        curves,
        terms=terms,
        extra_terms=extra,
        variables=Variables(**columns.model_dump(exclude={"covariates"})),
        dropped_rows=len(table) - used,
        warnings=_dropped_notice(len(table) - used, len(table)),
    )
    check_curves(curves, needs)
    return curves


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


def _terms(table: pd.DataFrame, texts: Sequence[str]) -> tuple[Term, ...]:
    def find(name: str) -> str | None:
        return name if name in table.columns else None

    return tuple(parse_term(text, find, "columns.covariates") for text in texts)


def _column(table: pd.DataFrame, name: str, part: str) -> pd.Series:
    if name not in table.columns:
        raise DataError(
            "missing_column",
            f"The table has no column {quoted(name)}. {suggestion(name, map(str, table.columns))}",
            f"columns.{part}",
        )
    return table[name]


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


def _refuse_replicates(
    columns: Columns,
    labels: dict[str, tuple[Indices, tuple[str, ...]]],
    time: Vector,
    measured: Mask,
) -> None:
    keys = pd.DataFrame({"time": time, **{part: codes for part, (codes, _) in labels.items()}})
    keys = keys[measured]
    repeated = keys.index[keys.duplicated()]
    if len(repeated):
        second = int(repeated[0])
        first = int(keys.index[(keys == keys.loc[second]).all(axis=1)][0])
        raise DataError(
            "duplicate_time",
            f"Rows {first + 1} and {second + 1} have the same {quoted(columns.subject)} and "
            f"{quoted(columns.time)} ({time[second]:g}), and this test takes one row a time. "
            "Average such rows, or remove the extra ones.",
            "columns.time",
        )


def _dropped_notice(dropped: int, total: int) -> tuple[Notice, ...]:
    if not dropped:
        return ()
    message = (
        f"{dropped:,} of {total:,} rows lack a needed value and were left out. The result assumes "
        "that whether a value is missing does not depend on the value."
    )
    return (Notice(code="rows_dropped", message=message),)

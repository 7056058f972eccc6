"""Read the columns that a job names into arrays with one entry a measurement, long or wide."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.data.columns import Columns
from shared_core.data.curves import Covariate, Variables
from shared_core.data.terms import FormulaName, GroupingName, Term, parse_term
from shared_core.tables import wide
from shared_core.tables.cells import Column, as_identities, as_labels
from shared_core.tables.checks.gaps import combined
from shared_core.tables.layouts import COVARIATES, Long, Transposed, Wide, two_parts
from shared_core.tables.lookup import Lookup
from shared_core.tables.notes import NO_NOTE
from shared_core.tables.outcomes import EXPOSURE, checked_exposure, read_response
from shared_core.tables.time_axis import ORIGINS, Placed, read_time, with_labels
from shared_core.tables.time_labels import in_order

# The subject of a wide table that has no column of labels.
ROW_NUMBER = "row"
_LABELS = ("subject", "group", "cluster", "subject_within")
# A subject that is its own cluster is what leaving the cluster out means.
_MAY_SHARE = {("subject", "cluster"), ("group", "subject_within"), ("cluster", "subject_within")}


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays by row, NaN or -1 where missing. A wide table's columns follow one another.

    `expected` is False where an empty response is no lost value, as in a wide table's gaps.
    `sources` holds the columns that `response` came from, in order. `owner` numbers the subjects,
    told apart within their clusters. `row_of` gives each one's row of the table, if that differs.
    """

    subject: Indices
    owner: Indices
    cluster: Indices | None
    group: Indices | None
    group_labels: tuple[str, ...]
    time: Vector
    response: Vector
    covariates: dict[str, Covariate]
    terms: tuple[Term, ...]
    expected: Mask
    sources: list[Column]
    variables: Variables
    row_of: Indices | None
    exposure: Vector | None = None

    def table_rows(self, places: Indices) -> Indices:
        return places if self.row_of is None else self.row_of[places]


def read_rows(
    lookup: Lookup, columns: Columns, term_texts: Sequence[str], left_out: Sequence[str] = ()
) -> Rows:
    """Return the arrays for the named columns and for the columns of the terms.

    `left_out` holds the time's labels whose rows are gone, to be reported with the others.
    """
    table: Long | Wide | Transposed
    if columns.transposed:
        table = Transposed(lookup, columns)
        named = table.named
        if columns.time_origin not in (None, *ORIGINS):
            named["time_origin"] = lookup.values(str(columns.time_origin), "columns.time_origin")
    else:
        named = _named_columns(lookup, columns)
        asked = [*term_texts, *filter(None, [columns.exposure])]
        table = Wide(lookup, columns, named, asked) if columns.wide else Long(lookup, named)
    cell_of = table.column_of if isinstance(table, Transposed) else table.row_of
    # The curves keep no column of these two, so a formula that groups by one needs it as a term.
    parts = {named[part].name for part in named.keys() - {"subject_within", "time_origin"}}
    terms = tuple(
        parse_term(text, table.find, COVARIATES)
        for text in term_texts
        if not (isinstance(text, GroupingName) and table.find(text) in parts)
    )

    def by_row(codes: Indices) -> Indices:
        return codes if cell_of is None else codes[cell_of]

    subject = by_row(as_identities(named["subject"]))
    if "subject_within" in named:
        within = by_row(as_labels(named["subject_within"])[0])
        subject = np.where((subject < 0) | (within < 0), -1, combined([within, subject]))
    cluster = None
    if "cluster" in named:
        is_own = named["cluster"].name == named["subject"].name
        cluster = subject if is_own else by_row(as_identities(named["cluster"]))
    group, group_labels = as_labels(named["group"]) if "group" in named else (None, ())
    group = None if group is None else by_row(group)
    response, event = read_response(table.sources, columns.family)
    exposure = None
    if columns.exposure:
        exposure = checked_exposure(columns.exposure, _exposure(table, columns.exposure), response)
    sparse = table.row_of is not None or table.sources[0].note.sparse
    expected = ~np.isnan(response) if sparse else np.ones(len(response), bool)

    owner = subject if cluster is None else combined([cluster, subject])
    origin = Placed(named["time_origin"], table.row_of) if "time_origin" in named else None
    placed = (
        table.time if isinstance(table, Wide) else with_labels(table.time, columns, table.sources)
    )
    time = read_time(placed, origin, columns, owner, group, expected & (subject >= 0))
    time_values = (placed.labels.mapping if placed.labels else {}) | dict.fromkeys(left_out)

    covariates: dict[str, Covariate] = {}
    for name, text in ((name, term.label) for term in terms for name in term.columns):
        if name in covariates:
            continue
        if isinstance(text, FormulaName):
            covariates[name] = _of_formula(lookup, table, name, text, time.values)
        elif name == table.response_name:
            raise two_parts(name, "response", "covariates")
        else:
            is_time = name == table.time.column.name
            covariates[name] = Covariate(time.values) if is_time else table.covariate(name)
    variables = Variables(
        **{part: named[part].name for part in _LABELS if part in named},
        time=table.time.column.name,
        response=table.response_name,
        time_unit=time.unit,
        time_origin=time.origin,
        transform=columns.transform,
        time_values=in_order(time_values) or None,
        family=columns.family or "gaussian",
        event=event,
        exposure=columns.exposure or None,
    )
    return Rows(
        subject=subject,
        owner=owner,
        cluster=cluster,
        group=group,
        group_labels=group_labels,
        time=time.values,
        response=response,
        covariates=covariates,
        terms=terms,
        expected=expected,
        sources=table.sources,
        variables=variables,
        row_of=table.row_of,
        exposure=exposure,
    )


def _of_formula(
    lookup: Lookup, table: Long | Wide | Transposed, name: str, text: FormulaName, time: Vector
) -> Covariate:
    """True and false make a factor, and so does a time whose levels are given."""
    if name == table.response_name:
        raise DataError(
            "column_reused",
            f"The formula has the response, {quoted(name)}, on its right side. Remove it there.",
            text.field,
        )
    try:
        column = None if isinstance(table, Transposed) else lookup.optional(name, text.field)
        if name == table.time.column.name and (column is None or column.note.levels is None):
            return Covariate(time)
        if column is not None and (
            isinstance(text, GroupingName) or name == table.time.column.name
        ):
            codes, labels = as_labels(column)
            found = Covariate(np.where(codes < 0, np.nan, codes), labels)
            return found if table.row_of is None else found.take(table.row_of)
        found = table.covariate(name)
    except DataError as error:
        raise _not_of_covariates(error, text.field) from None
    is_logical = column is not None and column.cells.dtype.kind == "b" and not found.levels
    return Covariate(found.values, ("FALSE", "TRUE")) if is_logical else found


def _exposure(table: Long | Wide | Transposed, name: str) -> Covariate:
    """Read the column like a covariate, since in a wide table it may be a run of columns."""
    if table.find(name) == table.response_name:
        raise two_parts(name, "response", "exposure")
    try:
        return table.covariate(table.find(name) or name)
    except DataError as error:
        raise _not_of_covariates(error, EXPOSURE) from None


def _not_of_covariates(error: DataError, field: str) -> DataError:
    """Blame the field that named a column which was read like a covariate."""
    message = error.message.replace(COVARIATES, field)
    return DataError(error.code, message, field if error.field == COVARIATES else error.field)


def _named_columns(lookup: Lookup, columns: Columns) -> dict[str, Column]:
    """Return the column of each part that one column of the table plays."""
    named: dict[str, Column] = {}
    for part in (
        "subject",
        "time",
        "response",
        "group",
        "cluster",
        "subject_within",
        "time_origin",
    ):
        name, field = getattr(columns, part), f"columns.{part}"
        if name is None or (not name and part in _LABELS[1:]):
            continue
        if part == "time_origin" and name in ORIGINS:
            continue
        if columns.wide and part in ("time", "response"):
            continue
        if columns.wide and (part, name) == ("subject", ROW_NUMBER) and not lookup.find(name):
            numbers = pd.Series(np.arange(lookup.n_rows))
            named[part] = Column(name, numbers, field, NO_NOTE, lookup.warnings)
            continue
        try:
            read = lookup.column if part in _LABELS else lookup.values
            named[part] = read(name, field)
        except DataError as error:
            if error.code != "missing_column":
                raise
            raise DataError(
                error.code, error.message + _hint(lookup, columns, part), field
            ) from None
    for one, other in combinations(named, 2):
        if named[one].name == named[other].name and (one, other) not in _MAY_SHARE:
            raise two_parts(named[one].name, one, other)
    return named


def _hint(lookup: Lookup, columns: Columns, part: str) -> str:
    if part == "time_origin":
        return f" Besides a column, the origin can be {listed(ORIGINS)}."
    if not columns.wide:
        return wide.wide_hint(lookup.names) if part in ("time", "response") else ""
    return f' If each row is one subject, give "{ROW_NUMBER}".' if part == "subject" else ""

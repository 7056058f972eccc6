"""Read the columns that a job names into arrays with one entry a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Columns, Needs
from shared_core.data.curves import Covariate, Variables
from shared_core.data.terms import AnnotationName, FormulaName, GroupingName, Term, parse_term
from shared_core.data.text import folded
from shared_core.tables.cells import as_covariate, as_identities, as_labels
from shared_core.tables.censoring import refuse_marked, with_limits
from shared_core.tables.keys import combined
from shared_core.tables.layouts import COVARIATES, LABELS, TableLayout, no_place_for, two_parts
from shared_core.tables.lookup import Lookup
from shared_core.tables.outcomes import EXPOSURE, checked_exposure, read_response
from shared_core.tables.time_axis import Placed, read_time, with_labels
from shared_core.tables.time_labels import in_order
from shared_core.tables.values import read_covariate, read_run


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays by measurement, in the order of the `layout`, NaN or -1 where missing.

    `owner` numbers the subjects, told apart within their clusters. `expected` is False where an
    empty response is no lost value, as in a wide table's gaps. `usable` rows suit the test.
    """

    layout: TableLayout
    subject: Indices
    owner: Indices
    cluster: Indices | None
    group: Indices | None
    group_labels: tuple[str, ...]
    time: Vector
    response: Vector
    censoring: Vector | None
    exposure: Vector | None
    covariates: dict[str, Covariate]
    terms: tuple[Term, ...]
    variables: Variables
    expected: Mask
    usable: Mask

    def table_rows(self, places: Indices) -> Indices:
        return places if self.layout.row_of is None else self.layout.row_of[places]

    def row_number(self, place: int) -> int:
        """Return the number that a measurement's row has in the user's table."""
        source = self.layout.sources[0]
        return source.row_number(place % len(source.cells))

    def only(self, table_rows: Mask) -> "Rows":
        """Leave out the table's other rows, without counting them as dropped."""
        kept = table_rows[self.table_rows(np.arange(len(self.time)))]
        return replace(self, expected=self.expected & kept, usable=self.usable & kept)

    @cached_property
    def measured(self) -> Indices:
        """The places of the usable rows that have a response."""
        return np.flatnonzero(self.usable & ~np.isnan(self.response))

    @cached_property
    def curve(self) -> Indices:
        groups = len(self.group_labels)
        return self.owner if self.group is None else self.owner * groups + self.group

    @cached_property
    def visit(self) -> Indices:
        """A number for the curve and the time of each of the `measured` rows."""
        time, distinct = pd.factorize(self.time[self.measured])
        return self.curve[self.measured] * len(distinct) + time

    @cached_property
    def repeats(self) -> int:
        """How many of the `measured` rows have the curve and the time of an earlier one."""
        return int(np.count_nonzero(np.diff(np.sort(self.visit)) == 0))

    @cached_property
    def is_paired(self) -> bool:
        """Whether some subject is in several groups."""
        return len(pd.unique(self.curve[self.measured])) > len(pd.unique(self.owner[self.measured]))


def read_rows(
    lookup: Lookup,
    layout: TableLayout,
    columns: Columns,
    needs: Needs,
    term_texts: Sequence[str],
    left_out: Sequence[str],
) -> Rows:
    """Read the labels, the response, the time and the terms' columns, in that order.

    `left_out` holds the time's labels whose rows are gone, to be reported with the others.
    """
    named, time_name = layout.named, layout.time.column.name
    made = {folded(n): n for n in (time_name, layout.response_name) if columns.wide}

    def find(name: str) -> str | None:
        return lookup.find(name, COVARIATES) or made.get(folded(name))

    def by_row(codes: Indices) -> Indices:
        return codes if layout.label_of is None else codes[layout.label_of]

    # The curves keep no column of these two, so a formula that groups by one needs it as a term.
    parts = {named[part].name for part in named.keys() - {"subject_within", "time_origin"}}
    terms = tuple(
        parse_term(text, find, COVARIATES)
        for text in term_texts
        if not (isinstance(text, GroupingName) and find(text) in parts)
        and not isinstance(text, AnnotationName)
    )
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
    response, censoring, event = read_response(layout.sources, columns.family)
    if columns.family != "binomial":
        response, censoring = with_limits(lookup, layout, columns, response, censoring)
    exposure = None
    if columns.exposure:
        if (name := find(columns.exposure) or columns.exposure) == layout.response_name:
            raise two_parts(columns.exposure, "response", "exposure")
        at_risk = _covariate(lookup, layout, columns, name, EXPOSURE)
        exposure = checked_exposure(columns.exposure, at_risk, response)
    sparse = layout.row_of is not None or layout.sources[0].note.sparse
    expected = ~np.isnan(response) if sparse else np.ones(len(response), bool)

    owner = subject if cluster is None else combined([cluster, subject])
    origin = Placed(named["time_origin"], layout.row_of) if "time_origin" in named else None
    is_wide = columns.wide and not columns.transposed
    placed = layout.time if is_wide else with_labels(layout.time, columns, layout.sources)
    time = read_time(
        placed, origin, columns, owner, group, expected & (subject >= 0), ~np.isnan(response)
    )
    time_values = (placed.labels.mapping if placed.labels else {}) | dict.fromkeys(left_out)

    covariates: dict[str, Covariate] = {}
    for name, text in ((name, term.label) for term in terms for name in term.columns):
        if name in covariates:
            continue
        if isinstance(text, FormulaName):
            covariates[name] = _of_formula(lookup, layout, columns, name, text, time.values)
        elif name == layout.response_name:
            raise two_parts(name, "response", "covariates")
        elif name == time_name:
            covariates[name] = Covariate(time.values)
        else:
            covariates[name] = _covariate(lookup, layout, columns, name, COVARIATES)

    known = [~np.isnan(v) for v in (response, *(each.values for each in covariates.values()))]
    usable = (np.logical_or if needs.covariate_gaps else np.logical_and).reduce(known)
    usable &= ~np.isnan(time.values) & (subject >= 0)
    for codes in (group, cluster):
        usable &= True if codes is None else codes >= 0
    if exposure is not None:
        usable &= ~np.isnan(exposure) | np.isnan(response)
    variables = Variables(
        **{part: named[part].name for part in LABELS if part in named},
        time=time_name,
        response=layout.response_name,
        time_unit=time.unit,
        time_origin=time.origin,
        transform=columns.transform,
        time_values=in_order(time_values) or None,
        family=columns.family or "gaussian",
        event=event,
        exposure=columns.exposure or None,
    )
    labels = (subject, owner, cluster, group, group_labels)
    values = (time.values, response, censoring, exposure, covariates)
    return Rows(layout, *labels, *values, terms, variables, expected, usable)


def _covariate(
    lookup: Lookup, layout: TableLayout, columns: Columns, name: str, field: str
) -> Covariate:
    if name in layout.varying:
        return read_run(layout.varying[name], lookup.n_rows)
    if not columns.transposed:
        column = lookup.values(name, field)
        refuse_marked(lookup, column)
        found = read_covariate(column)
    elif name == columns.group:
        found = as_covariate(layout.named["group"])
    else:
        raise no_place_for(field)
    return found if layout.label_of is None else found.take(layout.label_of)


def _of_formula(
    lookup: Lookup,
    layout: TableLayout,
    columns: Columns,
    name: str,
    text: FormulaName,
    time: Vector,
) -> Covariate:
    """True and false make a factor, and so does a time whose levels are given."""
    if name == layout.response_name:
        raise DataError(
            "column_reused",
            f"The formula has the response, {quoted(name)}, on its right side. Remove it there.",
            text.field,
        )
    column = None if columns.transposed else lookup.optional(name, text.field)
    is_time = name == layout.time.column.name
    if is_time and (column is None or column.note.levels is None):
        return Covariate(time)
    if column is not None and (is_time or isinstance(text, GroupingName)):
        codes, labels = as_labels(column)
        found = Covariate(np.where(codes < 0, np.nan, codes), labels)
        return found if layout.row_of is None else found.take(layout.row_of)
    found = _covariate(lookup, layout, columns, name, text.field)
    is_logical = column is not None and column.cells.dtype.kind == "b" and not found.levels
    return Covariate(found.values, ("FALSE", "TRUE")) if is_logical else found

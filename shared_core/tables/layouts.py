"""The three layouts of a table: a row for each measurement, for each subject, or for each time.

This step finds the cells of each measurement. It reads none of their values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices
from shared_core.base.errors import DataError, listed, quoted
from shared_core.data.columns import Columns
from shared_core.data.terms import parse_term
from shared_core.data.text import cell_text, folded, text_array
from shared_core.tables import wide
from shared_core.tables.bounds import split_bounds
from shared_core.tables.cells import Column, parse_cells
from shared_core.tables.checks.summaries import summary_labels
from shared_core.tables.lookup import Lookup
from shared_core.tables.notes import NO_NOTE
from shared_core.tables.time_axis import ORIGINS, Placed
from shared_core.tables.time_labels import LabelledTimes, as_json, unsettled
from shared_core.tables.transposed import heading_groups
from shared_core.tables.visits import Timing

MAX_WIDE_CELLS = 5_000_000
COVARIATES = "columns.covariates"
# The subject of a wide table that has no column of labels.
ROW_NUMBER = "row"
LABELS = ("subject", "group", "cluster", "subject_within")
# A subject that is its own cluster is what leaving the cluster out means.
_MAY_SHARE = {("subject", "cluster"), ("group", "subject_within"), ("cluster", "subject_within")}


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The columns of each part. The measurements are the cells of `sources`, one after another.

    `row_of` gives each measurement's row, and `label_of` its cell in the `named` columns of
    labels. None means row for row. `varying` has a covariate's column, if any, for each source.
    """

    named: dict[str, Column]
    time: Placed
    sources: list[Column]
    response_name: str
    row_of: Indices | None = None
    label_of: Indices | None = None
    varying: dict[str, list[Column | None]] = field(default_factory=dict)


def find_layout(lookup: Lookup, columns: Columns, term_texts: Sequence[str]) -> TableLayout:
    if columns.transposed:
        return _transposed(lookup, columns)
    named = _named_columns(lookup, columns)
    if columns.wide:
        return _wide(lookup, columns, named, [*term_texts, *filter(None, [columns.exposure])])
    return TableLayout(named, Placed(named["time"]), [named["response"]], named["response"].name)


def _named_columns(lookup: Lookup, columns: Columns) -> dict[str, Column]:
    """Return the column of each part that one column of the table plays."""
    named: dict[str, Column] = {}
    for part in ("subject", "time", "response", *LABELS[1:], "time_origin"):
        name, field = getattr(columns, part), f"columns.{part}"
        if name is None or (not name and part in LABELS[1:]):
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
            read = lookup.column if part in LABELS else lookup.values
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


def _wide(
    lookup: Lookup, columns: Columns, named: dict[str, Column], term_texts: Sequence[str]
) -> TableLayout:
    """A covariate of a wide table is one column, or a run of its own."""
    terms = [parse_term(text, lookup.find, COVARIATES) for text in term_texts]
    asked = [name for term in terms for name in term.columns]
    taken = {column.name for column in named.values()} | set(asked)
    free = [name for name in lookup.names if name not in taken]
    found = wide.find_runs(
        free, columns.time_unit, lambda name: _holds_numbers(lookup, name), columns.response
    )
    absent = [name for name in asked if name not in lookup.names]
    varying = {name: own for name in absent if (own := wide.named_run(found, name))}
    others = [each for each in found if each not in varying.values()]
    run = _response_run(others or found, free, columns)
    if columns.time_values:
        varying = {k: wide.with_times(own, free, columns.time_values) for k, own in varying.items()}
    wide.check_run(run, free)
    row_of, column_of = _cells(len(run.names), lookup)
    time_name, response_name = _new_names(lookup, columns, run)
    cells = pd.Series(run.times, dtype="str")
    time = Placed(Column(time_name, cells, "columns.wide", NO_NOTE, lookup.warnings), column_of)
    sources = [lookup.values(name, "columns.response") for name in run.names]

    def name_at(own: wide.Run) -> dict[float, str]:
        headings = replace(time.column, cells=pd.Series(own.times, dtype="str"), warnings=[])
        keys = Placed(headings).read(columns.date_order, "number" if own.labelled else None)[0]
        names: dict[float, str] = {}
        for key, name in zip(keys.tolist(), own.names, strict=True):
            if names.setdefault(key, name) != name:
                raise wide.same_time([names[key], name])
        return names

    times = list(name_at(run))
    is_bare = not run.stem and not run.labelled and ":" not in run.names[0]
    is_numbered = named["subject"].name not in lookup.names
    if is_numbered and is_bare and times not in (sorted(times), sorted(times)[::-1]):
        raise DataError(
            "not_wide",
            f"The column names {listed(run.names, 4)} look like measurements, not times. Put a "
            "row that holds the times above the curves.",
            "columns.wide",
        )
    # A run of another measure is accounted for: `day_1, day_2` beside `week_1, week_2` is not.
    known = [run, *varying.values(), *(r for r in found if r.response_name != run.response_name)]
    in_runs = {name for each in known for name in each.names}
    left = wide.left_over_times([name for name in free if name not in in_runs])
    declined = {folded(name) for name in columns.time_values or {}}
    if unused := [name for name in left if folded(name) not in declined]:
        lookup.warn(
            "wide_columns_unused",
            f"The curves were read from the columns {run.span}, without {listed(unused, 6)}. If "
            "those are times too, give them in columns.time_values, where null leaves one out: "
            + as_json(dict.fromkeys(unused[:6])),
        )
    if run.labelled:
        mapping = dict.fromkeys(left) | dict(zip(run.names, times, strict=True))
        time = replace(time, labels=LabelledTimes(np.array(times), mapping, run.unit))
    layout = TableLayout(named, time, sources, response_name, row_of, row_of)
    for name, own in varying.items():
        if own.names == run.names:
            raise two_parts(name, "response", "covariates")
        wide.check_run(own, lookup.names)
        at = name_at(own)
        layout.varying[name] = [
            lookup.values(at[t], COVARIATES) if t in at else None for t in times
        ]
    return layout


def _holds_numbers(lookup: Lookup, name: str) -> bool:
    column = lookup.at(lookup.names.index(name))
    if column.is_numeric:
        return column.cells.dtype.kind != "b"
    try:
        return not column.note.problem and not parse_cells(split_bounds(column)[0])[1].any()
    except DataError:
        return False


def _response_run(found: list[wide.Run], free: list[str], columns: Columns) -> wide.Run:
    if not found and columns.time_values:
        run = wide.Run((), (), ())
    elif not found and len(labels := wide.left_over_times(free)) > 1:
        problem = f"The headings {listed(labels, 6)} do not tell their times."
        raise unsettled("not_wide", problem, Timing({}, tuple(labels)), {})
    else:
        run = wide.response_run(found, columns.response, columns.time)
    if columns.time_values:
        run = wide.with_times(run, free, columns.time_values)
    return run if run.names else wide.response_run([], None, None)


def _new_names(lookup: Lookup, columns: Columns, run: wide.Run) -> list[str]:
    """Return the names of the time and the response, which no column of the table may have."""
    names: list[str] = []
    for part, name in (("time", run.time_name), ("response", run.response_name)):
        given = getattr(columns, part)
        if given and lookup.find(given, f"columns.{part}"):
            raise DataError(
                "column_reused",
                f"With columns.wide, columns.{part} names a new column, but the table has "
                f"{quoted(given)} already. Rename that column or choose another name, or "
                "leave out columns.wide if the table has a row for each measurement.",
                f"columns.{part}",
            )
        while not given and name in (*lookup.names, *names, columns.response):
            name += "_"
        names.append(given or name)
    if names[0] == names[1]:
        raise two_parts(names[0], "time", "response")
    return names


def _transposed(lookup: Lookup, columns: Columns) -> TableLayout:
    """The headings of a transposed table name the groups."""
    for part in ("cluster", "subject_within"):
        if getattr(columns, part) not in (None, "", columns.subject):
            raise no_place_for(f"columns.{part}")
    time = lookup.values(columns.time or lookup.names[0], "columns.time")
    used = [time.name, *map(lookup.find, [*(columns.where or {}), columns.time_origin or ""])]
    sources = [replace(column, field="columns.response") for column in lookup.others(used)]
    found, certain = summary_labels(text_array([column.name for column in sources]))
    if names := listed((c.name for c, yes in zip(sources, found, strict=True) if yes), 6):
        if certain:
            lookup.warn(
                "totals_skipped", f"The columns {names} were taken for summaries and left out."
            )
        else:
            message = f"The columns {names} count as subjects. Remove any summary."
            lookup.doubt("summary_rows", message, "columns.transposed")
    sources = [lookup.readable(c) for c, no in zip(sources, found & certain, strict=True) if not no]
    row_of, column_of = _cells(len(sources), lookup)
    subject = "subject" if lookup.find(columns.subject) else columns.subject
    numbers = pd.Series(np.arange(len(sources)))
    named = {"subject": Column(subject, numbers, "columns.subject", NO_NOTE, [])}
    if columns.group:
        groups = pd.Series(heading_groups([column.name for column in sources]))
        if not 1 < groups.nunique() <= len(groups) / 2:
            raise DataError(
                "missing_column",
                "In a transposed table the headings name the groups, as in "
                '"Placebo 1" and "Drug 1", but these do not. Rename the columns, or leave out '
                "columns.group.",
                "columns.group",
            )
        levels = (columns.levels or {}).get(columns.group)
        note = replace(NO_NOTE, levels=list(map(cell_text, levels)) if levels else None)
        named["group"] = Column(columns.group, groups, "columns.group", note, lookup.warnings)
    if columns.time_origin not in (None, *ORIGINS):
        named["time_origin"] = lookup.values(str(columns.time_origin), "columns.time_origin")
    response_name = columns.response or "value"
    return TableLayout(named, Placed(time, row_of), sources, response_name, row_of, column_of)


def _cells(count: int, lookup: Lookup) -> tuple[Indices, Indices]:
    """Return the row and the column of each cell of so many columns."""
    if count < 1:
        raise DataError("not_wide", "No column is left to hold the curves.", "columns.wide")
    if count * lookup.n_rows > MAX_WIDE_CELLS:
        raise DataError(
            "too_many_rows",
            f"The wide table has {count * lookup.n_rows:,} cells, past the limit of "
            f"{MAX_WIDE_CELLS:,}. Send fewer subjects or a coarser grid of times.",
            "columns.wide",
        )
    return np.tile(np.arange(lookup.n_rows), count), np.repeat(np.arange(count), lookup.n_rows)


def no_place_for(field: str) -> DataError:
    message = (
        f"A transposed table has no column for {field}. Leave that out, or send a row for each "
        "measurement."
    )
    return DataError("column_unused", message, field)


def two_parts(name: str, one: str, other: str) -> DataError:
    return DataError(
        "column_reused",
        f"Column {quoted(name)} is given for both columns.{one} and columns.{other}. "
        "Name a different column for each.",
        f"columns.{other}",
    )

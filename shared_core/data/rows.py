"""Read the columns that a job names into arrays with one entry a measurement, long or wide."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from shared_core.arrays import Indices, Mask, Vector
from shared_core.data import wide
from shared_core.data.cells import Column, as_covariate, as_identities, as_labels, as_numbers
from shared_core.data.columns import Columns
from shared_core.data.curves import Covariate, Variables
from shared_core.data.dates import holds_dates
from shared_core.data.lookup import Lookup
from shared_core.data.notes import NO_NOTE
from shared_core.data.terms import Term, parse_term
from shared_core.data.text import folded
from shared_core.data.time_axis import ORIGINS, Placed, read_time
from shared_core.errors import DataError, listed, quoted
from shared_core.schema import Notice

MOST_WIDE_CELLS = 5_000_000
# The subject of a wide table that has no column of labels.
ROW_NUMBER = "row"
_COVARIATES = "columns.covariates"


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays by row, NaN or -1 where missing. A wide table's columns follow one another.

    `expected` is False where an empty response is no lost value, as in a wide table's gaps.
    `sources` holds the columns that `response` came from, in order.
    """

    subject: Indices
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


def read_rows(lookup: Lookup, columns: Columns, term_texts: Sequence[str]) -> Rows:
    """Return the arrays for the named columns and for the columns of the terms."""
    named = _named_columns(lookup, columns)
    table = _Wide(lookup, columns, named, term_texts) if columns.wide else _Long(lookup, named)
    terms = tuple(parse_term(text, table.find, _COVARIATES) for text in term_texts)

    def by_row(codes: Indices) -> Indices:
        return codes if table.row_of is None else codes[table.row_of]

    subject = by_row(as_identities(named["subject"]))
    cluster = by_row(as_identities(named["cluster"])) if "cluster" in named else None
    group, group_labels = as_labels(named["group"]) if "group" in named else (None, ())
    parts = [as_numbers(column) for column in table.sources]
    response = parts[0] if len(parts) == 1 else np.concatenate(parts)
    sparse = columns.wide or table.sources[0].note.sparse
    expected = ~np.isnan(response) if sparse else np.ones(len(response), bool)

    owner = subject
    if cluster is not None:
        owner = pd.factorize(cluster * (len(subject) + 1) + subject)[0]
    origin = Placed(named["time_origin"], table.row_of) if "time_origin" in named else None
    time = read_time(table.time, origin, columns, owner, expected & (subject >= 0))

    covariates: dict[str, Covariate] = {}
    for name in dict.fromkeys(name for term in terms for name in term.columns):
        if name == table.response_name:
            raise _two_parts(name, "response", "covariates")
        is_time = name == table.time.column.name
        covariates[name] = Covariate(time.values) if is_time else table.covariate(name)
    variables = Variables(
        **{part: named[part].name for part in ("subject", "group", "cluster") if part in named},
        time=table.time.column.name,
        response=table.response_name,
        time_unit=time.unit,
        time_origin=time.origin,
        transform=columns.transform,
    )
    return Rows(
        subject=subject,
        cluster=cluster,
        group=None if group is None else by_row(group),
        group_labels=group_labels,
        time=time.values,
        response=response,
        covariates=covariates,
        terms=terms,
        expected=expected,
        sources=table.sources,
        variables=variables,
    )


class _Long:
    """A table with a row for each measurement."""

    row_of: Indices | None = None

    def __init__(self, lookup: Lookup, named: dict[str, Column]) -> None:
        self.lookup = lookup
        self.time = Placed(named["time"])
        self.sources = [named["response"]]
        self.response_name = named["response"].name

    def find(self, name: str) -> str | None:
        return self.lookup.find(name, _COVARIATES)

    def covariate(self, name: str) -> Covariate:
        return _covariate(self.lookup, name)


class _Wide:
    """A table with a column for each time. A covariate is one column, or a run of its own."""

    def __init__(
        self, lookup: Lookup, columns: Columns, named: dict[str, Column], term_texts: Sequence[str]
    ) -> None:
        self.lookup, self.date_order = lookup, columns.date_order
        terms = [parse_term(text, lookup.find, _COVARIATES) for text in term_texts]
        asked = [name for term in terms for name in term.columns]
        taken = {column.name for column in named.values()} | set(asked)
        free = [name for name in lookup.names if name not in taken]
        found = wide.find_series(free)
        absent = [name for name in asked if name not in lookup.names]
        self.varying = {name: run for name in absent if (run := wide.named_series(found, name))}
        others = [run for run in found if run not in self.varying.values()]
        self.series = wide.response_series(others or found, columns.response, columns.time)
        wide.check_series(self.series, free)
        count = len(self.series.names)
        if count * lookup.n_rows > MOST_WIDE_CELLS:
            raise DataError(
                "too_many_rows",
                f"The wide table has {count * lookup.n_rows:,} cells, past the limit of "
                f"{MOST_WIDE_CELLS:,}. Send fewer subjects or a coarser grid of times.",
                "columns.wide",
            )
        time_name, self.response_name = self._new_names(columns)
        self.row_of: Indices | None = np.tile(np.arange(lookup.n_rows), count)
        self.time = Placed(
            self._times(self.series, time_name), np.repeat(np.arange(count), lookup.n_rows)
        )
        self.sources = [lookup.values(name, "columns.response") for name in self.series.names]
        self._check_times(numbered=named["subject"].name not in lookup.names)
        in_runs = {name for run in found for name in run.names if self._is_other_measure(run)}
        self._warn_of_left_over([name for name in free if name not in in_runs])

    def find(self, name: str) -> str | None:
        new = {folded(own): own for own in (self.time.column.name, self.response_name)}
        return self.lookup.find(name, _COVARIATES) or new.get(folded(name))

    def covariate(self, name: str) -> Covariate:
        assert self.row_of is not None
        if name not in self.varying:
            return _covariate(self.lookup, name).take(self.row_of)
        run = self.varying[name]
        if run is self.series:
            raise _two_parts(name, "response", "covariates")
        wide.check_series(run, self.lookup.names)
        name_at = dict(zip(self._keys(run), run.names, strict=True))
        if len(name_at) < len(run.names):
            raise wide.same_time(run.names)
        gap = np.full(self.lookup.n_rows, np.nan)
        parts = [
            as_numbers(self.lookup.values(name_at[key], _COVARIATES)) if key in name_at else gap
            for key in self._keys(self.series)
        ]
        return Covariate(np.concatenate(parts))

    def _new_names(self, columns: Columns) -> list[str]:
        """Return the names of the time and the response, which no column of the table may have."""
        names: list[str] = []
        found = {"time": self.series.time_name, "response": self.series.response_name}
        for part, name in found.items():
            given = getattr(columns, part)
            if given and self.lookup.find(given, f"columns.{part}"):
                raise DataError(
                    "column_reused",
                    f"With columns.wide, columns.{part} names a new column, but the table has "
                    f"{quoted(given)} already. Rename that column or choose another name, or "
                    "leave out columns.wide if the table has a row for each measurement.",
                    f"columns.{part}",
                )
            while not given and name in (*self.lookup.names, *names, columns.response):
                name += "_"
            names.append(given or name)
        if names[0] == names[1]:
            raise _two_parts(names[0], "time", "response")
        return names

    def _times(self, run: wide.Series, name: str) -> Column:
        cells = pd.Series(run.times, dtype="str")
        return Column(name, cells, "columns.wide", NO_NOTE, self.lookup.warnings)

    def _keys(self, run: wide.Series) -> list[float]:
        times = replace(self._times(run, self.time.column.name), warnings=[])
        keys: list[float] = Placed(times).read(self.date_order)[0].tolist()
        return keys

    def _check_times(self, numbered: bool) -> None:
        keys = self._keys(self.series)
        seen: dict[float, str] = {}
        for key, name in zip(keys, self.series.names, strict=True):
            if seen.setdefault(key, name) != name:
                raise wide.same_time([seen[key], name])
        if numbered and not self.series.stem and keys not in (sorted(keys), sorted(keys)[::-1]):
            raise DataError(
                "not_wide",
                f"The column names {listed(self.series.names, 4)} look like measurements, not "
                "times. Put a row that holds the times above the curves.",
                "columns.wide",
            )

    def _is_other_measure(self, run: wide.Series) -> bool:
        """Whether the run is accounted for: `day_1, day_2` beside `week_1, week_2` is not."""
        return run is self.series or run.response_name != self.series.response_name

    def _warn_of_left_over(self, names: list[str]) -> None:
        if left := wide.left_over_times(names):
            message = (
                f"The curves were read from the columns {self.series.span}, without "
                f"{listed(left, 6)}. If those are times too, name them like the others."
            )
            self.lookup.warnings.append(Notice(code="wide_columns_unused", message=message))


def _named_columns(lookup: Lookup, columns: Columns) -> dict[str, Column]:
    """Return the column of each part that one column of the table plays."""
    named: dict[str, Column] = {}
    for part in ("subject", "time", "response", "group", "cluster", "time_origin"):
        name, field = getattr(columns, part), f"columns.{part}"
        if name is None or (not name and part in ("group", "cluster")):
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
            read = lookup.column if part in ("subject", "group", "cluster") else lookup.values
            named[part] = read(name, field)
        except DataError as error:
            if error.code != "missing_column":
                raise
            raise DataError(
                error.code, error.message + _hint(lookup, columns, part), field
            ) from None
    for one, other in combinations(named, 2):
        # A subject that is its own cluster is what leaving the cluster out means.
        if named[one].name == named[other].name and (one, other) != ("subject", "cluster"):
            raise _two_parts(named[one].name, one, other)
    return named


def _hint(lookup: Lookup, columns: Columns, part: str) -> str:
    if part == "time_origin":
        return f" Besides a column, the origin can be {listed(ORIGINS)}."
    if not columns.wide:
        return wide.wide_hint(lookup.names) if part in ("time", "response") else ""
    return f' If each row is one subject, give "{ROW_NUMBER}".' if part == "subject" else ""


def _covariate(lookup: Lookup, name: str) -> Covariate:
    column = lookup.values(name, _COVARIATES)
    if holds_dates(column) or column.cells.dtype.kind == "m":
        raise column.error(
            "not_numeric",
            "holds dates or durations, which cannot be a covariate. Give a number, such as an "
            "age, or labels that are not dates.",
        )
    return as_covariate(column)


def _two_parts(name: str, one: str, other: str) -> DataError:
    return DataError(
        "column_reused",
        f"Column {quoted(name)} is given for both columns.{one} and columns.{other}. "
        "Name a different column for each.",
        f"columns.{other}",
    )

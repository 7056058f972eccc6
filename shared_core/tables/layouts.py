"""The three layouts of a table: a row for each measurement, for each subject, or for each time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Columns
from shared_core.data.curves import Covariate
from shared_core.data.terms import parse_term
from shared_core.data.text import cell_text, folded, text_array
from shared_core.tables import wide
from shared_core.tables.cells import Column, as_covariate, as_numbers, parse_cells
from shared_core.tables.checks.codes import Part, warn_of_values, without_labelled_gaps
from shared_core.tables.checks.summaries import summary_labels
from shared_core.tables.dates import DAY, SECOND, as_moments, holds_dates
from shared_core.tables.lookup import Lookup
from shared_core.tables.notes import NO_NOTE
from shared_core.tables.time_axis import Placed
from shared_core.tables.time_labels import LabelledTimes, as_json, unsettled
from shared_core.tables.transposed import heading_groups
from shared_core.tables.visits import Timing

MAX_WIDE_CELLS = 5_000_000
COVARIATES = "columns.covariates"


class Long:
    """A table with a row for each measurement."""

    row_of: Indices | None = None

    def __init__(self, lookup: Lookup, named: dict[str, Column]) -> None:
        self.lookup = lookup
        self.time = Placed(named["time"])
        self.sources = [named["response"]]
        self.response_name = named["response"].name

    def find(self, name: str) -> str | None:
        return self.lookup.find(name, COVARIATES)

    def covariate(self, name: str) -> Covariate:
        return _covariate(self.lookup, name)


class Wide:
    """A table with a column for each time. A covariate is one column, or a run of its own."""

    def __init__(
        self, lookup: Lookup, columns: Columns, named: dict[str, Column], term_texts: Sequence[str]
    ) -> None:
        self.lookup, self.date_order = lookup, columns.date_order
        terms = [parse_term(text, lookup.find, COVARIATES) for text in term_texts]
        asked = [name for term in terms for name in term.columns]
        taken = {column.name for column in named.values()} | set(asked)
        free = [name for name in lookup.names if name not in taken]
        found = wide.find_series(free, columns.time_unit, self._holds_numbers, columns.response)
        absent = [name for name in asked if name not in lookup.names]
        self.varying = {name: run for name in absent if (run := wide.named_series(found, name))}
        others = [run for run in found if run not in self.varying.values()]
        self.series = self._response_series(others or found, free, columns)
        if columns.time_values:
            for name, run in self.varying.items():
                self.varying[name] = wide.with_times(run, free, columns.time_values)
        wide.check_series(self.series, free)
        count = len(self.series.names)
        _check_size(count, lookup)
        time_name, self.response_name = self._new_names(columns)
        self.row_of: Indices | None = np.tile(np.arange(lookup.n_rows), count)
        self.time = Placed(
            self._times(self.series, time_name), np.repeat(np.arange(count), lookup.n_rows)
        )
        self.sources = [lookup.values(name, "columns.response") for name in self.series.names]
        self._check_times(numbered=named["subject"].name not in lookup.names)
        in_runs = {name for run in found for name in run.names if self._is_other_measure(run)}
        in_runs |= {name for run in (self.series, *self.varying.values()) for name in run.names}
        left = wide.left_over_times([name for name in free if name not in in_runs])
        declined = {folded(name) for name in columns.time_values or {}}
        self._warn_of_left_over([name for name in left if folded(name) not in declined])
        if self.series.labelled:
            times = np.array(self._keys(self.series))
            mapping = dict(zip(self.series.names, times.tolist(), strict=True))
            labels = LabelledTimes(times, dict.fromkeys(left) | mapping, self.series.unit)
            self.time = replace(self.time, labels=labels)

    def find(self, name: str) -> str | None:
        new = {folded(own): own for own in (self.time.column.name, self.response_name)}
        return self.lookup.find(name, COVARIATES) or new.get(folded(name))

    def covariate(self, name: str) -> Covariate:
        assert self.row_of is not None
        if name not in self.varying:
            return _covariate(self.lookup, name).take(self.row_of)
        run = self.varying[name]
        if run.names == self.series.names:
            raise two_parts(name, "response", "covariates")
        wide.check_series(run, self.lookup.names)
        name_at = dict(zip(self._keys(run), run.names, strict=True))
        if len(name_at) < len(run.names):
            raise wide.same_time(run.names)
        keys = self._keys(self.series)
        values = np.full((len(keys), self.lookup.n_rows), np.nan)
        if sources := [self.lookup.values(name_at[k], COVARIATES) for k in keys if k in name_at]:
            shared = [key in name_at for key in keys]
            values[shared] = read_values(sources, "covariate").reshape(len(sources), -1)
        return Covariate(values.ravel())

    def _holds_numbers(self, name: str) -> bool:
        column = self.lookup.at(self.lookup.names.index(name))
        if column.is_numeric:
            return column.cells.dtype.kind != "b"
        try:
            return not column.note.problem and not parse_cells(column)[1].any()
        except DataError:
            return False

    def _response_series(
        self, found: list[wide.Series], free: list[str], columns: Columns
    ) -> wide.Series:
        if not found and columns.time_values:
            series = wide.Series((), (), ())
        elif not found and len(labels := wide.left_over_times(free)) > 1:
            problem = f"The headings {listed(labels, 6)} do not tell their times."
            raise unsettled("not_wide", problem, Timing({}, tuple(labels)), {})
        else:
            series = wide.response_series(found, columns.response, columns.time)
        if not columns.time_values:
            return series
        series = wide.with_times(series, free, columns.time_values)
        return series if series.names else wide.response_series([], None, None)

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
            raise two_parts(names[0], "time", "response")
        return names

    def _times(self, run: wide.Series, name: str) -> Column:
        cells = pd.Series(run.times, dtype="str")
        return Column(name, cells, "columns.wide", NO_NOTE, self.lookup.warnings)

    def _keys(self, run: wide.Series) -> list[float]:
        times = replace(self._times(run, self.time.column.name), warnings=[])
        keys: list[float] = (
            Placed(times).read(self.date_order, "number" if run.labelled else None)[0].tolist()
        )
        return keys

    def _check_times(self, numbered: bool) -> None:
        keys = self._keys(self.series)
        seen: dict[float, str] = {}
        for key, name in zip(keys, self.series.names, strict=True):
            if seen.setdefault(key, name) != name:
                raise wide.same_time([seen[key], name])
        is_bare = (
            not self.series.stem and not self.series.labelled and ":" not in self.series.names[0]
        )
        if numbered and is_bare and keys not in (sorted(keys), sorted(keys)[::-1]):
            raise DataError(
                "not_wide",
                f"The column names {listed(self.series.names, 4)} look like measurements, not "
                "times. Put a row that holds the times above the curves.",
                "columns.wide",
            )

    def _is_other_measure(self, run: wide.Series) -> bool:
        """Whether the run is accounted for: `day_1, day_2` beside `week_1, week_2` is not."""
        return run.response_name != self.series.response_name

    def _warn_of_left_over(self, left: list[str]) -> None:
        if left:
            message = (
                f"The curves were read from the columns {self.series.span}, without "
                f"{listed(left, 6)}. If those are times too, give them in columns.time_values, "
                f"where null leaves one out: {as_json(dict.fromkeys(left[:6]))}"
            )
            self.lookup.warnings.append(Notice(code="wide_columns_unused", message=message))


class Transposed:
    """A table with a row for each time and a column for each subject. Headings name the groups."""

    def __init__(self, lookup: Lookup, columns: Columns) -> None:
        self.lookup = lookup
        for part in ("cluster", "subject_within"):
            if getattr(columns, part) not in (None, "", columns.subject):
                raise _no_place_for(f"columns.{part}")
        time = lookup.values(columns.time or lookup.names[0], "columns.time")
        filters = [lookup.find(name) for name in columns.where or {}]
        sources = [
            replace(column, field="columns.response")
            for column in lookup.others(
                [time.name, *filters, lookup.find(columns.time_origin or "")]
            )
        ]
        self.sources = [lookup.readable(column) for column in self._subjects(sources)]
        _check_size(len(self.sources), lookup)
        self.row_of: Indices | None = np.tile(np.arange(lookup.n_rows), len(self.sources))
        self.column_of = np.repeat(np.arange(len(self.sources)), lookup.n_rows)
        self.time = Placed(time, self.row_of)
        self.response_name = columns.response or "value"
        subject = "subject" if lookup.find(columns.subject) else columns.subject
        numbers = pd.Series(np.arange(len(self.sources)))
        self.named = {"subject": Column(subject, numbers, "columns.subject", NO_NOTE, [])}
        if columns.group:
            self.named["group"] = self._groups(columns.group, columns)

    def find(self, name: str) -> str | None:
        return self.lookup.find(name, COVARIATES)

    def covariate(self, name: str) -> Covariate:
        if "group" not in self.named or name != self.named["group"].name:
            raise _no_place_for(COVARIATES)
        return as_covariate(self.named["group"]).take(self.column_of)

    def _subjects(self, sources: list[Column]) -> list[Column]:
        found, certain = summary_labels(text_array([column.name for column in sources]))
        if found.any():
            names = listed((c.name for c, yes in zip(sources, found, strict=True) if yes), 6)
            if certain:
                message = f"The columns {names} were taken for summaries and left out."
            else:
                message = f"The columns {names} were used as subjects. Remove any summary."
            code = "totals_skipped" if certain else "summary_rows"
            self.lookup.warnings.append(Notice(code=code, message=message))
        return [c for c, yes in zip(sources, found, strict=True) if not (yes and certain)]

    def _groups(self, name: str, columns: Columns) -> Column:
        groups = heading_groups([column.name for column in self.sources])
        if not 1 < len(set(groups)) <= len(groups) / 2:
            raise DataError(
                "missing_column",
                "In a transposed table the headings name the groups, as in "
                '"Placebo 1" and "Drug 1", but these do not. Rename the columns, or leave out '
                "columns.group.",
                "columns.group",
            )
        levels = (columns.levels or {}).get(name)
        note = replace(NO_NOTE, levels=list(map(cell_text, levels)) if levels else None)
        return Column(name, pd.Series(groups), "columns.group", note, self.lookup.warnings)


def read_values(sources: Sequence[Column], part: Part) -> Vector:
    """Return the numbers of the columns, one column after another, having looked for codes."""
    parts = [
        without_labelled_gaps(c, _stored_numbers(c) if c.note.was_numbers else as_numbers(c))
        for c in sources
    ]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    warn_of_values(sources, values, part)
    return values


def _stored_numbers(column: Column) -> Vector:
    """Return a measurement that SAS, SPSS or Stata showed as a duration or a date."""
    moments = as_moments(column, None)
    if moments is None:
        return as_numbers(column)
    unit = "days since 1970" if moments.are_dates else "seconds"
    column.warn("read_as_numbers", f"has the format of a date or a time, and was used as {unit}.")
    return moments.microseconds / (DAY if moments.are_dates else SECOND)


def _check_size(count: int, lookup: Lookup) -> None:
    if count < 1:
        raise DataError("not_wide", "No column is left to hold the curves.", "columns.wide")
    if count * lookup.n_rows > MAX_WIDE_CELLS:
        raise DataError(
            "too_many_rows",
            f"The wide table has {count * lookup.n_rows:,} cells, past the limit of "
            f"{MAX_WIDE_CELLS:,}. Send fewer subjects or a coarser grid of times.",
            "columns.wide",
        )


def _no_place_for(field: str) -> DataError:
    message = (
        f"A transposed table has no column for {field}. Leave that out, or send a row for each "
        "measurement."
    )
    return DataError("column_unused", message, field)


def _covariate(lookup: Lookup, name: str) -> Covariate:
    column = lookup.values(name, COVARIATES)
    if column.note.was_numbers:
        return Covariate(read_values([column], "covariate"))
    if holds_dates(column) or column.cells.dtype.kind == "m":
        raise column.error(
            "not_numeric",
            "holds dates or durations, which cannot be a covariate. Give a number, such as an "
            "age, or labels that are not dates.",
        )
    covariate = as_covariate(column)
    if covariate.levels is not None:
        return covariate
    values = without_labelled_gaps(column, covariate.values)
    warn_of_values([column], values, "covariate")
    return Covariate(values)


def two_parts(name: str, one: str, other: str) -> DataError:
    return DataError(
        "column_reused",
        f"Column {quoted(name)} is given for both columns.{one} and columns.{other}. "
        "Name a different column for each.",
        f"columns.{other}",
    )

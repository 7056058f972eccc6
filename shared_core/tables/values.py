"""Read the measured columns: the response's numbers, and the covariates."""

from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.data.curves import Covariate
from shared_core.tables.bounds import refuse_bounds
from shared_core.tables.cells import Column, as_covariate, as_numbers
from shared_core.tables.checks.codes import without_labelled_gaps
from shared_core.tables.dates import DAY, SECOND, as_moments, holds_dates


def read_values(sources: Sequence[Column]) -> Vector:
    """Return the numbers of the columns, one column after another."""
    parts = [
        without_labelled_gaps(c, _stored_numbers(c) if c.note.was_numbers else as_numbers(c))
        for c in sources
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def read_run(run: Sequence[Column | None], n_rows: int) -> Covariate:
    """Return a wide table's covariate that has a column for some of the times."""
    values = np.full((len(run), n_rows), np.nan)
    if sources := list(filter(None, run)):
        values[list(map(bool, run))] = read_values(sources).reshape(len(sources), -1)
    return Covariate(values.ravel())


def read_covariate(column: Column) -> Covariate:
    if column.note.was_numbers:
        return Covariate(read_values([column]))
    if holds_dates(column) or column.cells.dtype.kind == "m":
        raise column.error(
            "not_numeric",
            "holds dates or durations, which cannot be a covariate. Give a number, such as an "
            "age, or labels that are not dates.",
        )
    if column.note.levels is None:
        refuse_bounds(column)
    covariate = as_covariate(column)
    if covariate.levels is not None:
        return covariate
    return Covariate(without_labelled_gaps(column, covariate.values))


def _stored_numbers(column: Column) -> Vector:
    """Return a measurement that SAS, SPSS or Stata showed as a duration or a date."""
    moments = as_moments(column, None)
    if moments is None:
        return as_numbers(column)
    unit = "days since 1970" if moments.are_dates else "seconds"
    column.warn("read_as_numbers", f"has the format of a date or a time, and was used as {unit}.")
    return moments.microseconds / (DAY if moments.are_dates else SECOND)

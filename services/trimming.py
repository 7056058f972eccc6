"""Reduce a job's inline table to the columns that the job needs."""

import contextlib
from collections.abc import Callable, Iterator, Set
from dataclasses import replace
from functools import partial

import pandas as pd

from services.job_requests import Source, WorkRequest
from services.tables.keep import only
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Input
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.data.terms import parse_term
from shared_core.framework.method import AnyMethod, extra_terms
from shared_core.studies.screen_outcomes import find_outcomes
from shared_core.studies.screen_schema import ScreenSettings
from shared_core.tables.lookup import Lookup
from shared_core.tables.standards import checked_columns
from shared_core.tables.wide import find_runs, left_over_times

MIN_OUTCOMES, CELLS_AN_OUTCOME = 20, 300


def trimmed(request: WorkRequest, source: Source) -> pd.DataFrame:
    """Return the smallest of a few tables that give the job the same curves and warnings.

    The data checks can read any column, to tell the rows of one visit apart. Where that matters,
    such a column stays too, if possible with serial numbers in place of its values.
    """
    frame, needed = source.frame, _named(request, Lookup(source.frame))
    if needed >= set(frame):
        return frame
    builds = _builds(request, source)
    # The time must stay in proportion to the table, however many outcomes a screen makes of it.
    checked = max(MIN_OUTCOMES, frame.size // CELLS_AN_OUTCOME)
    expected = list(map(_trace, builds[:checked]))
    said = " ".join(words for words, _ in expected)
    others = frozenset(map(str, frame)) - needed
    mentioned, none = frozenset(name for name in others if quoted(name) in said), frozenset[str]()
    choices = [(none, none), (none, mentioned), (mentioned, none)] * (len(builds) <= checked)
    for as_they_are, numbered in dict.fromkeys([*choices, (none, others), (mentioned, others)]):
        smaller = _with_numbered(frame, needed | as_they_are, numbered)
        if (
            list(map(_trace, _builds(request, replace(source, frame=smaller))[:checked]))
            == expected
        ):
            return smaller
    return frame


def _parts(request: WorkRequest) -> tuple[Columns, AnyMethod, Input]:
    """Every kind of request that takes a table has `columns` and `options`."""
    fields, method = dict(request), METHODS[request.test]
    return fields["columns"], method, method.options.model_validate(fields["options"])


def _named(request: WorkRequest, lookup: Lookup) -> set[str]:
    """Return the columns that the request names, and those that the data checks know by name."""
    columns, _, options = _parts(request)
    if columns.transposed:
        return set(lookup.names)

    def find(name: str) -> str | None:
        try:
            return lookup.find(name)
        except DataError:
            return None

    names = [
        *_texts(columns.model_dump()),
        *_texts(request.model_dump(include={"by", "responses"})),
    ]
    for text in (*columns.covariates, *extra_terms(options)):
        names += parse_term(text, find, "columns.covariates").columns
    needed = {*filter(None, map(find, names)), *checked_columns(lookup.names)}
    if columns.wide:
        needed.update(*(run.names for run in find_runs(lookup.names, columns.time_unit)))
        needed.update(left_over_times(lookup.names))
    return needed


def _texts(fields: dict[str, object]) -> Iterator[str]:
    """Yield whatever could name a column: a field's text, its list's items or its object's keys."""
    for value in fields.values():
        each = value if isinstance(value, list | dict) else [value]
        yield from (text for text in each if isinstance(text, str))


def _with_numbered(frame: pd.DataFrame, kept: Set[str], numbered: Set[str]) -> pd.DataFrame:
    smaller = only(frame, kept)
    for place, name in enumerate(
        name for name in frame.columns if name in kept or name in numbered
    ):
        if name not in kept:
            smaller.insert(place, name, _numbered(frame[name]))
    return smaller


def _numbered(cells: pd.Series) -> pd.Series:
    return pd.Series(pd.factorize(cells)[0], cells.index).where(cells.notna())


def _builds(request: WorkRequest, source: Source) -> list[Callable[[], Curves]]:
    """Return a function for each set of curves that the job reads."""
    columns, method, options = _parts(request)
    if not isinstance(request, ScreenSettings):
        return [partial(replace(source, warnings=()).curves, columns, method, options)]
    with contextlib.suppress(DataError):
        outcomes, _ = find_outcomes(source.frame, request, method.needs, extra_terms(options))
        return [outcome.curves for outcome in outcomes]
    return []


def _trace(build: Callable[[], Curves]) -> tuple[str, object]:
    """Return what the data checks say of some curves, and what those hold."""
    try:
        found = build()
    except DataError as error:
        return error.message, None
    arrays = (found.time, found.response, *(each.values for each in found.covariates.values()))
    held = (found.variables, found.dropped_rows, *(array.tobytes() for array in arrays))
    return " ".join(notice.message for notice in found.warnings), held

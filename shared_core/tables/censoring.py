"""Which responses are known only to lie beyond a limit, and where that limit is.

The marks stand in the cells, in a column beside them as a standard has it, or in the request.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, fix, quoted
from shared_core.data.columns import Columns
from shared_core.data.text import text_array
from shared_core.tables.bounds import BOUND, GREATER, LESS, split_bounds
from shared_core.tables.cells import Column, as_numbers, parse_cells
from shared_core.tables.checks.codes import suspect_codes
from shared_core.tables.layouts import TableLayout
from shared_core.tables.lookup import Lookup
from shared_core.tables.numbers import parse_numbers
from shared_core.tables.standards import RESULT_TEXT, is_named, plain_name

# OMOP's concepts for < and <=, for > and >=, and for = and none.
_LESS, _GREATER = f"{LESS}|^417175[46]$", f"{GREATER}|^(?:4172704|4171755)$"
_EQUAL = "^(?:==?|4172703|0|NA)$"
_COMPUTED = r"p?chg.*|change.*|r2base"
_LIMITS = ((-1, "detection_limit", "lloq", "smallest"), (1, "upper_limit", "uloq", "largest"))


@dataclass(frozen=True)
class _Marks:
    """A standard's `column` that marks some values of the column named `of` as bounds."""

    column: Column
    of: str
    side: Vector


def with_limits(
    lookup: Lookup, layout: TableLayout, columns: Columns, values: Vector, side: Vector | None
) -> tuple[Vector, Vector | None]:
    """Return the response with each censored row at its limit, and the rows' sides, if any.

    `values` and `side` are what the response's own cells say.
    """
    source, name = layout.sources[0], plain_name(layout.response_name)
    marks = list(_standard_marks(lookup)) if layout.row_of is None else []
    if columns.censored:
        own = _declared_marks(lookup, layout, columns.censored)
        marks = [*(each for each in marks if each.column.name != own.column.name), own]
    declared = columns.detection_limit is not None or columns.upper_limit is not None
    if side is None and not marks and not declared:
        return values, None
    side = np.zeros(len(values)) if side is None else side
    for each in marks:
        if each.of in ("", name):
            values, side = _marked(each, values, side)
        elif name != plain_name(each.column.name):
            _doubt_computed(lookup, source, each)
    measured = values[side == 0]
    # A code for "missing" lies beyond any limit, and must stay in sight of its own check.
    codes = [] if "suspect_code" in columns.accept else suspect_codes(measured, "covariate")
    is_plain = ~np.isin(values, codes)
    for sign, field, standard, extreme in _LIMITS:
        limit = _limit(lookup, layout, getattr(columns, field), f"columns.{field}", len(values))
        is_open = (side == sign) & np.isnan(values)
        reached = is_open | ((side == 0) & is_plain & (sign * values > sign * limit))
        reached |= (side == 0) & (values == limit)
        values, side = np.where(reached, limit, values), np.where(reached, sign, side)
        for column in _limit_columns(lookup, name, standard) if is_open.any() else ():
            own_limit = _limit(lookup, layout, column.name, column.field, len(values))
            values = np.where(is_open & np.isnan(values), own_limit, values)
        if (unknown := is_open & np.isnan(values)).any():
            row = lookup.row_number(int(unknown.argmax()) % lookup.n_rows)
            edge = sign * np.fmax.reduce(sign * measured, initial=-np.inf)
            label = f"Take the {extreme} measured value, {edge:g}, as the limit"
            lookup.doubt(
                "limit_needed",
                f"Column {quoted(layout.response_name)} has {unknown.sum():,} values beyond a "
                f"limit that the table does not give, first in row {row}. Set columns.{field} to "
                "that number, or to the column that holds it.",
                f"columns.{field}",
                *[fix(label, **{field: float(edge)})] * bool(np.isfinite(edge)),
            )
    return values, side if side.any() else None


def stated_beside(lookup: Lookup, response: Column) -> list[Column]:
    """Return the column, if any, in which a standard writes the response as text."""
    return [c for c in lookup.checked(RESULT_TEXT) if _number_of(c) == plain_name(response.name)]


def refuse_marked(lookup: Lookup, covariate: Column) -> None:
    """Refuse a covariate that a standard's columns mark as censored."""
    name = plain_name(covariate.name)
    if is_named(name, "aval|valueasnumber|[a-z]{2}stresn"):
        for marks in (each for each in _standard_marks(lookup) if each.of == name):
            raise covariate.error(
                "not_numeric",
                "is a covariate, which cannot lie beyond a detection limit, but in "
                f"{quoted(marks.column.name)}, {marks.column.first_of(marks.side != 0)}. Copy it "
                "to a column in which such values are replaced.",
            )


def _standard_marks(lookup: Lookup) -> Iterator[_Marks]:
    """Yield the columns that mark any row. One that says more comes later."""
    ways = [
        ("comparator", "", _LESS, _GREATER),
        ("operatorconceptid", "valueasnumber", _LESS, _GREATER),
        ("dtype", "aval", "(?i)^(?:HALF)?LLOQ$", "(?i)^ULOQ$"),
    ]
    for name, of, below, above in ways:
        for column in lookup.checked(name):
            if (side := 1.0 * column.holding(above) - column.holding(below)).any():
                yield _Marks(column, of, side)
    for column in lookup.checked(RESULT_TEXT):
        if not column.is_numeric and column.holding(BOUND).any():
            plain, sides = split_bounds(column)
            # Answers such as "<1", "1-2" and ">2" are categories, which the number codes.
            numbers = lookup.optional(_number_of(column), "columns.response")
            coded = parse_cells(plain)[1] & (numbers.has_value if numbers else True)
            if sides is not None and not coded.any():
                yield _Marks(column, _number_of(column), sides)


def _number_of(text: Column) -> str:
    name = plain_name(text.name)
    return "aval" if name == "avalc" else f"{name[:-1]}n"


def _declared_marks(lookup: Lookup, layout: TableLayout, name: str) -> _Marks:
    column = lookup.column(name, "columns.censored")
    if layout.row_of is not None:
        message = "cannot mark the values of several columns. Write the bounds in their cells."
        raise column.error("column_unused", message)
    side = 1.0 * column.holding(_GREATER) - column.holding(_LESS)
    if (other := (side == 0) & ~column.blank & ~column.holding(_EQUAL)).any():
        raise column.error(
            "invalid_censoring",
            f'must hold "<", ">", "=" or nothing, but {column.first_of(other)}. Replace such '
            "cells, with columns.recode or in the file.",
        )
    return _Marks(column, "", side)


def _marked(marks: _Marks, values: Vector, side: Vector) -> tuple[Vector, Vector]:
    column, marked = marks.column, marks.side != 0
    if is_named(column.name, "dtype"):
        halved = column.holding("(?i)^HALF") & marked & (side == 0)
        values = np.where(halved, 2 * values, values)
    elif marks.of and is_named(column.name, RESULT_TEXT):
        # The number beside a bound is a substitute, such as zero or half the limit.
        stated = parse_cells(split_bounds(column)[0])[0]
        values = np.where(marked & ((side == 0) | ~np.isnan(stated)), stated, values)
    elif not marks.of:
        # In a table of several measures, the mark may be another column's.
        marked &= ~np.isnan(values) | (column.field == "columns.censored")
    return values, np.where(marked, marks.side, side)


def _doubt_computed(lookup: Lookup, response: Column, marks: _Marks) -> None:
    """A change from a bound, or a copy under another name, has lost the mark."""
    name, column = plain_name(response.name), marks.column
    if marks.of in name or is_named(name, _COMPUTED) or not lookup.find(marks.of):
        label = f"Take the rows that {quoted(column.name)} marks as bounds"
        response.doubt(
            "derived_rows",
            f"seems computed from values that are only bounds: in {quoted(column.name)}, "
            f"{column.first_of(marks.side != 0)}. Name the measured value itself as the response, "
            "with columns.transform for a logarithm, and the baseline as a covariate.",
            *[fix(label, censored=column.name)] * (marks.of == "valueasnumber"),
        )


def _limit_columns(lookup: Lookup, response: str, kind: str) -> list[Column]:
    """SDTM's limits are in the standard unit, which the original result may not have."""
    return [] if response.endswith("orres") else lookup.checked(f"([a-z]{{2}}|a)?{kind}")


def _limit(
    lookup: Lookup, layout: TableLayout, given: float | str | None, field: str, size: int
) -> Vector:
    """Return each row's limit, NaN where it has none."""
    if isinstance(given, str) and not lookup.find(given, field):
        number = parse_numbers(text_array([given]), ".")[0]
        given = number if np.isfinite(number) else given
    if not isinstance(given, str):
        return np.full(size, np.nan if given is None else given)
    column = lookup.values(given, field)
    if column.name in (source.name for source in layout.sources):
        raise DataError("column_reused", f"The response cannot be its own {field}.", field)
    limits = as_numbers(split_bounds(column)[0])
    return limits if layout.row_of is None else limits[layout.row_of]

"""What a response such as `AVAL` measured, in the table's own words."""

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.data.text import folded
from shared_core.tables.cells import Column
from shared_core.tables.checks.measures import levels_of, units_of
from shared_core.tables.layouts import TableLayout
from shared_core.tables.lookup import Lookup
from shared_core.tables.standards import MEASURE, PARAMETER, is_named, plain_name

LONGEST = 100
# Columns that hold any measure's values, and what each does to the measure.
_VALUES = {
    "avalc?|[a-z]{2}(stres[nc]|orres)|valueasnumber|(lab|test)?(value|result)": "{}",
    "chg": "change from baseline in {}",
    "pchg": "percent change from baseline in {}",
    "r2base": "ratio to baseline of {}",
}
# Names come before codes.
_NAMES = (
    "param|[a-z]{2}test|conceptname",
    "(measurement|observation)sourcevalue",
    PARAMETER,
    MEASURE,
)


def measure_name(lookup: Lookup, layout: TableLayout, measured: Mask) -> str | None:
    """Return the one measure of the `measured` rows, or else the file's label for the column."""
    response, own = layout.response_name, None
    if layout.row_of is None:
        own = layout.sources[0].note.variable_label
    form = next((form for names, form in _VALUES.items() if is_named(response, names)), None)
    named = (lookup.at(k) for p in _NAMES for k, n in enumerate(lookup.names) if is_named(n, p))
    if form and (name := next(filter(None, (_only(c, measured) for c in named)), None)):
        units = [_only(c, measured) for c in units_of(lookup, plain_name(response), measured)]
        unit = next((unit for unit in units if unit and not unit.isdigit()), None)
        if unit and f"({folded(unit)})" not in folded(name):
            name += f" ({unit})"
        own = form.format(name)
    return own and (own if len(own) <= LONGEST else own[: LONGEST - 1] + "…")


def _only(column: Column, measured: Mask) -> str | None:
    """Return the value that all of these rows share. A bare code is led by its column's name."""
    codes = column.codes[measured]
    if not len(codes) or codes.min() < 0 or codes.min() != codes.max():
        return None
    for (text,) in levels_of(column, np.flatnonzero(measured)[:1]):
        is_code = text.isdigit() and not is_named(column.name, ".*unit.*")
        return f"{column.name} {text}" if is_code else text
    return None

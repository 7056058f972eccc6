"""A response that pools several measures, body sites or units, by the columns that name those."""

import re
from collections.abc import Collection

import numpy as np

from shared_core.base.arrays import Indices, Mask
from shared_core.base.errors import fix, listed, quoted
from shared_core.data.text import cell_text, folded, words_of
from shared_core.tables.bounds import BOUND
from shared_core.tables.cells import Column
from shared_core.tables.censoring import stated_beside
from shared_core.tables.doubts import MAX_FIXES, Fix, as_setting
from shared_core.tables.keys import any_codes
from shared_core.tables.layouts import TableLayout
from shared_core.tables.lookup import Lookup
from shared_core.tables.selection import WHERE
from shared_core.tables.standards import PARAMETER, UNIT, is_named, plain_name

IDENTIFIERS = {"id", "name", "mrn", "patient", "subject", "subjid", "usubjid", "participant"}
MEASURES = {"test", "parameter", "analyte", "measure", "variable", "marker", "biomarker", "assay"}
MEASURES |= {"param", "outcome", "endpoint", "metric", "item"}
# A column called "unit" may as well hold wards.
_A_UNIT = re.compile(
    r"[^/]*/(?:\d.*|[dmuμnf]?l|[mk]?g|[cm]?m[m23]*|min|h|hr|s|sec|d|day|m?mol)(?:/.*)?|%|percent|"
    r"[kmuμnp]?(?:g|m|l|mol|s|pa|j|v|iu)|cm|lbs?|oz|pounds?|in|inch(?:es)?|ft|(?:kilo)?grams?|"
    r"mm\[?hg\]?|cmh2o|°?[cf]|deg[cf]?|cel(?:sius)?|fahrenheit|rad|\[.*\]|k?cal|min|h|(?:log.*)?copies"
)
_SAME_UNITS = {"mcg": "ug", "μ": "u", "iu": "u", "[": "", "]": ""}


def measured_rows(lookup: Lookup, layout: TableLayout) -> Mask:
    """Mark the table's rows that hold a response, or a bound on it."""
    bounds = [text.holding(BOUND) for text in stated_beside(lookup, layout.sources[0])]
    marked: Mask = np.logical_or.reduce([*(source.has_value for source in layout.sources), *bounds])
    return marked


def check_measures(
    lookup: Lookup, layout: TableLayout, measured: Mask, used: Collection[str]
) -> None:
    """These need not share their times to spoil a curve. A column in `used` is no fault."""
    if any(column.name in used for column in lookup.checked(PARAMETER)):
        return
    response, table_rows = layout.response_name, np.flatnonzero(measured)
    sites = [] if layout.sources[0].note.one_site else lookup.checked("bodysite")
    units = units_of(lookup, plain_name(response), measured)
    for found in (lookup.checked(PARAMETER), sites, units):
        for column in found if all(column.name not in used for column in found) else ():
            levels = levels_of(column, table_rows)
            if len(levels := _distinct_units(column, levels) if found is units else levels) > 1:
                message, fixes = pooled(column, levels, response, found is units)
                lookup.doubt("pooled_measures", message, WHERE, *fixes)
                return


def levels_of(column: Column, table_rows: Indices) -> list[list[str]]:
    """Return the column's values in those rows, in order of sight, each as a list of spellings."""
    cells = column.cells.take(table_rows).dropna()
    cells = cells.iloc[np.unique(any_codes(cells), return_index=True)[1]]
    shown = (column.note.labels.get(text, text) for text in map(cell_text, cells.astype(object)))
    return [[text] for text in {folded(text): text for text in shown if text.strip()}.values()]


def pooled(
    column: Column, levels: list[list[str]], response: str, are_units: bool = False
) -> tuple[str, list[Fix]]:
    """Return the message and the fixes for a column whose `levels` the response pools."""
    start = f"Column {quoted(response)} pools rows that differ in {quoted(column.name)}"
    words = set(words_of(column.name))
    if words & IDENTIFIERS and not words & {*MEASURES, "concept"}:
        message = f"{start}. If that tells subjects apart, name it in columns.subject_within."
        return message, [
            fix(f"Tell subjects apart by {quoted(column.name)}", subject_within=column.name)
        ]
    settings = [{column.name: each[0] if len(each) == 1 else each} for each in levels[:MAX_FIXES]]
    other = (
        "convert them to one unit"
        if are_units
        else "name that column as the group, or screen by it"
    )
    message = (
        f"{start} ({listed((each[0] for each in levels), 6)}). Pick one with columns.where, such "
        f"as {as_setting({column.name: levels[0][0][:200]})}, or {other}."
    )
    labels = (f"Keep the rows with {quoted(column.name)} = {quoted(each[0])}" for each in levels)
    return message, [fix(label, where=each) for label, each in zip(labels, settings, strict=False)]


def units_of(lookup: Lookup, response: str, measured: Mask) -> list[Column]:
    """Return the columns that give the unit of this response, and not of another form of it."""
    found = {plain_name(column.name): column for column in lookup.checked(UNIT)}
    own = ["units?|uom", f"(result|value|lab|test|{re.escape(response)})units?"]
    if response.endswith("orres"):
        own.append("[a-z]{2}orresu")
    else:
        own.append("avalu" if "avalu" in found and "stres" not in response else "[a-z]{2}stresu")
    # OMOP writes zero where the source's unit was not mapped.
    concept = found.get("unitconceptid")
    is_mapped = concept and not (measured & (concept.blank | concept.holding("^0$"))).any()
    own.append("unitconceptid" if is_mapped else "unit(conceptid|sourcevalue)")
    return [column for name, column in found.items() if re.fullmatch("|".join(own), name)]


def _distinct_units(column: Column, levels: list[list[str]]) -> list[list[str]]:
    """Join the spellings of one unit, and leave out what is no unit."""
    is_standard = is_named(column.name, "avalu|[a-z]{2}(stresu|orresu)|unit(conceptid|sourcevalue)")
    units: dict[str, list[str]] = {}
    for (text,) in levels:
        key = folded(text)
        if key not in ("0", "na") and (is_standard or _A_UNIT.fullmatch(key)):
            for spelling, usual in _SAME_UNITS.items():
                key = key.replace(spelling, usual)
            units.setdefault(key, []).append(text)
    return list(units.values())

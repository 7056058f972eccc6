"""Values that are no measurements: codes for "missing", and a heap at a detection limit."""

from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import fix, quoted
from shared_core.data.columns import Columns
from shared_core.data.terms import FactorName
from shared_core.data.text import cell_text
from shared_core.tables.cells import Column
from shared_core.tables.checks.codes import Part, suspect_codes
from shared_core.tables.layouts import COVARIATES
from shared_core.tables.lookup import Lookup
from shared_core.tables.outcomes import EXPOSURE
from shared_core.tables.rows import Rows
from shared_core.tables.standards import PLACE, is_named

MIN_HEAP_SHARE = 0.05
# A response whose range has no more steps than this may be a score, with a floor and a ceiling.
MAX_SCORE_STEPS = 150
# A covariate with no more whole values than this may number sites.
MAX_SITES = 30


def check_values(lookup: Lookup, rows: Rows, columns: Columns) -> None:
    """Check the response, the time at risk and the numeric covariates, in the rows that count."""
    names, layout = rows.variables, rows.layout
    observed = rows.usable if rows.censoring is None else rows.usable & (rows.censoring == 0)
    response = np.where(observed, rows.response, np.nan)
    if names.family != "binomial":
        codes = _check_codes(layout.sources, response, "response")
        if names.family == "gaussian" and not codes:
            _check_heaps(lookup, rows, columns, response)
    factors = {term.columns[0] for term in rows.terms if isinstance(term.label, FactorName)}
    numbers = [
        (name, covariate.values, COVARIATES)
        for name, covariate in rows.covariates.items()
        if covariate.levels is None and name not in (names.time, *factors)
        if not is_named(name, PLACE)
    ]
    if names.exposure and rows.exposure is not None:
        numbers.append((names.exposure, rows.exposure, EXPOSURE))
    for name, values, field in numbers:
        values = np.where(rows.usable, values, np.nan)
        if name in layout.varying:
            _check_codes(layout.varying[name], values, "covariate")
        elif column := lookup.optional(name, field):
            by_row = np.fmax.reduce(values.reshape(-1, lookup.n_rows))
            _check_codes([column], by_row, "covariate")


def _check_codes(sources: Sequence[Column | None], values: Vector, part: Part) -> list[float]:
    """`values` holds the cells of the `sources`, which follow one another."""
    codes = suspect_codes(values, part)
    if not codes:
        return []
    marks = np.isin(values, codes).reshape(len(sources), -1)
    hit = [(c, marked) for c, marked in zip(sources, marks, strict=True) if c and marked.any()]
    column, marked = hit[0]
    prefix = f"{column.name}=" if len(hit) == 1 else ""
    setting = "|".join(prefix + cell_text(code) for code in codes)
    others = f", as in {len(hit) - 1} more of the columns" if len(hit) > 1 else ""
    gone = {c.name: dict.fromkeys(map(cell_text, c.cells[own].unique())) for c, own in hit}
    shown = " and ".join(map(cell_text, codes))
    fixes = [
        fix(f"Take {shown}{f' in {quoted(column.name)}' * bool(prefix)} as missing", recode=gone)
    ]
    distinct = np.unique(values[~np.isnan(values)])
    if column.field == COVARIATES and len(sources) == 1 and not (distinct % 1).any():
        levels = {column.name: [cell_text(distinct[0])]}
        fixes += [fix(f"Use {quoted(column.name)} as a factor", levels=levels)] * (
            len(distinct) <= MAX_SITES
        )
    column.doubt(
        "suspect_code",
        f'has what looks like a code for "missing": {column.first_of(marked)}{others}. If it is '
        f"no measurement, empty those cells, or read the file with missing={quoted(setting)}.",
        *fixes,
    )
    return codes


def _check_heaps(lookup: Lookup, rows: Rows, columns: Columns, response: Vector) -> None:
    ends = (
        (-1, "detection_limit", "smallest", np.fmin.reduce(response)),
        (1, "upper_limit", "largest", np.fmax.reduce(response)),
    )
    for sign, field, extreme, edge in ends:
        is_marked = rows.censoring is not None and (rows.censoring == sign).any()
        if is_marked or edge == 0 or getattr(columns, field) is not None:
            continue
        heap = np.flatnonzero(response == edge)
        if len(heap) < max(4, MIN_HEAP_SHARE * len(rows.measured)):
            continue
        is_spread = np.ptp(rows.time[heap]) and np.ptp(rows.owner[heap])
        if is_spread and _is_cut_off(response[~np.isnan(response)], sign):
            lookup.doubt(
                "heaped_at_limit",
                f"Column {quoted(rows.variables.response)} has {len(heap):,} of its "
                f"{len(rows.measured):,} values at its {extreme}, {edge:g}, first in row "
                f"{rows.row_number(heap[0])}. If they stand for values beyond a limit of the "
                f"assay, set columns.{field} to {cell_text(edge)}: used as they are, they shrink "
                "effects and bend trends.",
                f"columns.{field}",
                fix(f"Take {edge:g} as a limit", **{field: float(edge)}),
            )


def _is_cut_off(values: Vector, sign: int) -> bool:
    """Whether a continuous response is heaped at one end, unlike a score or a rounded one."""
    distinct, counts = np.unique(values, return_counts=True)
    low, high = distinct[0], distinct[-1]
    if len(distinct) < 10:
        return False
    edge, heap, near = (
        (low, counts[0], counts[1:4]) if sign < 0 else (high, counts[-1], counts[-4:-1])
    )
    is_whole = not (distinct % 1).any()
    is_coarse = high - low <= MAX_SCORE_STEPS * np.diff(distinct).min()
    # Scales end at 1, at a whole number up to 10, or at 100. Counts of stays or doses start at 1.
    if sign > 0:
        ends_a_scale = edge in (*range(1, 11), 100) and low >= -edge
    else:
        ends_a_scale = (edge == 1 and (is_whole or high <= 10)) or (
            edge in (-1, -100) and high <= -edge
        )
    return not (ends_a_scale or (is_whole and is_coarse)) and bool(heap >= 2 + 2 * near.mean())

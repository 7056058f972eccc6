"""Keep subjects' labels out of results, where they would be a factor's levels or settings."""

from dataclasses import replace
from typing import Any

import numpy as np

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Covariate, Curves
from shared_core.data.terms import FactorName, GroupingName
from shared_core.data.text import folded

# Another column, such as a name or a record number, identifies subjects if it has this many levels
# and this share of them belongs to one subject each.
MIN_LEVELS, MIN_SHARE = 5, 0.9
# Fewer labels than three select too few subjects for any test.
MAX_VALUES = 2


def without_subject_labels(curves: Curves) -> Curves:
    """Rename the levels of each factor that identifies subjects to #1, #2, ..., in their order."""
    uses = [(name, t.label) for t in (*curves.terms, *curves.extra_terms) for name in t.columns]
    reported = {name for name, text in uses if not isinstance(text, GroupingName)}
    made_factors = {name for name, text in uses if isinstance(text, FactorName)}
    for name, covariate in curves.covariates.items():
        is_factor = covariate.levels is not None or name in made_factors
        if name in reported and is_factor and _identifies(curves, name):
            curves = _numbered(curves, name)
    return curves


def _identifies(curves: Curves, name: str) -> bool:
    if name in (curves.variables.subject, curves.variables.cluster):
        return True
    values = curves.covariates[name].values
    known = ~np.isnan(values)
    levels, level = np.unique(values[known], return_inverse=True)
    if len(levels) < MIN_LEVELS:
        return False
    pairs = np.unique(curves.subject_of_curve[curves.curve[known]] * len(levels) + level)
    is_fixed = len(np.unique(pairs // len(levels))) == len(pairs)
    return is_fixed and bool(np.mean(np.bincount(pairs % len(levels)) == 1) >= MIN_SHARE)


def _numbered(curves: Curves, name: str) -> Curves:
    more = curves.covariate_rows
    values = np.concatenate([rows.covariates[name].values for rows in (curves, more) if rows])
    distinct = np.unique(values[~np.isnan(values)])
    levels = tuple(f"#{number + 1}" for number in range(len(distinct)))

    def recoded(own: Covariate) -> dict[str, Covariate]:
        codes = np.where(np.isnan(own.values), np.nan, np.searchsorted(distinct, own.values))
        return {name: Covariate(codes, levels)}

    notice = Notice(
        code="levels_numbered",
        message=f"Column {quoted(name)} identifies subjects, and results hold no subject labels. "
        "Its levels are shown as #1, #2 and so on, in their usual order.",
    )
    return replace(
        curves,
        covariates={**curves.covariates, **recoded(curves.covariates[name])},
        covariate_rows=more
        and replace(more, covariates={**more.covariates, **recoded(more.covariates[name])}),
        warnings=(*curves.warnings, notice),
    )


def without_labels(columns: dict[str, Any], by: str | None) -> dict[str, Any]:
    """Give only the number of the values that a setting lists for a column, unless they are safe.

    Any column can identify subjects, and by now the table may be gone.
    """

    def keys(*names: str | None) -> set[str]:
        return {folded(name).replace("_", "") for name in names if name}

    safe = keys(by, *map(columns.get, ("time", "group", "response")))
    labels = keys(*map(columns.get, ("subject", "cluster")))

    def shown(name: str, values: object) -> object:
        count = len(values) if isinstance(values, list | dict) else 1
        if keys(name) <= safe or (count <= MAX_VALUES and not keys(name) <= labels):
            return values
        return f"{count:,} value{'s' * (count > 1)}, not shown"

    return columns | {
        setting: {name: shown(name, values) for name, values in by_column.items()}
        for setting, by_column in columns.items()
        if isinstance(by_column, dict) and setting != "time_values"
    }

"""A first visit at which everyone has one value by design, as in a change from baseline.

One at which the response is a covariate's copy, as ADaM's AVAL is BASE's, says no more.
"""

from dataclasses import replace

import numpy as np

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Curves
from shared_core.formula.frame import TRANSFORMS
from shared_core.inference.effects import time_in_words
from shared_core.model.covariance.structures import has_one_start

MIN_COPIES = 5


def starts_settled(curves: Curves) -> bool:
    return has_one_start(curves) or bool(copied_covariate(curves))


def without_fixed_baseline(curves: Curves) -> Curves:
    """Leave those rows out, if there are any, and say so in the warnings."""
    if not starts_settled(curves):
        return curves
    outcome = "Those rows say nothing, and were left out."
    return select_rows(_warned(curves, outcome), curves.grid_index > 0)


def with_fixed_baseline(curves: Curves) -> Curves:
    """Keep those rows, and warn of them."""
    if not starts_settled(curves):
        return curves
    return _warned(
        curves,
        "The model gives those rows a variance that they lack, which distorts its standard "
        "errors. Set the option drop_fixed_baseline to leave them out.",
    )


def copied_covariate(curves: Curves) -> str | None:
    """Return the covariate that equals the response at the first visit, and not throughout."""
    names, is_first = curves.variables, curves.grid_index == 0
    if names.link or len(curves.grid) < 2 or is_first.sum() < MIN_COPIES:
        return None
    with np.errstate(all="ignore"):
        for name, column in curves.covariates.items():
            values = (
                TRANSFORMS[names.transform](column.values) if names.transform else column.values
            )
            is_equal = np.isclose(values, curves.response, 1e-9, 0)
            if not column.levels and is_equal[is_first].all() and not is_equal.all():
                return name if np.ptp(values[is_first]) else None
    return None


def _warned(curves: Curves, outcome: str) -> Curves:
    names, value = curves.variables, curves.response[curves.grid_index.argmin()]
    when = time_in_words(names, curves.grid[0])
    fact = f"is {value:g} for everyone at {when}, as in a change from baseline"
    if names.link:
        fact = f"is the same for everyone at {when}"
    elif name := copied_covariate(curves):
        fact = f"equals the covariate {quoted(name)} at {when}"
    notice = Notice(
        code="fixed_baseline", message=f"{quoted(names.response_label)} {fact}. {outcome}"
    )
    return replace(curves, warnings=(*curves.warnings, notice))

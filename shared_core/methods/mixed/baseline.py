"""A first visit at which everyone has one value by design, as in a change from baseline."""

from dataclasses import replace

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Curves
from shared_core.inference.effects import time_in_words
from shared_core.model.covariance.structures import has_fixed_baseline


def without_fixed_baseline(curves: Curves) -> Curves:
    """Leave those rows out, if there are any, and say so in the warnings."""
    if not has_fixed_baseline(curves):
        return curves
    outcome = "Those rows say nothing, and were left out."
    return select_rows(_warned(curves, outcome), curves.grid_index > 0)


def with_fixed_baseline(curves: Curves) -> Curves:
    """Keep those rows, and warn of them."""
    if not has_fixed_baseline(curves):
        return curves
    return _warned(
        curves,
        "The model gives those rows a variance that they lack, which distorts its standard "
        "errors. Set the option drop_fixed_baseline to leave them out.",
    )


def _warned(curves: Curves, outcome: str) -> Curves:
    names, value = curves.variables, curves.response[curves.grid_index.argmin()]
    notice = Notice(
        code="fixed_baseline",
        message=f"{quoted(names.response_label)} is {value:g} for everyone at "
        f"{time_in_words(names, curves.grid[0])}, as in a change from baseline. {outcome}",
    )
    return replace(curves, warnings=(*curves.warnings, notice))

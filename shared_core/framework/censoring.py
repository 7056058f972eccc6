"""What a result says of its censored values."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.attendance import is_measured
from shared_core.data.curves import Curves
from shared_core.formula.default import MAX_COMPARED_VISITS, has_visits
from shared_core.framework.results import Censored
from shared_core.inference.effects import time_in_words
from shared_core.model.covariance.stratified import MAX_STRATA

MAX_NAMED = 4


def censored_visit_notices(curves: Curves) -> Iterator[Notice]:
    if curves.censoring is None:
        return
    if places := [place for each in _groupings(curves) for place in _censored_places(each)]:
        where = "; ".join(places[:MAX_NAMED]) + "; and elsewhere" * (len(places) > MAX_NAMED)
        yield Notice(
            code="censored_visit",
            message=f"All or nearly all values of {quoted(curves.variables.response)} are censored "
            f"{where}. Bounds alone do not say how far beyond the limit a mean lies. So an "
            "estimate there is missing or weak, and an average over time leaves out the times that "
            "have none.",
        )


def censoring_in_words(censored: Censored) -> str:
    """Say how censored values were treated, for a methods paragraph."""
    counts = {"below": censored.below, "above": censored.above}
    sides = " and ".join(f"{count:,} {side}" for side, count in counts.items() if count)
    return (
        f"Values beyond a limit of measurement ({sides}) were treated as censored: each entered "
        "the normal likelihood as the probability of lying beyond its limit, which was evaluated "
        "by expectation propagation (Minka 2001). Any fit with a flexible covariance took the "
        "penalty of Firth (1993)."
    )


def _groupings(curves: Curves) -> list[Curves]:
    """Without a group column, each small factor that is fixed along the curves stands in."""
    found = [
        replace(curves, group_labels=column.levels, group_of_curve=own.astype(np.intp))
        for _, column in sorted(curves.covariates.items())
        if column.levels and len(column.levels) <= MAX_STRATA
        if np.array_equal((own := column.values[curves.starts])[curves.curve], column.values)
    ]
    return found if found and not curves.group_labels else [curves]


def _censored_places(curves: Curves) -> Iterator[str]:
    """Name each group's stretches of times at which next to nothing is measured."""
    times, at_visits = curves.grid, has_visits(curves, MAX_COMPARED_VISITS)
    for group, is_known in enumerate(is_measured(curves, times, well=True, at_visits=at_visits)):
        whose = f" in {quoted(curves.group_labels[group])}" if curves.group_labels else ""
        edges = np.flatnonzero(np.diff(is_known, prepend=True, append=True))
        for first, end in edges.reshape(-1, 2):
            start, stop = (
                time_in_words(curves.variables, times[each]) for each in (first, end - 1)
            )
            yield f"at {start}{whose}" if start == stop else f"from {start} to {stop}{whose}"

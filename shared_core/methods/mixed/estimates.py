"""The user's own contrasts of groups and times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError
from shared_core.inference.contrasts import Comparisons, Contrasts
from shared_core.inference.effects import AnyEffect, Naming
from shared_core.inference.model_request import ModelRequest, read_group, read_time
from shared_core.methods.mixed.options import EstimateRequest

# Weights count as summing to zero within this share of their sizes, so thirds may be 0.333.
NEARLY_ZERO = 0.01
UNSEEN = "One of its groups is hardly seen, or all censored, at one of its times."


@dataclass(frozen=True, eq=False)
class Estimate:
    """`groups` holds each group's weight, and `weights` that of each of the `times`."""

    label: str
    groups: Vector
    times: Vector
    weights: Vector

    @classmethod
    def of(cls, request: ModelRequest, asked: EstimateRequest, place: int) -> Self:
        rows, curves = Comparisons(request.design), request.design.curves
        field, names = f"options.estimates.{place}", curves.variables
        groups = np.full(curves.n_groups, 0.0 if asked.groups else 1 / curves.n_groups)
        for label, weight in (asked.groups or {}).items():
            groups[read_group(curves, label, f"{field}.groups")] += weight
        times, weights = rows.visits if request.at is None else (np.array([request.at]), np.ones(1))
        if given := asked.times:
            by_visit = rows.grid.by_visit
            times = np.array([read_time(curves, t, by_visit, f"{field}.times") for t in given])
            shares = given.values() if isinstance(given, dict) else [1 / len(given)] * len(given)
            weights = np.array(list(shares))
        if not (groups.any() and weights.any()):
            raise DataError("invalid_request", f"Every weight of {field} is zero.", field)
        (groups, is_between), (weights, is_within) = _balanced(groups), _balanced(weights)
        if not (is_between or is_within) and (names.link or names.transform == "log"):
            raise DataError(
                "invalid_request",
                f"{field} is to be a ratio, so the weights of its groups, or those of its times, "
                "must sum to zero. The adjusted means are in details.means.",
                field,
            )
        return cls(asked.label, groups, times, weights)


def estimate_rows(contrasts: Contrasts, asked: Sequence[Estimate], alpha: float) -> list[AnyEffect]:
    names, found = contrasts.rows.design.curves.variables, []
    for each in asked:
        row = contrasts.rows.combination(each.groups, each.times, each.weights)
        time = float(each.times[0]) if len(each.times) == 1 else None
        naming = Naming(names.group or names.time, time=time, label=each.label)
        if np.isnan(row).any():
            naming = replace(naming, reason=UNSEEN)
        elif not row.any():
            row, naming = row * np.nan, replace(naming, reason="The model forces it to be zero.")
        found.append((row, naming))
    return contrasts.effects(found, alpha)


def _balanced(weights: Vector) -> tuple[Vector, bool]:
    """Tell whether they are a contrast. If so, make the sum exact, or else the level leaks in."""
    total, above, below = weights.sum(), weights.clip(min=0), weights.clip(max=0)
    if abs(total) > NEARLY_ZERO * above.sum() or not below.any():
        return weights, False
    # The side with more entries has the rounded ones.
    side = above if np.count_nonzero(above) >= np.count_nonzero(below) else below
    return weights - total * side / side.sum(), True

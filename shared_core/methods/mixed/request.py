"""What a request asks of the curves: the model, and the times at which to compare."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.data.text import folded
from shared_core.formula.default import usual_formula, usual_times
from shared_core.formula.design import Design
from shared_core.formula.grammar import parse_formula
from shared_core.formula.identification import refuse_unidentified
from shared_core.formula.visits import empty_visit_notices
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.methods.mixed.baseline import with_fixed_baseline, without_fixed_baseline
from shared_core.methods.mixed.schema import MixedModelOptions

MAX_GROUPS, MAX_CONTRASTS = 50, 5000
OWN_VARIANCES = ("us", "csh", "ar1h")


@dataclass(frozen=True, eq=False)
class ModelRequest:
    """`at` is one of the `times`."""

    design: Design
    times: list[float]
    at: float

    @classmethod
    def of(cls, curves: Curves, options: MixedModelOptions) -> Self:
        """Raise `DataError` for whatever shows without a fit."""
        drops = options.drop_fixed_baseline
        if drops is None:
            errors = parse_formula(options.formula).errors if options.formula else None
            drops = not options.formula or (errors is not None and errors.kind in OWN_VARIANCES)
        if not curves.variables.link:
            curves = without_fixed_baseline(curves) if drops else with_fixed_baseline(curves)
        _check_groups(curves)
        design = _design(curves, options.formula)
        by_visit = ReferenceGrid(design.curves, design.fixed.matrix).by_visit
        times = curves.grid.tolist() if by_visit else usual_times(curves)
        if options.times:
            times = [_time(curves, each, by_visit, "options.times") for each in options.times]
        at = max(times) if options.at is None else _time(curves, options.at, by_visit, "options.at")
        times, groups = sorted({*times, at}), len(curves.group_labels)
        if (count := len(times) * groups * (groups - 1) // 2) > MAX_CONTRASTS:
            raise DataError(
                "too_many_groups",
                f"{groups} groups at {len(times)} times make {count:,} comparisons, and the limit "
                f"is {MAX_CONTRASTS:,}. Name fewer times, or merge groups.",
                "options.times",
            )
        return cls(design, times, at)

    def notices(self) -> Iterator[Notice]:
        frame, curves = self.design.frame, self.design.curves
        yield from empty_visit_notices(self.design.formula.errors, frame)
        used = set(map(frame.resolved, self.design.formula.columns))
        if unused := [term.label for term in curves.terms if not used.issuperset(term.columns)]:
            yield Notice(
                code="covariates_unused",
                message=f"The formula leaves out {listed(unused)} of columns.covariates, so the "
                "model does not adjust for that. Add it to the formula.",
            )
        if visit := ReferenceGrid(curves, self.design.fixed.matrix).averaged_visits:
            yield Notice(
                code="visits_averaged",
                message=f"{quoted(curves.variables.time)} does not settle {quoted(visit.column)}, "
                "so the means and differences at each time are averages over that column. To "
                "compare the groups at each of its values, give it as columns.time.",
            )


def _design(curves: Curves, formula: str | None) -> Design:
    text = formula or usual_formula(curves)
    try:
        design = Design.of(curves, text)
        refuse_unidentified(design)
    except DataError as error:
        if formula:
            raise
        message = f"{error.message} With no formula given, the model was {quoted(text)}."
        raise DataError(error.code, message, error.field) from None
    return design


def _check_groups(curves: Curves) -> None:
    name, labels = quoted(curves.variables.group), curves.group_labels
    if len(labels) > MAX_GROUPS:
        raise DataError(
            "too_many_groups",
            f"Column {name} has {len(labels):,} groups, and the limit is {MAX_GROUPS}. Merge "
            "groups, or leave out columns.group.",
            "columns.group",
        )
    if empty := [label for k, label in enumerate(labels) if k not in curves.group_of_curve]:
        raise DataError(
            "too_few_rows",
            f"Group {quoted(empty[0])} of column {name} has no rows after its fixed baseline. "
            "Leave that group out with columns.where.",
            "columns.group",
        )


def _time(curves: Curves, given: float | str, by_visit: bool, field: str) -> float:
    """Read a label or a number. It must lie within the data's times or, `by_visit`, be one."""
    names, grid = curves.variables, curves.grid
    labels = {k: time for k, time in (names.time_values or {}).items() if time is not None}
    try:
        time = {folded(k): value for k, value in labels.items()}.get(folded(str(given)))
        time = float(given) if time is None or not isinstance(given, str) else time
    except ValueError:
        time = np.nan
    nearest = float(grid[np.abs(grid - time).argmin()])
    if abs(nearest - time) <= 1e-5 * curves.time_half_range:
        return nearest
    if not by_visit and grid[0] < time < grid[-1]:
        return time
    known = f"runs from {grid[0]:g} to {grid[-1]:g}"
    if by_visit or labels:
        known = (
            f"has {listed([k for k in labels if labels[k] in grid] or [f'{t:g}' for t in grid])}"
        )
    shown = quoted(given) if isinstance(given, str) else f"{given:g}"
    raise DataError(
        "invalid_time",
        f"The model has no mean at {shown}: column {quoted(names.time)} {known}. Choose among "
        "those times.",
        field,
    )

"""A trial as a table of subjects by visits, with each subject's event and strategy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Mask, Matrix, Vector
from shared_core.base.errors import DataError, quoted, suggestion
from shared_core.base.schema import Notice
from shared_core.data.curves import Covariate, Curves
from shared_core.data.text import folded
from shared_core.formula.default import MAX_COMPARED_VISITS, has_visits
from shared_core.formula.grammar import formula_error
from shared_core.inference.contrasts import Comparisons
from shared_core.inference.model_request import ModelRequest, read_time, time_of
from shared_core.methods.dropout.schema import ASSUMPTIONS, DropoutSensitivityOptions
from shared_core.model.matrix import MAX_CELLS

MAR, JUMP, COPY, INCREMENTS = range(len(ASSUMPTIONS))
# The names that other programs give the assumptions.
SHORT_NAMES = {"missing_at_random": MAR, "jr": JUMP, "j2r": JUMP, "cr": COPY, "cir": INCREMENTS}
# The annotation that keeps each row's place in the table, however the rows are reordered.
PLACE = ""


@dataclass(frozen=True, eq=False)
class Trial:
    """Arrays have an entry for each subject, and last for those who have no response at all.

    `event` is the first visit at or after a subject's event, or the number of visits if there is
    none. `strategy` indexes `ASSUMPTIONS`. `columns` holds the formula's baseline covariates, coded
    as the curves code them. `weights` makes the analysed value from the visits'.
    """

    request: ModelRequest
    response: Matrix
    group: Indices
    columns: Mapping[str, Vector]
    event: Indices
    strategy: Indices | None
    weights: Vector
    n_left_out: int

    @classmethod
    def of(cls, given: Curves, options: DropoutSensitivityOptions) -> Self:
        _check_design(given)
        places = {**given.annotations, PLACE: Covariate(given.curve.astype(float))}
        request = ModelRequest.of(replace(given, annotations=places), options, drop_baseline=True)
        curves, rows = request.design.curves, Comparisons(request.design)
        if next(rows.pairs(None), None) is None:
            raise formula_error(
                "invalid_formula",
                f"The formula leaves out {quoted(curves.variables.group)}, so it would impute the "
                "same values in every arm. Add that column, crossed with the visit.",
            )
        group, columns, notes, n_left_out = _subjects(given, _baseline_columns(rows))
        response = np.full((len(group), len(curves.grid)), np.nan)
        response[places_of(curves), curves.grid_index] = curves.response
        if response.size * request.design.mean.size > MAX_CELLS:
            raise formula_error(
                "formula_too_large",
                f"{len(group):,} subjects, {len(curves.grid)} visits and "
                f"{request.design.mean.size} coefficients make over {MAX_CELLS:,} cells to impute "
                "from. Use fewer terms or visits.",
            )
        strategy = _strategies(notes, options.strategy) if options.strategy else None
        event = _after_last_seen(response)
        if options.event_time:
            stated = _events(given, curves.grid, notes, options.event_time)
            is_implied = False if strategy is None else (strategy != MAR) & np.isnan(stated)
            event = np.where(is_implied, event, np.searchsorted(curves.grid, stated))
        weights = np.full(len(curves.grid), 1 / len(curves.grid))
        if request.at is not None:
            weights = 1.0 * (curves.grid == read_time(curves, request.at, True, "options.at"))
        return cls(request, response, group, columns, event, strategy, weights, n_left_out)

    @property
    def curves(self) -> Curves:
        return self.request.design.curves

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.response)

    @cached_property
    def is_after(self) -> Mask:
        """Mark the visits at or after each subject's event."""
        return np.asarray(np.arange(self.response.shape[1]) >= self.event[:, None])

    @cached_property
    def is_imputed(self) -> Mask:
        return np.asarray(~self.seen @ self.weights > 0)

    @cached_property
    def shifted(self) -> Vector:
        """How far a delta of one moves each subject's analysed value."""
        return np.asarray((self.is_after & ~self.seen) @ self.weights)

    def notices(self) -> Iterator[Notice]:
        if self.n_left_out:
            yield Notice(
                code="subjects_left_out",
                message=f"{self.n_left_out:,} subjects with no usable row were left out, since "
                "they lack a covariate, or have a level of one that the model has not seen.",
            )
        has_left = ~self.seen[:, -1] & self.is_imputed & (self.event == len(self.weights))
        if count := np.count_nonzero(has_left):
            yield Notice(
                code="dropout_without_event",
                message=f"{count:,} subjects left early, but have no event_time. Every assumption "
                "takes their values as missing at random, and no delta shifts them.",
            )


def places_of(curves: Curves) -> Indices:
    """Return each row's subject, as the trial numbers them."""
    return curves.annotations[PLACE].values.astype(np.intp)


def _check_design(curves: Curves) -> None:
    names = curves.variables
    if not has_visits(curves, MAX_COMPARED_VISITS):
        raise DataError(
            "irregular_times",
            f"Imputation needs up to {MAX_COMPARED_VISITS} visits that the subjects share, but "
            f"column {quoted(names.time)} has {len(curves.grid):,} distinct times. Give the "
            "scheduled visit as columns.time.",
            "columns.time",
        )
    if curves.n_groups < 2 or curves.n_subjects < curves.n_curves:
        fault = "one level" if curves.n_groups < 2 else "subjects in several groups"
        raise DataError(
            "parallel_arms_needed",
            f"This test compares the arms of a parallel trial, but column {quoted(names.group)} "
            f"has {fault}. Use mixed-model.",
            "columns.group",
        )


def _baseline_columns(rows: Comparisons) -> list[str]:
    """Return the formula's columns that the group and the visit do not settle."""
    design, curves = rows.design, rows.design.curves
    free = (v for v in design.formula.fixed.variables if v not in rows.grid.determined)
    names = list(dict.fromkeys(design.frame.resolved(each.column) for each in free))
    for name in names:
        if np.diff(design.frame.column(name).values)[np.diff(curves.curve) == 0].any():
            raise formula_error(
                "varying_covariate",
                f"{quoted(name)} changes from visit to visit, so it is unknown where a response "
                "is missing. Use its value at baseline, or leave it out.",
            )
    return names


def _subjects(
    given: Curves, names: list[str]
) -> tuple[Indices, dict[str, Vector], dict[str, Covariate], int]:
    """Return each subject's group, covariates and annotations, and how many had to be left out."""
    last = given.starts + given.sizes - 1
    group = Covariate(given.group_of_curve.astype(float), given.group_labels)
    columns = {name: given.covariates[name].take(last) for name in names}
    notes = {name: column.take(last) for name, column in given.annotations.items()}
    if not (more := given.unobserved):
        return given.group_of_curve, {k: c.values for k, c in columns.items()}, notes, 0
    group = _joined(group, more.group)
    columns = {name: _joined(each, more.covariates[name]) for name, each in columns.items()}
    notes = {name: _joined(each, more.annotations[name]) for name, each in notes.items()}
    is_known = ~np.isnan([group.values, *(each.values for each in columns.values())]).any(axis=0)
    kept = np.flatnonzero(is_known)
    return (
        group.values[kept].astype(np.intp),
        {name: each.values[kept] for name, each in columns.items()},
        {name: each.take(kept) for name, each in notes.items()},
        len(group.values) - len(kept),
    )


def _joined(own: Covariate, more: Covariate) -> Covariate:
    """Append values, with NaN for a level that `own` lacks."""
    values = more.values
    if own.levels:
        known = {label: float(code) for code, label in enumerate(own.levels)}
        values = _by_level(more, [known.get(label, np.nan) for label in more.levels or ()])
    return Covariate(np.append(own.values, values), own.levels)


def _by_level(column: Covariate, values: list[float]) -> Vector:
    codes = np.nan_to_num(column.values, nan=-1).astype(np.intp)
    return np.array([*values, np.nan])[np.minimum(codes, len(values))]


def _read(notes: Mapping[str, Covariate], name: str, field: str) -> tuple[Covariate, list[str]]:
    """Return a column and its labels. Those that no subject of the trial has are made empty."""
    if name not in notes:
        raise DataError("missing_column", f"Simulated data has no column for {field}.", field)
    used = set(notes[name].values.tolist())
    return notes[name], [label * (k in used) for k, label in enumerate(notes[name].levels or ())]


def _strategies(notes: Mapping[str, Covariate], name: str) -> Indices:
    column, labels = _read(notes, name, "options.strategy")
    known = {"": MAR} | SHORT_NAMES | {str(each): k for k, each in enumerate(ASSUMPTIONS)}
    keys = ["_".join(folded(word) for word in label.replace("-", " ").split()) for label in labels]
    for label, key in zip(labels, keys, strict=True):
        if key not in known:
            raise DataError(
                "unknown_strategy",
                f"Column {quoted(name)} of the option strategy has {quoted(label)}, which is no "
                f"assumption. {suggestion(key, ASSUMPTIONS)}",
                "options.strategy",
            )
    return np.nan_to_num(_by_level(column, [known[key] for key in keys]), nan=MAR).astype(np.intp)


def _events(given: Curves, visits: Vector, notes: Mapping[str, Covariate], name: str) -> Vector:
    """Return each subject's time, or NaN. It may lie between a baseline and the first visit."""
    column, labels = _read(notes, name, "options.event_time")
    times = [time_of(given.variables, label) for label in labels]
    first, slack = np.nanmin([given.grid[0], *given.empty_times]), 1e-5 * given.time_half_range
    for label, time in zip(labels, times, strict=True):
        if label and not first - slack <= time <= visits[-1] + slack:
            raise DataError(
                "invalid_time",
                f"Column {quoted(name)} of the option event_time has {quoted(label)}, but "
                f"{quoted(given.variables.time)} runs from {first:g} to {visits[-1]:g}. Give the "
                "first visit that the event affects, or an empty cell if it affects none.",
                "options.event_time",
            )
    return _by_level(column, times) - slack


def _after_last_seen(response: Matrix) -> Indices:
    return np.asarray(np.max(~np.isnan(response) * np.arange(1, response.shape[1] + 1), axis=1))

"""A fitted model's numbers, as the records of the result's details."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.plots import with_gaps
from shared_core.data.curves import Curves
from shared_core.formula.default import MAX_COMPARED_VISITS, has_visits
from shared_core.formula.design import Design
from shared_core.inference.contrasts import Contrasts
from shared_core.inference.effects import UNDETERMINED, Effect, UndeterminedEffect
from shared_core.inference.fitted import FittedModel
from shared_core.inference.vcov import LinearEstimates
from shared_core.methods.mixed.schema import (
    ModelCoefficient,
    ModelContrast,
    ModelMean,
    ModelTerm,
    ModelVariance,
    SandwichInterval,
)
from shared_core.model.censored import latent_structure
from shared_core.model.covariance.errors import Errors
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stratified import Stratified
from shared_core.model.covariance.visit_errors import VisitErrors
from shared_core.model.covariance.visit_patterns import SingleCorrelation, Toeplitz, Unstructured
from shared_core.model.family import inverse_link
from shared_core.model.semidefinite import block_diagonal

RESIDUAL = "residual"


def coefficient_rows(
    own: Contrasts, sandwich: Contrasts | None, alpha: float
) -> list[ModelCoefficient]:
    """An aliased column has none. The others are then those of the model without it, as in R."""
    fixed = own.rows.design.fixed
    rows = _of_coefficients(own)
    numbers = _numbers(own.vcov.estimates(rows), alpha)
    robust = _numbers(sandwich.vcov.estimates(rows), alpha) if sandwich else [{}] * len(rows)
    return [
        ModelCoefficient(term=name, sandwich=_interval(other), **each)
        for name, each, other in zip(fixed.matrix.names, numbers, robust, strict=True)
    ]


def coefficient_covariance(own: Contrasts) -> list[list[float | None]]:
    return list(map(with_gaps, own.vcov.covariance(_of_coefficients(own))))


def _of_coefficients(own: Contrasts) -> Matrix:
    fixed = own.rows.design.fixed
    rows = np.full((len(fixed.kept), len(fixed.factor)), np.nan)
    rows[fixed.kept] = fixed.inverse
    return rows


def term_rows(own: Contrasts, sandwich: Contrasts | None) -> list[ModelTerm]:
    robust = dict(sandwich.term_tests()) if sandwich else {}
    return [
        ModelTerm(
            term=term,
            statistic=test.statistic,
            df=test.df,
            denominator_df=test.denominator_df,
            p_value=test.p_value,
            sandwich_p_value=robust[term].p_value if robust else None,
        )
        for term, test in own.term_tests()
    ]


def mean_rows(own: Contrasts, times: Sequence[float], alpha: float) -> Iterator[ModelMean]:
    curves, subjects = own.rows.design.curves, _subjects_by_visit(own.rows.design.curves)
    for group, rows in enumerate(own.rows.means(times)):
        label = curves.group_labels[group] if curves.group_labels else None
        numbers = _numbers(own.estimates(rows), alpha, curves.variables.family)
        for time, row, each in zip(times, rows, numbers, strict=True):
            if np.isnan(row[0]):
                each["reason"] = "The group is hardly seen, or all censored, at this time."
            count = subjects[time][group] if time in subjects else None
            yield ModelMean(group=label, time=time, subjects=count, **each)


def _subjects_by_visit(curves: Curves) -> dict[float, list[int]]:
    """Count each group's at each time, if the times are shared."""
    if not has_visits(curves, MAX_COMPARED_VISITS) and curves.design != "common":
        return {}
    cells = np.delete(curves.grid_index * curves.n_groups + curves.group, curves.repeats_a_time)
    counts = np.bincount(cells, minlength=len(curves.grid) * curves.n_groups)
    return dict(
        zip(curves.grid.tolist(), counts.reshape(len(curves.grid), -1).tolist(), strict=True)
    )


def contrast_rows(
    own: Contrasts, sandwich: Contrasts | None, times: Sequence[float], alpha: float
) -> list[ModelContrast | UndeterminedEffect]:
    effects = own.pairs(times, alpha)
    robust = map(dict, sandwich.pairs(times, alpha)) if sandwich else [{}] * len(effects)
    return [
        ModelContrast(**dict(each), sandwich=_interval(other)) if isinstance(each, Effect) else each
        for each, other in zip(effects, robust, strict=True)
    ]


def variance_rows(model: FittedModel) -> Iterator[ModelVariance]:
    if not model.is_gaussian:
        return
    design, square, start = model.design, model.fit.scale**2, 0
    structure = latent_structure(model.fit)
    loadings = block_diagonal(structure.loadings)
    for group, part, columns in design.blocks:
        block = slice(start, start := start + len(columns.factor))
        factor = columns.inverse @ loadings[block, block]
        level = ":".join(name for name in part.grouping if name != part.by)
        matrix = square * design.units.n_rows * factor @ factor.T
        yield from _of_group(group, _entries(level, columns.matrix.names, matrix))
    errors, groups = structure.errors, design.strata[1] if design.strata else ()
    if isinstance(errors, Stratified):
        for group, each in zip(groups, errors.parts, strict=True):
            yield from _of_group(group, _of_errors(design, each, square))
    elif isinstance(errors, Noise):
        for group, log in zip(groups or [None], errors.logs, strict=True):
            variance = square * (np.exp(log) + errors.least)
            yield from _of_group(group, [_entry(RESIDUAL, "variance", variance)])
    else:
        yield from _of_errors(design, errors, square)


def _of_errors(design: Design, errors: Errors, square: float) -> Iterator[ModelVariance]:
    if isinstance(errors, Exponential):
        yield _entry(RESIDUAL, "variance", square * np.exp(errors.logs[0]))
        yield _entry(RESIDUAL, "range", errors.unit * np.exp(errors.logs[1]))
        return
    assert isinstance(errors, VisitErrors)
    visits = design.visits[1][: len(errors.matrix)]
    if isinstance(errors.shape, Unstructured):
        yield from _entries(RESIDUAL, visits, square * errors.matrix)
        return
    logs, pattern = errors.shape.logs, errors.shape.correlation
    for visit, log in zip(visits if logs[1:].size else [None], logs, strict=True):
        yield _entry(RESIDUAL, "variance", square * np.exp(log), visit)
    if isinstance(pattern, SingleCorrelation):
        yield _entry(RESIDUAL, "correlation", pattern.value)
    elif isinstance(pattern, Toeplitz):
        for lag, value in enumerate(pattern.matrix[0, 1:], 1):
            yield _entry(RESIDUAL, "correlation", value, f"lag {lag}")
    else:
        for pair, value in zip(pairwise(visits), np.diagonal(pattern.matrix, 1), strict=True):
            yield _entry(RESIDUAL, "correlation", value, *pair)


def _of_group(group: str | None, rows: Iterable[ModelVariance]) -> Iterator[ModelVariance]:
    return (row.model_copy(update={"group": group}) for row in rows)


def _numbers(
    estimates: LinearEstimates, alpha: float, family: str = "gaussian"
) -> list[dict[str, Any]]:
    """Return each row's fields. The estimate and its ends go through the family's inverse link."""
    ends = estimates.values + np.outer([0, -1, 1], estimates.margins(alpha))
    columns = *inverse_link(family, ends), estimates.se, estimates.df, estimates.p_values
    fields = ("estimate", "lower", "upper", "se", "df", "p_value")
    return [
        dict.fromkeys(fields) | {"reason": UNDETERMINED}
        if np.isnan(row[0])
        else dict(zip(fields, row, strict=True))
        for row in np.column_stack(columns).tolist()
    ]


def _interval(fields: dict[str, Any]) -> SandwichInterval | None:
    return None if fields.get("se") is None else SandwichInterval.model_validate(fields)


def _entries(level: str, names: Sequence[str], matrix: Matrix) -> Iterator[ModelVariance]:
    deviations = np.sqrt(np.diag(matrix))
    for name, variance in zip(names, np.diag(matrix), strict=True):
        yield _entry(level, "variance", variance, name)
    for row, column in combinations(range(len(names)), 2):
        correlation = matrix[row, column] / (deviations[row] * deviations[column] or 1.0)
        yield _entry(level, "correlation", np.clip(correlation, -1, 1), names[row], names[column])


def _entry(
    level: str, kind: str, value: float, term: str | None = None, other: str | None = None
) -> ModelVariance:
    fields = {"level": level, "kind": kind, "term": term, "other": other, "value": value}
    return ModelVariance.model_validate(fields)

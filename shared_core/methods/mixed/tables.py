"""A fitted model's numbers, as the records of the result's details."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.data.curves import Variables
from shared_core.inference.effects import Effect
from shared_core.inference.fitted import FittedModel
from shared_core.methods.mixed.schema import (
    ModelCoefficient,
    ModelContrast,
    ModelMean,
    ModelTerm,
    ModelVariance,
    SandwichInterval,
)
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.visit_errors import SingleCorrelation, VisitErrors
from shared_core.model.family import inverse_link
from shared_core.model.semidefinite import block_diagonal

RESIDUAL = "residual"
INTERVAL = {"se", "df", "lower", "upper", "p_value"}


def coefficient_rows(model: FittedModel, alpha: float, sandwich: bool) -> list[ModelCoefficient]:
    names = model.design.fixed.matrix.names
    own = _linear(model, np.eye(len(names)), alpha, False)
    robust = _linear(model, np.eye(len(names)), alpha, True) if sandwich else []
    return [
        ModelCoefficient(
            term=name,
            sandwich=_interval(robust[index]) if robust else None,
            **own[index].model_dump(include={"estimate", *INTERVAL}),
        )
        for index, name in enumerate(names)
    ]


def term_rows(model: FittedModel, sandwich: bool) -> list[ModelTerm]:
    robust = dict(model.contrasts.term_tests(sandwich=True)) if sandwich else {}
    return [
        ModelTerm(
            term=term,
            statistic=joint.statistic,
            df=joint.df,
            denominator_df=joint.denominator_df,
            p_value=joint.p_value,
            sandwich_p_value=robust[term].p_value if robust else None,
        )
        for term, joint in model.contrasts.term_tests()
    ]


def mean_rows(model: FittedModel, times: Sequence[float], alpha: float) -> Iterator[ModelMean]:
    curves = model.design.curves
    for group, label in enumerate(curves.group_labels or [None]):
        rows = _linear(model, model.contrasts.mean_rows(group, times), alpha, False)
        for time, row in zip(times, rows, strict=True):
            ends = np.array([row.estimate, row.lower, row.upper])
            mean, lower, upper = inverse_link(curves.variables.family, ends).tolist()
            yield ModelMean(
                group=label,
                time=time,
                estimate=mean,
                se=row.se,
                df=row.df,
                lower=lower,
                upper=upper,
            )


def contrast_rows(
    model: FittedModel, times: Sequence[float], alpha: float, sandwich: bool
) -> list[ModelContrast]:
    robust = model.contrasts.contrasts(times, alpha, sandwich=True) if sandwich else []
    return [
        ModelContrast(**dict(each), sandwich=_interval(robust[index]) if robust else None)
        for index, each in enumerate(model.contrasts.contrasts(times, alpha))
    ]


def variance_rows(model: FittedModel) -> Iterator[ModelVariance]:
    if not model.is_gaussian:
        return
    design, structure, square, start = model.design, model.fit.structure, model.fit.scale**2, 0
    loadings = block_diagonal(structure.loadings)
    for part, columns in design.random:
        block = slice(start, start := start + len(columns.factor))
        root = columns.inverse @ loadings[block, block]
        matrix = square * design.units.n_rows * root @ root.T
        yield from _entries(":".join(part.grouping), columns.matrix.names, matrix)
    errors = structure.errors
    if isinstance(errors, Exponential):
        yield _entry(RESIDUAL, "variance", square * np.exp(errors.logs[0]))
        yield _entry(RESIDUAL, "range", errors.unit * np.exp(errors.logs[1]))
    elif not isinstance(errors, VisitErrors):
        yield _entry(RESIDUAL, "variance", square * errors.variances[0])
    elif isinstance(errors.shape, SingleCorrelation):
        logs = errors.shape.logs
        for visit, log in zip(design.visits[1] if logs[1:].size else [None], logs, strict=True):
            yield _entry(RESIDUAL, "variance", square * np.exp(log), visit)
        yield _entry(RESIDUAL, "correlation", errors.shape.correlation)
    else:
        yield from _entries(RESIDUAL, design.visits[1], square * errors.matrix)


def _linear(model: FittedModel, weights: Matrix, alpha: float, sandwich: bool) -> list[Effect]:
    """Return combinations with their intervals, on the link's scale."""
    vcov = model.contrasts.vcov
    columns = weights @ vcov.coefficients, *vcov.errors(weights, sandwich=sandwich)
    plain = Variables()
    return [Effect.of(plain, *row, alpha, term="") for row in zip(*columns, strict=True)]


def _interval(effect: Effect) -> SandwichInterval:
    return SandwichInterval(**effect.model_dump(include=INTERVAL))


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

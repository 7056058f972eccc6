"""The mean of a pilot's response: as the data has it, and as a test's null hypothesis would."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.base.schema import Input
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.methods.covariates.hypotheses import TermOptions, tested_terms
from shared_core.methods.mean.question import NULL_TERMS, ShapeOptions, null_shape
from shared_core.methods.trend.null_fit import fit_trend
from shared_core.methods.trend.options import TrendOptions
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariates import model_columns
from shared_core.model.fit import Fit
from shared_core.model.span import scaled_rows, side_by_side
from shared_core.model.splines import Spline

MEAN_BASIS = 20
EFFECT_BASIS = 10
SMOOTHING_STEPS = 30
RIDGE = 1e-10


class Part(NamedTuple):
    """Columns of a model, shape (rows, any). Those of a smooth curve are penalised."""

    columns: sparse.csr_array
    is_smooth: bool


Model = Callable[[Curves], list[Part]]
"""Gives the parts at the rows of the pilot, or of a study that is modelled on it."""


@dataclass(frozen=True)
class FittedMean:
    model: Model
    centre: float
    coefficients: Vector

    def __call__(self, curves: Curves) -> Vector:
        return np.asarray(self.centre + _join(self.model(curves)) @ self.coefficients)

    @classmethod
    def of(cls, model: Model, pilot: Curves, fit: Fit[MixedCovariance] | None = None) -> Self:
        """Fit by penalised least squares, generalised by the covariance of `fit` if there is one.

        Each curve's smoothness comes from REML, by the updates of Wood and Fasiolo (2017). That
        keeps much of the noise, which would count as effect, out of the fit.
        """
        parts = model(pilot)
        if not parts:
            return cls(
                lambda curves: [Part(sparse.csr_array((curves.n_rows, 1)), False)], 0, np.zeros(1)
            )
        columns, centre = _join(parts), float(pilot.response.mean())
        response = pilot.response - centre
        if fit is None:
            normal = (columns.T @ columns).toarray() / response.var()
            target = columns.T @ response / response.var()
        else:
            covariance, square = fit.structure.covariance, fit.scale**2
            normal = covariance.cross(columns) / square
            target = columns.T @ covariance.solve(response) / square
        unit = np.trace(normal) / len(normal)
        return cls(model, centre, _penalised_solution(normal / unit, target / unit, parts, unit))


def full_model(pilot: Curves, options: Input) -> Model:
    """A smooth mean for each group, and covariate effects: smooth if the test's may be."""
    size = EFFECT_BASIS if isinstance(options, TermOptions) or is_own_model(options) else 1
    covariates = _covariate_effects(pilot, pilot.terms, size)
    return lambda curves: [
        _spline(pilot, curves, MEAN_BASIS),
        *(_spline(pilot, curves, EFFECT_BASIS, member) for member in _groups(curves)),
        *covariates(curves),
    ]


def is_own_model(options: Input) -> bool:
    """Return whether the test fits the user's formula, and compares the groups at one time."""
    return "formula" in type(options).model_fields


def tests_the_mean(options: Input) -> bool:
    """Return whether the null hypothesis restricts the mean, and not the covariance."""
    return isinstance(options, ShapeOptions | TermOptions | TrendOptions) or is_own_model(options)


def null_model(pilot: Curves, options: Input) -> Model:
    """Return the mean that the null hypothesis allows, for a test of the mean."""
    if isinstance(options, ShapeOptions):
        count = NULL_TERMS[null_shape(pilot, options)]
        if not pilot.group_labels:
            return lambda curves: _polynomial(pilot, curves, count)
        return lambda curves: [
            _spline(pilot, curves, MEAN_BASIS),
            *(
                part
                for member in _groups(curves)
                for part in _polynomial(pilot, curves, count, member)
            ),
        ]
    if is_own_model(options):
        adjusted = _covariate_effects(pilot, pilot.terms, EFFECT_BASIS)
        return lambda curves: [_spline(pilot, curves, MEAN_BASIS), *adjusted(curves)]
    if isinstance(options, TermOptions):
        tested = tested_terms(pilot, options)
        others = [term for term in pilot.terms if term not in tested]
        kept = _covariate_effects(pilot, pilot.extra_terms or others, EFFECT_BASIS)
        return lambda curves: [_spline(pilot, curves, MEAN_BASIS), *kept(curves)]
    assert isinstance(options, TrendOptions)
    trend, covariates = _trend(pilot, options), _covariate_effects(pilot, pilot.terms, 1)
    return lambda curves: [*trend(curves), *covariates(curves)]


def _trend(pilot: Curves, options: TrendOptions) -> Model:
    if options.curve is None:
        return lambda curves: _polynomial(pilot, curves, options.n_parameters)
    fit, first = fit_trend(pilot, options), np.unique(pilot.grid_index, return_index=True)[1]
    shape = CubicSpline(pilot.scaled_grid, (fit.fitted - fit.covariate_part)[first])
    return lambda curves: [
        *_polynomial(pilot, curves, 1),
        Part(sparse.csr_array(shape(pilot.scale_time(curves.time))[:, None]), False),
    ]


def _covariate_effects(pilot: Curves, terms: Sequence[Term], size: int) -> Model:
    known = model_columns(pilot, terms)
    centre, spread = known.values.mean(axis=0), known.values.std(axis=0)

    def parts(curves: Curves) -> list[Part]:
        columns = model_columns(curves, terms)
        if columns.labels != known.labels:
            raise DataError(
                "missing_level",
                "A level of a factor is absent from the simulated subjects. Simulate more of "
                "them, or merge rare levels.",
                "subjects",
            )
        standard = (columns.values - centre) / np.where(spread > 0, spread, 1)
        return [_spline(pilot, curves, size, column) for column in standard.T]

    return parts


def _groups(curves: Curves) -> list[Vector]:
    return [(curves.group == k).astype(float) for k in range(1, len(curves.group_labels))]


def _spline(pilot: Curves, curves: Curves, size: int, weights: Vector | None = None) -> Part:
    size = min(size, len(pilot.grid))
    return Part(
        _at_rows(Spline.even(size).at(pilot.scale_time(curves.grid)), curves, weights), size > 2
    )


def _polynomial(
    pilot: Curves, curves: Curves, count: int, weights: Vector | None = None
) -> list[Part]:
    if not count:
        return []
    basis = np.polynomial.legendre.legvander(pilot.scale_time(curves.grid), count - 1)
    return [Part(_at_rows(basis.astype(float), curves, weights), False)]


def _at_rows(basis: Matrix, curves: Curves, weights: Vector | None) -> sparse.csr_array:
    rows = sparse.csr_array(basis)[curves.grid_index]
    return rows if weights is None else sparse.csr_array(scaled_rows(rows, weights))


def _join(parts: Sequence[Part]) -> sparse.csr_array:
    return side_by_side(*(part.columns for part in parts))


def _penalised_solution(
    normal: Matrix, target: Vector, parts: Sequence[Part], unit: float
) -> Vector:
    """`normal` and `target` are the information and the score, divided by `unit`."""
    ends = np.cumsum([part.columns.shape[1] for part in parts])
    bends = {
        (end - part.columns.shape[1], end): np.diff(np.eye(part.columns.shape[1]), 2, axis=0)
        for part, end in zip(parts, ends, strict=True)
        if part.is_smooth
    }
    smoothing = dict.fromkeys(bends, 1e-2)
    for _ in range(SMOOTHING_STEPS):
        penalised = normal + RIDGE * np.eye(len(normal))
        for (start, end), bend in bends.items():
            penalised[start:end, start:end] += smoothing[start, end] * bend.T @ bend
        inverse = np.linalg.inv(penalised)
        solution: Vector = inverse @ target
        for (start, end), bend in bends.items():
            spent = smoothing[start, end] * np.sum(bend @ inverse[start:end, start:end] * bend)
            roughness = unit * np.sum((bend @ solution[start:end]) ** 2)
            smoothing[start, end] = np.clip((len(bend) - spent) / (roughness + 1e-300), 1e-8, 1e4)
    return solution

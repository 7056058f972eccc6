"""Binary and count responses: the same fit, on the working response of a logit or log link.

Each row is divided by its family's deviation, and any structure describes what is left. That
solves the estimating equations Σ D_i'V_i⁻¹(y_i - μ_i) = 0 (Liang and Zeger 1986, equation 6), so
effects are population averages.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np
from scipy.special import expit, logit

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.censored import fit_gaussian
from shared_core.model.covariance.interface import Covariance, NewtonSystem, StructureT
from shared_core.model.covariance.structures import flexible
from shared_core.model.fit import CLOSE, Fit, fit_model, needs_reml
from shared_core.model.scores import Unweighted
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import Block, Span, scaled_rows

MAX_ROUNDS = 25
LONGEST_STEP = 3.0
# No fitted mean falls further than this below the overall one, on the link's scale.
REACH = 12.0
# The mean has settled when a round moves it by this share of the tolerance, in deviance.
SETTLED = 0.1
# It is running away when a round moves it by more than this, and more than the first did.
RUNAWAY = 1.0
EVENTS_PER_FUNCTION = 10
# In any direction, the observed slope of the equations keeps this share of the expected one.
MIN_SLOPE = 0.3


@dataclass(frozen=True, eq=False)
class WeightedCovariance:
    """The covariance of rows that have `inner` once they are multiplied by `weights`."""

    inner: Covariance
    weights: Vector

    @property
    def log_determinant(self) -> float:
        return self.inner.log_determinant - 2 * float(np.log(self.weights).sum())

    def solve(self, values: Array) -> Array:
        return scaled_rows(self.inner.solve(scaled_rows(values, self.weights)), self.weights)

    def cross(self, columns: Block) -> Matrix:
        return self.inner.cross(scaled_rows(columns, self.weights))

    def whiten(self, values: Array) -> Array:
        return self.inner.whiten(scaled_rows(values, self.weights))

    def unwhiten(self, values: Array) -> Array:
        return scaled_rows(self.inner.unwhiten(values), 1 / self.weights)


@dataclass(frozen=True, eq=False)
class Weighted(Generic[StructureT]):
    """A structure for the Pearson residuals, seen from the link's scale."""

    inner: StructureT
    weights: Vector

    @cached_property
    def covariance(self) -> WeightedCovariance:
        return WeightedCovariance(self.inner.covariance, self.weights)

    @property
    def penalty(self) -> float:
        return self.inner.penalty

    def start(self, residuals: Vector) -> Self:
        return replace(self, inner=self.inner.start(self.weights * residuals))

    def newton_system(self, weighted: Matrix) -> NewtonSystem[Self]:
        system = self.inner.newton_system(scaled_rows(weighted, 1 / self.weights))
        return NewtonSystem(
            system.gradient,
            system.hessian,
            lambda columns: system.coupling(scaled_rows(columns, 1 / self.weights)),
            lambda step: replace(self, inner=system.moved(step)),
        )


def fit_mean(
    curves: Curves, mean: Span, warm_start: Fit[Any] | None = None, response: Vector | None = None
) -> Fit[Any]:
    """Fit the response on its link's scale, under a covariance of no assumed form.

    `warm_start` is such a fit of another mean. A Gaussian `response` replaces the curves' own.
    """
    structure = warm_start.structure if warm_start else flexible(curves)
    reml, scale = needs_reml(curves, mean), warm_start.scale if warm_start else None
    if curves.variables.link:
        inner = structure.inner if isinstance(structure, Weighted) else structure
        return fit_linked(curves, mean, inner, reml=reml, scale=scale)
    return fit_gaussian(
        curves, mean, structure, reml=reml, start=warm_start, response=response, reduces_bias=True
    )


def fit_linked(
    curves: Curves,
    mean: Span,
    structure: StructureT,
    *,
    reml: bool = False,
    tolerance: float = CLOSE,
    scale: float | None = None,
) -> Fit[Weighted[StructureT]]:
    """Fit a binary or count response. The fit's `fitted` is the linear predictor, less the offset.

    Its `response` and residuals are the working ones, and `scale` is about the root of the
    dispersion. The likelihood is only a working one: judge by the clusters' scores.

    Where events are few and correlated the equations may have no root, and the rounds run away.
    The first is then returned, not `converged`. In large samples it is as good as the root.
    """
    working = _WorkingResponse.of(curves, mean.size)
    predictor = working.under_independence(mean)
    fits: list[Fit[Weighted[StructureT]]] = []
    lengths: list[float] = []
    for _ in range(MAX_ROUNDS):
        response, weights = working.at(predictor)
        if scale is None:
            pearson = weights * (response - predictor)
            scale = max(float(np.sqrt(np.mean(pearson**2))), 1e-3)
            structure = structure.start(pearson / scale)
        weighted = Weighted(structure, weights)
        fit = fit_model(response, mean, weighted, reml=reml, tolerance=tolerance, scale=scale)
        fits, move = [*fits[:1], fit], fit.fitted - predictor
        # In the first round's measure: a row's weight vanishes as its mean runs away.
        lengths.append(float(move @ fits[0].structure.covariance.solve(move)) / scale**2)
        if lengths[-1] < SETTLED * tolerance:
            return fit
        if lengths[-1] > max(lengths[0], RUNAWAY):
            break
        structure, predictor = fit.structure.inner, predictor + working.step(predictor, fit.fitted)
    return replace(fits[0], converged=False)


def on_pearson_scale(fit: Fit[Any]) -> Fit[Any]:
    """Return a linked fit as the Gaussian one of its weighted rows, in the same coordinates."""
    weights = fit.structure.weights
    return replace(
        fit,
        response=weights * fit.response,
        residuals=weights * fit.residuals,
        mean=Span(scaled_rows(fit.mean.columns, weights), fit.mean.basis),
        structure=fit.structure.inner,
    )


def inverse_jacobian(family: str, fit: Fit[Any]) -> Matrix:
    """Invert the estimating equations' observed slope, in coordinates where the expected one is I.

    A row's weight follows its mean. That adds terms in the residuals, which average to zero unless
    being seen depends on earlier values.
    """
    log_slope = 0.5 - expit(fit.fitted) if family == "binomial" else 0.5
    moved = scaled_rows(fit.weighted_directions, log_slope * fit.residuals)
    moved -= scaled_rows(fit.directions, log_slope * fit.weighted)
    left, sizes, right = np.linalg.svd(np.eye(len(moved.T)) + fit.scale * moved.T @ fit.directions)
    return np.asarray(right.T / np.maximum(sizes, MIN_SLOPE) @ left.T)


def affordable_functions(curves: Curves, wanted: int, least: int, n_curves: int = 1) -> int:
    """Return how many basis functions each of some mean curves may have, given the events."""
    if not curves.variables.link:
        return wanted
    return min(wanted, max(int(curves.events) // (EVENTS_PER_FUNCTION * n_curves), least))


def inverse_link(family: str, predictor: Array) -> Array:
    """Return the mean: a risk, or a rate for one unit of exposure."""
    if family == "gaussian":
        return predictor
    return np.asarray(expit(predictor) if family == "binomial" else exponential(predictor))


def exponential(logs: Array) -> Array:
    """Return ratios, which stay finite however little the data says."""
    return np.asarray(np.exp(np.minimum(logs, 100.0)))


@dataclass(frozen=True, eq=False)
class _WorkingResponse:
    is_binary: bool
    response: Vector
    exposure: Vector | float
    centre: float

    @classmethod
    def of(cls, curves: Curves, n_coefficients: int) -> Self:
        """Spread at most half an event for each coefficient over the rows.

        That keeps the estimates finite where a visit or an arm has no events.
        """
        response, share = curves.response, n_coefficients / (curves.n_rows + n_coefficients)
        usual = float(response.mean())
        if curves.variables.family == "binomial":
            return cls(True, response + share * (usual - response), 1.0, float(logit(usual)))
        exposure = 1.0 if curves.exposure is None else curves.exposure
        added = share * min(usual, 0.5) * exposure / np.mean(exposure)
        return cls(False, response + added, exposure, float(np.log(usual / np.mean(exposure))))

    def at(self, predictor: Vector) -> tuple[Vector, Vector]:
        """Return the working response, and the family's deviation, which is its weight."""
        expected = expit(predictor) if self.is_binary else np.exp(predictor) * self.exposure
        variance = expected * expit(-predictor) if self.is_binary else expected
        return predictor + (self.response - expected) / variance, np.sqrt(variance)

    def step(self, predictor: Vector, wanted: Vector) -> Vector:
        change = np.clip(wanted, self.centre - REACH, self.centre + REACH) - predictor
        return change / max(1.0, float(np.abs(change).max()) / LONGEST_STEP)

    def under_independence(self, mean: Span) -> Vector:
        predictor = np.full(len(self.response), self.centre)
        for _ in range(MAX_ROUNDS):
            response, weights = self.at(predictor)
            gram = WeightedCovariance(Unweighted(), weights).cross(mean.columns)
            root = inverse_sqrt(mean.basis.T @ gram @ mean.basis, 1e-15)
            wanted = mean.values(root @ (root.T @ mean.coordinates(weights**2 * response)))
            step = self.step(predictor, wanted)
            predictor += step
            if np.abs(step).max() < 0.1:
                break
        return predictor

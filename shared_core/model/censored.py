"""Values beyond a limit: the same fit, on working values that are renewed between its steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.bounds import MIN_WEIGHT, Bounds, completed, unmeasured
from shared_core.model.covariance.errors import SMALL_STEP
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.fit import CLOSE, Fit, Search, fit_model, least_squares
from shared_core.model.span import NEW_SHARE, Span

MAX_ROUNDS, STARTING_ROUNDS = 200, 4
# An error in the covariance moves the mean, so a loose tolerance shrinks by this factor. A tight
# one stops at what the approximation itself is good for.
STRICTER, MIN_TOLERANCE = 20, 3e-5
# Anderson's mixing keeps this many rounds. It starts once the cavities' mean squared change is
# under NEAR, and forgets all if that grows by the factor SETBACK.
MEMORY, NEAR, SETBACK = 6, 0.01, 3.0
# Rows that are renewed together overshoot, so each goes this share of the way.
DAMPING = 0.8
# A row that lies this many deviations beyond its limit has next to no weight.
DEEP = 6.0

Refit = Callable[[Fit[Any]], Fit[Any]]


def fit_gaussian(
    curves: Curves,
    mean: Span,
    structure: MixedCovariance,
    *,
    reml: bool = False,
    tolerance: float = CLOSE,
    start: Fit[MixedCovariance] | None = None,
    response: Vector | None = None,
    starts_far: bool = False,
    reduces_bias: bool = False,
) -> Fit[MixedCovariance]:
    """Fit as `fit_model` does, but take the curves' censored rows as bounds.

    To go on from where another fit's structure ended, give that fit as `start`. A `response`
    replaces the curves' own. Its censored rows hold their limits, whatever `start` says.

    Where nearly all rows are censored, the likelihood's mean lies too far beyond the limit, or at
    infinity. A rich mean, which always has such places, should set `reduces_bias`.
    """
    response = curves.response if response is None else response
    if curves.censoring is None:
        scale = start.scale if start else None
        return fit_model(
            response, mean, structure, reml=reml, tolerance=tolerance, scale=scale,
            starts_far=starts_far,
        )  # fmt: skip
    if start and start.bounds:
        bounds = replace(start.bounds, limits=response[start.bounds.rows])
    else:
        bounds, residuals = _under_independence(response, curves.censoring, mean)
        structure = structure.start(residuals)
    bounds = replace(bounds, reduces_bias=reduces_bias, state=bounds.state.copy())
    if not reduces_bias:
        # Where no measured value holds the mean, it would take many steps to drift away.
        free = mean.values(unmeasured(mean, bounds.rows))[bounds.rows]
        bounds.state[0, np.vecdot(free, free) > NEW_SHARE] = DEEP
    residuals = mean.residuals(response) / bounds.scale
    fit = Fit(response, mean, structure, bounds.scale, residuals, np.eye(mean.size), reml)
    tolerance = max(tolerance / STRICTER, MIN_TOLERANCE)
    fit = _with_bounds(fit, bounds).with_best_mean()
    return _settled(fit, Fit.with_best_mean, tolerance, Search(tolerance))


def refitted_mean(fit: Fit[Any], refit: Refit = Fit.with_best_mean) -> Fit[Any]:
    """Take a fit whose columns or covariance were replaced, and refit its mean alone."""
    fit = replace(fit, is_best_mean=False)
    if not fit.bounds:
        return refit(fit)
    return _settled(refit(_with_bounds(fit, fit.bounds)), refit, MIN_TOLERANCE, None)


def added_log_likelihood(fit: Fit[MixedCovariance]) -> float:
    """Return what the restricted likelihood of bounds adds to that of their working values.

    Coefficients that rest on bounds alone have no information to speak of, and are left out of it.
    """
    if not fit.bounds:
        return 0.0
    free = fit.mean.values(unmeasured(fit.mean, fit.bounds.rows))
    information = fit.structure.cross(free) / (2 * np.pi * fit.scale**2) if free.size else np.eye(1)
    return fit.bounds.log_likelihood + float(np.linalg.slogdet(information).logabsdet) / 2


def latent_structure(fit: Fit[MixedCovariance]) -> MixedCovariance:
    """Return the covariance of the true values, without the working values' known variances."""
    return fit.structure.with_known(None) if fit.bounds else fit.structure


def latent_residuals(fit: Fit[MixedCovariance]) -> Vector:
    """Return the residuals, with a fixed draw of the censored ones given all that was seen."""
    if not (bounds := fit.bounds):
        return fit.residuals
    normals = np.random.default_rng(0).standard_normal((2, len(fit.residuals)))
    noisy = fit.residuals - np.sqrt(bounds.known) * normals[0]
    unexplained = noisy - latent_structure(fit).unwhiten(normals[1])
    return np.asarray(noisy - bounds.known * fit.structure.solve(unexplained))


@dataclass(frozen=True, eq=False)
class Curvature:
    """What the second derivatives lose when the working values are held.

    The coordinates are those of the fit's `newton_system`. The deviance's Hessian gains `hessian`,
    and each D w, through which the mean's scores follow the covariance, gains a column of `moves`.
    Both come from each bound's own third and fourth derivatives, by the heat equation.
    """

    moves: Matrix
    hessian: Matrix

    @classmethod
    def of(cls, fit: Fit[MixedCovariance]) -> Self:
        bounds, system = fit.bounds, fit.structure.newton_system(fit.weighted_columns)
        assert bounds
        steps = SMALL_STEP * np.eye(len(system.gradient))
        precisions = fit.structure.precision_diagonal[bounds.rows]
        # How each cavity's variance and mean move with each coordinate.
        spreads, shifts = np.empty((2, len(steps), len(bounds.rows)))
        for index, moved in enumerate(map(system.moved, steps)):
            spreads[index] = 1 / moved.precision_diagonal[bounds.rows] - 1 / precisions
            shifts[index] = (fit.weighted - moved.solve(fit.residuals))[bounds.rows] / precisions
        spreads, shifts = spreads / SMALL_STEP, shifts / SMALL_STEP
        third, fourth = bounds.higher_derivatives
        moves = np.zeros((len(fit.residuals), len(steps)))
        moves[bounds.rows] = -(spreads * third / (2 * precisions)).T
        half = spreads @ (third * shifts + fourth / 4 * spreads).T
        return cls(moves, -half - half.T)


def _settled(
    fit: Fit[MixedCovariance], refit: Refit, tolerance: float, search: Search | None
) -> Fit[MixedCovariance]:
    """Renew the working values until they agree, with a step of the `search` after each round."""
    mixing, converged = _Mixing(), False
    for _ in range(MAX_ROUNDS):
        bounds = fit.bounds
        assert bounds
        precisions = fit.structure.precision_diagonal
        renewed = bounds.renewed(fit.weighted, precisions)
        if bounds.reduces_bias:
            moves = fit.weighted_directions[bounds.rows] / precisions[bounds.rows, None]
            renewed = renewed.pulled_back(np.vecdot(moves, moves))
        fit = refit(_with_bounds(fit, mixing.next(bounds, renewed)))
        fit, promise = search.step(fit) if search else (fit, 0.0)
        if converged := max(promise, STRICTER * mixing.gap) < tolerance:
            break
    return replace(fit.with_best_mean() if search else fit, converged=converged and fit.converged)


class _Mixing:
    """Anderson's (1965) acceleration of the rounds, on the bounds' `state`."""

    def __init__(self) -> None:
        self.gap = np.inf
        self._rounds: list[Matrix] = []

    def next(self, old: Bounds, new: Bounds) -> Bounds:
        change = (new.state - old.state).ravel()
        # A cavity counts as far as it can move its row's working value.
        weights = np.sqrt(np.maximum(old.weights, new.weights) - MIN_WEIGHT)
        weights /= np.maximum(-new.depths, 1)
        weights = np.tile(weights, len(old.state))
        gap, state = float(np.mean((weights * change) ** 2)), old.state.ravel() + DAMPING * change
        kept = self._rounds[1 - MEMORY :] if gap < SETBACK * self.gap else []
        self.gap, self._rounds = gap, [*kept, np.array([state, change])]
        if kept and gap < NEAR:
            states, changes = np.diff(self._rounds, axis=0).swapaxes(0, 1)
            gram = (changes := changes * weights) @ changes.T
            gram += np.diag(1e-4 * np.diag(gram) + 1e-300)
            shares = np.linalg.solve(gram, changes @ (weights * change))
            state = state - np.clip(shares @ states, -1, 1)
        return replace(old, state=state.reshape(old.state.shape))


def _with_bounds(fit: Fit[MixedCovariance], bounds: Bounds) -> Fit[MixedCovariance]:
    response = fit.response.copy()
    response[bounds.rows] = bounds.values
    return replace(
        fit,
        response=response,
        residuals=fit.residuals + (response - fit.response) / fit.scale,
        structure=fit.structure.with_known(bounds.known),
        bounds=bounds,
        is_best_mean=False,
    )


def _under_independence(response: Vector, censoring: Vector, mean: Span) -> tuple[Bounds, Vector]:
    """Return bounds to start from, and residuals whose mean square is one."""
    least_squares(response, mean)
    rows, everyone = np.flatnonzero(censoring), np.zeros(len(response), np.intp)
    residuals, depths, deviations = completed(
        response, censoring, mean.residuals, everyone, STARTING_ROUNDS
    )
    scale, state = float(deviations[0]), np.outer([1, 0, 0], depths)
    bounds = Bounds(len(response), rows, censoring[rows], response[rows], scale, state)
    residuals = residuals / scale
    return bounds, residuals / np.sqrt(np.mean(residuals**2))

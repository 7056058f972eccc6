"""The mixed model under the null hypothesis, fitted by maximum likelihood."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy.optimize import least_squares

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.curves import Curves
from shared_core.methods.trend.families import FAMILIES, NonlinearTrend
from shared_core.methods.trend.options import TrendOptions, covariate_columns, polynomial_basis
from shared_core.model.covariance.interface import Covariance
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.structures import polynomial
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.family import fit_mean
from shared_core.model.fit import EXACT, Fit, fit_model
from shared_core.model.span import Span

MAX_ROUNDS = 20
# A nonlinear fit has settled when a round moves it by less than this many standard errors.
SETTLED = 1e-3


@dataclass(frozen=True, eq=False)
class TrendFit:
    """The fit to a standardised response, which `centre` and `scale` map to the user's units.

    `fit.mean` spans the trend's derivatives in its coefficients, so a curve's tangent plane.
    `covariate_part` is the share of `fitted` that the standardised `covariates` have. A binary or
    count response has no random effects: `fit` is the flexible one, on the link's tangent plane.
    """

    curves: Curves
    centre: float
    scale: float
    response: Vector
    fit: Fit[Any]
    covariates: Matrix
    covariate_part: Vector
    shape_parameters: Vector
    coefficients: list[float]
    coefficient_names: list[str]

    @property
    def covariance(self) -> EffectsCovariance:
        """In units of `fit.scale`."""
        covariance: EffectsCovariance = self.fit.structure.effects
        return covariance

    @cached_property
    def residuals(self) -> Vector:
        return self.fit.residuals * self.fit.scale

    @cached_property
    def fitted(self) -> Vector:
        return self.response - self.residuals

    @property
    def noise_variance(self) -> float:
        """For a binary or count response, the dispersion."""
        if self.curves.variables.link:
            return float(np.mean((self.fit.structure.weights * self.residuals) ** 2))
        return float(self.covariance.noise[0]) * self.fit.scale**2

    @property
    def n_parameters(self) -> int:
        """The parameters of the trend in time."""
        return len(self.coefficients) - int(self.covariates.shape[1])

    def cluster_influence(self) -> Matrix:
        """Return how far each cluster moves the fit along `fit.directions`, (clusters, those)."""
        return self.curves.sum_by_cluster(self.fit.weighted_directions * self.residuals[:, None])


def fit_trend(curves: Curves, options: TrendOptions) -> TrendFit:
    """Fit the model. `options` must have passed `check_trend`."""
    response, centre, scale = _standardised(curves.response)
    terms = covariate_columns(curves, options)
    covariates, means, deviations = _standardised(terms.values)
    effects = polynomial(curves, options.n_effects)
    if options.curve:
        family = FAMILIES[options.curve]
        parameters = _fit_curve(curves, effects, response, covariates, options)
        columns, count = _tangent_plane(curves, family, parameters, covariates), 2
    else:
        parameters, count = np.empty(0), options.n_parameters
        columns = np.hstack([polynomial_basis(curves, count), covariates])
    fit: Fit[Any]
    if curves.variables.link:
        fit = fit_mean(curves, Span.exact(columns))
        response, centre, scale = fit.response, np.zeros(()), np.ones(())
    else:
        fit = _fit_mixed(curves, effects, columns, response)

    weights = np.linalg.lstsq(columns, fit.fitted, rcond=1e-13)[0]
    by_covariate = weights[count : count + len(means)]
    slopes, own = scale * by_covariate / deviations, np.asarray(scale * weights[:count], float)
    own[0] += centre - slopes @ means
    if options.curve:
        values, names = family.report(curves, own[0], own[1], parameters), family.names
    else:
        values, names = _in_powers_of_time(curves, own)
    return TrendFit(
        curves,
        float(centre),
        float(scale),
        response,
        fit,
        covariates,
        covariates @ by_covariate,
        parameters,
        [float(value) for value in (*values, *slopes)],
        [*names, *terms.labels],
    )


def refitted_tangents(trend: TrendFit, options: TrendOptions, covariance: Covariance) -> Span:
    """Return the curve's tangent plane where it fits best under another covariance."""
    assert options.curve
    family, curves = FAMILIES[options.curve], trend.curves
    misfit = partial(_misfit, curves, family, trend.response, trend.covariates, covariance)
    bounds = (family.lower, family.upper)
    parameters = least_squares(misfit, trend.shape_parameters, bounds=bounds, max_nfev=20).x
    return Span.exact(_tangent_plane(curves, family, parameters, trend.covariates))


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """Return columns with mean 0 and deviation 1, their means, and their deviations."""
    size = np.abs(values).max(axis=0)
    small = values / size
    mean, deviation = small.mean(axis=0), small.std(axis=0)
    return (small - mean) / deviation, mean * size, deviation * size


def _fit_mixed(
    curves: Curves, effects: MixedCovariance, columns: Matrix, response: Vector
) -> Fit[MixedCovariance]:
    mean = Span.exact(columns)
    squares = float(np.mean(mean.residuals(response) ** 2))
    # What rounding leaves of an exact fit grows with the response's distance from zero.
    rounding = 1e-14 * np.abs(curves.response).max() / np.ptp(curves.response)
    least = max(1e-10 * squares, 1e-18, rounding**2)
    if squares > least:
        fit = fit_model(response, mean, effects, tolerance=EXACT)
        if fit.structure.effects.noise[0] * squares > least:
            return fit
    raise DataError(
        "no_noise",
        f"The trend and the random effects reproduce {quoted(curves.variables.response)} "
        "exactly, so there are no residuals to check. Give measured values, not fitted ones.",
        "columns.response",
    )


def _in_powers_of_time(
    curves: Curves, legendre: Vector
) -> tuple[tuple[float, ...], tuple[str, ...]]:
    with np.errstate(all="ignore"):
        found = Legendre(legendre, domain=curves.grid[[0, -1]]).convert(kind=Polynomial).coef
    name = curves.variables.time
    if not np.isfinite(found).all():
        raise DataError(
            "time_out_of_range",
            f"The powers of {quoted(name)} are too large or too small to report coefficients for. "
            "Change its units, or lower the degree.",
            "columns.time",
        )
    names = ("constant", name, *(f"{name}^{power}" for power in range(2, len(legendre))))
    return tuple(np.pad(found, (0, len(legendre) - len(found)))), names[: len(legendre)]


def _curve_columns(
    curves: Curves, family: NonlinearTrend, parameters: Vector, covariates: Matrix
) -> Matrix:
    shape = family.shape(curves.scaled_grid, parameters)[curves.grid_index]
    return np.column_stack([np.ones(curves.n_rows), shape, covariates])


def _tangent_plane(
    curves: Curves, family: NonlinearTrend, parameters: Vector, covariates: Matrix
) -> Matrix:
    """Return the linear part's columns, and then the shape's derivatives in its parameters."""
    steps = 1e-5 * np.maximum(np.abs(parameters), 1)
    changes = [
        family.shape(curves.scaled_grid, parameters + step)
        - family.shape(curves.scaled_grid, parameters - step)
        for step in np.diag(steps)
    ]
    tangents = (np.column_stack(changes) / (2 * steps))[curves.grid_index]
    return np.hstack([_curve_columns(curves, family, parameters, covariates), tangents])


def _misfit(
    curves: Curves,
    family: NonlinearTrend,
    response: Vector,
    covariates: Matrix,
    covariance: Covariance,
    parameters: Vector,
) -> Vector:
    """Return the whitened residuals, with the linear part profiled out."""
    columns = _curve_columns(curves, family, parameters, covariates)
    white = covariance.whiten(np.column_stack([columns, response]))
    weights = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=1e-13)[0]
    return np.asarray(white[:, -1] - white[:, :-1] @ weights)


def _fit_curve(
    curves: Curves,
    effects: MixedCovariance,
    response: Vector,
    covariates: Matrix,
    asked: TrendOptions,
) -> Vector:
    """Fit the shape's parameters and the covariance in turn."""
    assert asked.curve
    family = FAMILIES[asked.curve]
    under = partial(_misfit, curves, family, response, covariates)
    misfit = partial(under, effects.covariance)
    # A curve and its mirror image are separate valleys of the misfit, so try the best of each.
    ranked = sorted(map(np.array, family.starts), key=lambda start: np.sum(misfit(start) ** 2))
    sides = {bool(start[-1] > 0): start for start in reversed(ranked)}
    bounds = (family.lower, family.upper)
    tries = [least_squares(misfit, start, bounds=bounds, max_nfev=20) for start in sides.values()]
    parameters = min(tries, key=lambda found: found.cost).x
    for turn in range(MAX_ROUNDS):
        before = misfit(parameters)
        search = least_squares(misfit, parameters, bounds=bounds, ftol=1e-12, gtol=1e-14)
        parameters = search.x
        moved = np.sum((search.fun - before) ** 2) > SETTLED**2 * np.mean(search.fun**2)
        if not search.success or (turn and not moved):
            break
        columns = _curve_columns(curves, family, parameters, covariates)
        misfit = partial(under, _fit_mixed(curves, effects, columns, response).structure.effects)

    margin = 1e-3 * np.maximum(np.abs(parameters), 0.1)
    inside = np.all((parameters - margin > family.lower) & (parameters + margin < family.upper))
    sizes = np.linalg.svd(_tangent_plane(curves, family, parameters, covariates), compute_uv=False)
    if moved or not search.success or not inside or sizes[-1] < 1e-9 * sizes[0]:
        raise DataError(
            "no_convergence",
            f"The fit of the {asked.trend_name} did not converge: the mean of "
            f"{quoted(curves.variables.response)} over {quoted(curves.variables.time)} does not "
            "determine its parameters. That happens when the data shows no bend or plateau of "
            "this kind, or only a jump. Choose another curve, or leave out curve and set degree.",
            "options.curve",
        )
    return np.asarray(parameters)

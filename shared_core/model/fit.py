"""The one fit: a mean and a covariance together, by Gaussian likelihood.

Fitting both at once is what makes the result right when being seen depends on earlier values. A
covariance fitted to least-squares residuals is not, since selection has already bent those.

The deviance is log|Σ| + r'Σ⁻¹r, plus log|X'Σ⁻¹X| under REML (Patterson and Thompson 1971). The
mean is profiled out by generalised least squares, and Newton's steps are damped as by Levenberg
(1944) and Marquardt (1963).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np
from scipy.linalg.lapack import dposv

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.data.curves import Curves
from shared_core.model.bounds import Bounds
from shared_core.model.covariance.interface import NewtonSystem, StructureT
from shared_core.model.scores import Scores
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import Span

# A fit ends with a step that promises to lower the deviance by less than this for every ten
# parameters, and in all through the mean. The first leaves each a small part of a standard error
# from the best, which is enough for weights.
CLOSE, EXACT = 0.5, 1e-7
PARAMETERS_A_SHARE = 10
MAX_STEPS = 100
LONGEST_STEP = 3.0
# Levenberg and Marquardt's damping, in units of one subject's information.
MIN_DAMPING, MAX_DAMPING = 1e-3, 1e9
# A smaller gain is lost in rounding, and within a larger one the deviance is a parabola.
ROUNDED_GAIN, NEARLY_THERE = 1e-7, 2.0
# Steps swing if the true curvature is over this many times the assumed one, and creep if under.
SWINGS, CREEPS = 1.3, 0.4
LONGEST_REACH = 6.0
# A residual this small against the response is rounding error.
ROUNDING = 1e-13
# With this many columns, and this many rows for each, REML may start from a rough plain fit.
WIDE_MEAN, ROWS_TO_APPROACH, APPROACHED = 8, 250, 20.0
ROWS_PER_COEFFICIENT, CURVES_PER_COEFFICIENT = 25, 100


@dataclass(frozen=True, eq=False)
class Fit(Generic[StructureT]):
    """The residuals and the covariance are those of the response over `scale`.

    `vcov_factor` is an F with FF' = (X'Σ⁻¹X)⁻¹, for the mean's orthonormal columns X. With
    `bounds`, the censored rows hold working values, and Σ includes their known variances.
    """

    response: Vector
    mean: Span
    structure: StructureT
    scale: float
    residuals: Vector
    vcov_factor: Matrix
    reml: bool = False
    is_best_mean: bool = False
    converged: bool = True
    bounds: Bounds | None = None
    cross: Matrix | None = None
    """The mean's own columns' C'Σ⁻¹C, as of the last step of generalised least squares."""

    @cached_property
    def fitted(self) -> Vector:
        """The mean at each row, in the response's own units."""
        return self.response - self.scale * self.residuals

    @cached_property
    def weighted(self) -> Vector:
        """Σ⁻¹ times the residuals."""
        return self.structure.covariance.solve(self.residuals)

    @cached_property
    def directions(self) -> Matrix:
        """Columns X that span the mean, with X'Σ⁻¹X = I."""
        return self.mean.values(self.vcov_factor)

    @cached_property
    def weighted_directions(self) -> Matrix:
        return self.structure.covariance.solve(self.directions)

    @property
    def weighted_columns(self) -> Matrix:
        """Σ⁻¹ times the residuals and then, under REML, times the `directions`."""
        if not self.reml:
            return self.weighted[:, None]
        columns = np.column_stack([self.residuals, self.mean.values(self.vcov_factor)])
        return self.structure.covariance.solve(columns)

    @cached_property
    def deviance(self) -> float:
        """-2 log likelihood plus the penalty, less a constant that the mean and `scale` fix."""
        total = self.structure.covariance.log_determinant + self.residuals @ self.weighted
        if self.reml:
            total -= np.linalg.slogdet(self.vcov_factor.T @ self.vcov_factor).logabsdet
        return float(total + self.structure.penalty)

    def scores(self, curves: Curves, wider: Span) -> Scores:
        """Return the scores of what `wider`, whose first coordinates are the mean's, adds to it."""
        return Scores.of(curves, self.structure.covariance, self.residuals, wider, self.mean.size)

    def residualised(self, errors: Matrix) -> Matrix:
        """Return the residuals of the fitted mean plus each column, with the covariance held."""
        return errors - self.directions @ (self.weighted_directions.T @ errors)

    def with_best_mean(self) -> "Fit[StructureT]":
        """Take a step of generalised least squares."""
        if self.is_best_mean or not self.mean.size:
            return self
        basis = self.mean.basis
        cross = self.structure.covariance.cross(self.mean.columns)
        vcov_factor = inverse_sqrt(basis.T @ cross @ basis, 1e-15)
        change = self.mean.values(
            vcov_factor @ (vcov_factor.T @ self.mean.coordinates(self.weighted))
        )
        residuals = self.residuals - change
        return replace(
            self, residuals=residuals, vcov_factor=vcov_factor, cross=cross, is_best_mean=True
        )


def fit_model(
    response: Vector,
    mean: Span | None,
    structure: StructureT,
    *,
    reml: bool = False,
    tolerance: float = CLOSE,
    scale: float | None = None,
    starts_far: bool = False,
) -> Fit[StructureT]:
    """Maximise the likelihood by damped Newton steps. A `mean` of None is zero.

    To start from where another fit's structure ended, give that fit's `scale`. Set `starts_far`
    for a structure whose own start is several steps from the optimum.
    """
    size = mean.size if mean else 0
    if reml and starts_far and WIDE_MEAN <= size <= len(response) / ROWS_TO_APPROACH:
        # REML's steps carry every column of the mean, and the first few need not.
        fit = fit_model(response, mean, structure, tolerance=APPROACHED)
        fit = replace(fit, reml=True, converged=True)
    else:
        fit = _start(response, mean, structure, reml, scale).with_best_mean()
    del structure  # Its factorisations would otherwise stay to the end.
    search = Search(tolerance)
    for _ in range(MAX_STEPS):
        fit, promise = search.step(fit)
        if promise < tolerance:
            return fit.with_best_mean()
    return replace(fit.with_best_mean(), converged=False)


class Search:
    """Newton's method, with what it keeps from one step to the next."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._damping, self._last_move = tolerance, _Damping(), np.zeros((0, 0))

    def step(self, fit: Fit[StructureT]) -> tuple[Fit[StructureT], float]:
        """Return a better fit, and the gain that the step promised."""
        trial, moved, promise, self._damping = _descend(
            fit, _newton_system(fit, self._last_move), self._damping, self._tolerance
        )
        if moved is not trial and not fit.reml:
            change = (moved.weighted - trial.weighted)[:, None]
            length = float(change[:, 0] @ (moved.residuals - trial.residuals))
            self._last_move = change / np.sqrt(length) if length > EXACT else change[:, :0]
        return moved, promise


def needs_reml(curves: Curves, mean: Span) -> bool:
    """Whether the mean uses up so many rows that the plain likelihood shrinks the variances."""
    return mean.size * ROWS_PER_COEFFICIENT > curves.n_rows


def gains_from_reml(curves: Curves, mean: Span) -> bool:
    """Whether REML could matter to a test of the variances. It takes several copies of the mean."""
    return mean.size * CURVES_PER_COEFFICIENT > curves.n_curves


def least_squares(response: Vector, mean: Span | None = None) -> tuple[Vector, float]:
    """Return the residuals and their root mean square, or raise `DataError` if that is nothing."""
    residuals = mean.residuals(response) if mean else response
    largest = float(np.abs(residuals).max()) or 1.0
    scale = largest * float(np.sqrt(np.mean((residuals / largest) ** 2)))
    refuse_no_variation(scale, response)
    return residuals, scale


def refuse_no_variation(deviation: float, response: Vector) -> None:
    if not deviation > ROUNDING * np.abs(response).max():
        raise DataError(
            "no_variation",
            "Every curve lies exactly on the fitted mean, so there is no variation to judge "
            "against. Check that the response is the measured value, and not a fitted one.",
            "columns.response",
        )


def _start(
    response: Vector, mean: Span | None, structure: StructureT, reml: bool, scale: float | None
) -> Fit[StructureT]:
    mean = mean or Span(np.empty((len(response), 0)), np.empty((0, 0)))
    residuals, size = least_squares(response, mean)
    if scale is None:
        scale, structure = size, structure.start(residuals / size)
    return Fit(response, mean, structure, scale, residuals / scale, np.eye(mean.size), reml)


def _newton_system(fit: Fit[StructureT], last_move: Matrix) -> NewtonSystem[StructureT]:
    """Allow for the mean's following the covariance, or else the two zigzag under dropout.

    REML has all the mean's directions at hand. Otherwise its last move stands for them.
    """
    weighted = fit.weighted_columns
    system = fit.structure.newton_system(weighted)
    if not fit.reml and not last_move.size:
        return system
    coupling = system.coupling(weighted)[1:] if fit.reml else system.coupling(last_move)
    return replace(system, hessian=system.hessian - coupling.T @ coupling)


@dataclass(frozen=True)
class _Damping:
    """`reach` is the multiple of Newton's step to take."""

    ridge: float = MIN_DAMPING
    reach: float = 1.0

    def after(self, promised: float, gained: float) -> "_Damping":
        """Under a wrong model the average information can be far from the curvature.

        The last step's gain shows by how much, and so where the optimum lies. A long step is
        followed by a plain one, which mends what it overshot in the other directions.
        """
        reach = 1.0
        if promised > ROUNDED_GAIN and self.ridge == MIN_DAMPING and self.reach <= 1:
            ratio = (2 - gained / (promised * self.reach)) / self.reach
            if ratio > SWINGS and promised < NEARLY_THERE:
                reach = 1 / min(ratio, 2.0)
            elif ratio < CREEPS:
                reach = 1 / max(ratio, 1 / LONGEST_REACH)
        return _Damping(max(self.ridge / 10, MIN_DAMPING), reach)


def _descend(
    fit: Fit[StructureT], system: NewtonSystem[StructureT], damping: _Damping, tolerance: float
) -> tuple[Fit[StructureT], Fit[StructureT], float, _Damping]:
    """Return a better fit before and after its mean moves, the gain promised, and the next pace."""
    identity = np.eye(len(system.gradient))
    while damping.ridge < MAX_DAMPING:
        _, step, failed = dposv(system.hessian + damping.ridge * identity, -system.gradient)
        if not failed and (length := float(np.abs(step).max())) <= LONGEST_STEP:
            if damping.reach * length > LONGEST_STEP:
                damping = replace(damping, reach=LONGEST_STEP / length)
            promise = -float(system.gradient @ step) / 2
            structure = system.moved(damping.reach * step)
            moved = trial = replace(fit, structure=structure, is_best_mean=False)
            # Refitting a wide mean costs more than the rest of a step, so see if it would gain.
            gain = float(np.sum((fit.vcov_factor.T @ fit.mean.coordinates(trial.weighted)) ** 2))
            if fit.reml or gain > tolerance / 4:
                moved = trial.with_best_mean()
            share = promise / max(1, len(step) / PARAMETERS_A_SHARE)
            if (gained := fit.deviance - moved.deviance) >= 0:
                return trial, moved, max(share, gain), damping.after(promise, gained)
            if share < tolerance:
                break
        damping = _Damping() if damping.reach > 1 else _Damping(max(4 * damping.ridge, 0.1))
    return fit, fit, 0.0, _Damping()

"""The imputation model, fitted by REML without each subject in turn, all at once.

Subjects who share a stratum and a pattern of visits enter the deviance only through their sums of
products, so leaving one out is a subtraction. Every refit starts from the full fit, with its
Hessian, and takes quasi-Newton steps until what is left is small beside a usual refit's move.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.data.assemble import select_rows
from shared_core.framework.method import Progress
from shared_core.inference.fitted import FittedModel, fit_formula
from shared_core.methods.dropout.covariance_model import (
    CovarianceModel,
    Precisions,
    check_covariance,
)
from shared_core.methods.dropout.mean_model import MeanModel
from shared_core.methods.dropout.trial import Trial, places_of
from shared_core.model.own_columns import in_slabs

# A refit is done when the error left in its parameters is this share of a usual move, 1/√n.
TOLERANCE = 3e-3
MAX_STEPS, LONGEST_STEP, SMALL_STEP = 40, 0.3, 1e-6
# The parameters stay where they are along a direction in which the deviance bends less than this.
FLAT = 1e-2
# It keeps the mean finite where the subject left out was alone at a level of a factor.
RIDGE = 1e-10


class Solved(NamedTuple):
    """Generalised least squares for some refits. `own_*` are those of the subjects left out."""

    precisions: Array
    own_rows: Array
    own_precisions: Array
    vcov: Array
    shifts: Matrix


@dataclass(frozen=True, eq=False)
class Deviance:
    """Arrays have an entry for each subject, and an empty one to leave out for the full fit.

    A subject's rows of the mean's orthonormal columns are its `features` times `basis`. The
    `residuals` are the full fit's, and zero where missed. `patterns` holds a stratum and then marks
    of the visits seen.
    """

    covariance: CovarianceModel
    features: Matrix
    basis: Array
    residuals: Matrix
    patterns: Indices
    pattern: Indices

    @classmethod
    def of(cls, model: FittedModel, mean: MeanModel, trial: Trial) -> Self:
        covariance, design = CovarianceModel.of(model), model.design
        features, basis = mean.factored(trial.group)
        cells = places_of(design.curves)[design.nesting.order], design.units.grid_index
        residuals = np.zeros((len(features) + 1, covariance.n_visits))
        seen = np.zeros(residuals.shape, np.intp)
        residuals[cells], seen[cells] = model.fit.residuals, 1
        keys = np.column_stack([np.append(covariance.stratum_of_group[trial.group], 0), seen])
        patterns, pattern = np.unique(keys, axis=0, return_inverse=True)
        return cls(
            covariance, np.pad(features, [(0, 1), (0, 0)]), basis, residuals, patterns, pattern
        )

    def slabs(self, count: int) -> Iterator[slice]:
        visits, width, _ = self.basis.shape
        return in_slabs(count, 4 * visits**2 * (len(self.patterns) + width**2))

    def solve(self, matrices: Array, left: Indices) -> Solved:
        """Fit the mean under each refit's covariance, without its subject `left`."""
        (visits, width, size), count = self.basis.shape, len(left)
        inverses = [Precisions(each) for each in matrices.swapaxes(0, 1)]
        precisions = np.array([inverses[key[0]].of(key[1:] > 0) for key in self.patterns])
        squares, crossed, _, _ = self._moments
        summed = np.tensordot(precisions, squares, (0, 0)).transpose(0, 1, 3, 2, 4)
        basis = self.basis.reshape(-1, size)
        information = basis.T @ summed.reshape(count, visits * width, -1) @ basis
        weighted = precisions.reshape(len(precisions), -1, visits) @ crossed.mT
        scores = weighted.sum(axis=0).reshape(count, -1) @ basis
        rows, own = self.rows(left), precisions[self.pattern[left], np.arange(count)]
        scores -= np.vecmat(self.residuals[left], own @ rows)
        vcov = np.linalg.inv(information - rows.mT @ own @ rows + RIDGE * np.eye(size))
        return Solved(precisions, rows, own, vcov, np.matvec(vcov, scores))

    def gradients(self, steps: Matrix, left: Indices) -> tuple[Matrix, Solved]:
        """In Σ's entries the gradient is the sum of Σ⁻¹ - Σ⁻¹(rr' + X vcov X')Σ⁻¹ over subjects."""
        (visits, width, size), count = self.basis.shape, len(left)
        solved = self.solve(self.covariance.matrices(steps), left)
        (squares, crossed, products, counts), shifts = self._moments, solved.shifts
        basis = self.basis.reshape(-1, size)
        spread = basis @ (solved.vcov + shifts[:, :, None] * shifts[:, None]) @ basis.T
        spread = spread.reshape(count, visits, width, visits, width)
        inner = np.tensordot(squares, spread, ([1, 2], [2, 4])) + products[:, None]
        moved = ((shifts @ basis.T).reshape(-1, width) @ crossed).reshape(inner.shape)
        each = solved.precisions
        each = counts[:, None, None, None] * each - each @ (inner - moved - moved.mT) @ each
        members = np.eye(self.covariance.n_strata)[self.patterns[:, 0]]
        by_entry = np.tensordot(members, each, (0, 0)).swapaxes(0, 1)
        return self.covariance.gradients(steps, by_entry - self.own_part(solved, left)), solved

    def own_part(self, solved: Solved, left: Indices) -> Array:
        """Return these subjects' terms of that sum, each in its stratum's place."""
        rows, own = solved.own_rows, solved.own_precisions
        residuals = self.residuals[left] - np.matvec(rows, solved.shifts)
        inner = residuals[:, :, None] * residuals[:, None] + rows @ solved.vcov @ rows.mT
        members = np.eye(self.covariance.n_strata)[self.patterns[self.pattern[left], 0]]
        return np.asarray(members[:, :, None, None] * (own - own @ inner @ own)[:, None])

    def rows(self, subjects: Indices) -> Array:
        return np.tensordot(self.features[subjects], self.basis, (1, 1))

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array, Vector]:
        """Each pattern's sums of zz', zr' and rr', and its number of subjects."""
        both, width = np.hstack([self.features, self.residuals]), self.features.shape[1]
        parts = (both[self.pattern == k] for k in range(len(self.patterns)))
        sums, counts = np.array([each.T @ each for each in parts]), np.bincount(self.pattern)
        return (
            sums[:, :width, :width],
            sums[:, :width, width:],
            sums[:, width:, width:],
            counts.astype(float),
        )


class Refits(NamedTuple):
    """Some refits' subjects, covariances by stratum, coefficients, and those ones' covariance."""

    left: Indices
    matrices: Array
    coefficients: Matrix
    vcov: Array


def leave_each_out(
    model: FittedModel, mean: MeanModel, trial: Trial, progress: Progress
) -> Iterator[Refits]:
    """Yield the refit without each subject, and last the full fit. None is ever dropped."""
    deviance, count = Deviance.of(model, mean, trial), len(trial.group) + 1
    search = _Search.of(deviance)
    for some in deviance.slabs(count):
        progress(some.start, count)
        left = np.arange(count)[some]
        with np.errstate(all="ignore"):
            steps, is_done = search.run(left)
        matrices = deviance.covariance.matrices(np.where(is_done[:, None], steps, 0))
        for place in np.flatnonzero(~is_done):
            matrices[place] = _slowly(model, left[place])
        solved = deviance.solve(matrices, left)
        coefficients = model.contrasts.vcov.coefficients + model.fit.scale * solved.shifts
        yield Refits(left, matrices, coefficients, solved.vcov)


@dataclass(frozen=True, eq=False)
class _Search:
    """At the full fit: the gradient, the Hessian's inverse, and how the mean follows each step."""

    deviance: Deviance
    full: Solved
    gradient: Vector
    inverse: Matrix
    follows: Matrix

    @classmethod
    def of(cls, deviance: Deviance) -> Self:
        size, nobody = deviance.covariance.size, np.array([len(deviance.pattern) - 1])
        gradient, full = deviance.gradients(np.zeros((1, size)), nobody)
        parts = (SMALL_STEP * np.eye(size)[some] for some in deviance.slabs(size))
        near = (deviance.gradients(steps, nobody.repeat(len(steps))) for steps in parts)
        gradients, shifts = zip(*((each, solved.shifts) for each, solved in near), strict=True)
        hessian = (np.vstack(gradients) - gradient) / SMALL_STEP
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        inverse = vectors * np.where(values > FLAT, 1 / np.maximum(values, FLAT), 0) @ vectors.T
        return cls(
            deviance, full, gradient[0], inverse, (np.vstack(shifts) - full.shifts) / SMALL_STEP
        )

    def run(self, left: Indices) -> tuple[Matrix, Mask]:
        """Return each refit's steps from the full fit, and whether it converged."""
        steps, leverage = self._first_steps(left)
        last = np.abs(steps).max(axis=1)
        rate, enough = last + leverage, TOLERANCE / np.sqrt(len(self.deviance.pattern))
        is_open = last * np.minimum(rate, 1) > enough
        # The iterates and their gradients. A refit that is done adds nothing more to them.
        history: list[tuple[Matrix, Matrix]] = []
        for _ in range(MAX_STEPS):
            if not is_open.any():
                break
            gradients = np.zeros_like(steps)
            try:
                gradients[is_open] = self.deviance.gradients(steps[is_open], left[is_open])[0]
            except np.linalg.LinAlgError:
                break
            history.append((steps, gradients))
            step = _limited(_quasi_newton(self.inverse, history)) * is_open[:, None]
            steps, size = steps + step, np.abs(step).max(axis=1)
            is_open &= ~(size * np.clip(size / last, np.minimum(rate, 1), 1) <= enough)
            last = size
        return steps, ~is_open

    def _first_steps(self, left: Indices) -> tuple[Matrix, Vector]:
        """To first order a subject takes its own gradient away, and moves the mean."""
        deviance, full = self.deviance, self.full
        rows, own = deviance.rows(left), full.precisions[deviance.pattern[left], 0]
        by_entry = deviance.own_part(full._replace(own_rows=rows, own_precisions=own), left)
        taken = deviance.covariance.gradients(np.zeros((len(left), len(self.gradient))), by_entry)
        weighted = own @ rows
        through_mean = 2 * np.vecmat(deviance.residuals[left], weighted) @ self.follows.T
        leverage = np.sum(rows @ full.vcov * weighted, axis=(1, 2))
        return _limited((taken - through_mean - self.gradient) @ self.inverse), leverage


def _quasi_newton(inverse: Matrix, history: list[tuple[Matrix, Matrix]]) -> Matrix:
    """Return each refit's BFGS step, by the two loops of Nocedal (1980)."""
    moves, changes = np.diff(history, axis=0).swapaxes(0, 1)
    curvatures = np.vecdot(moves, changes)[..., None]
    pairs = list(zip(moves, changes, np.where(curvatures > 0, 1 / curvatures, 0), strict=True))
    step, shares = -history[-1][1], []
    for move, change, weight in pairs[::-1]:
        shares.append(weight * np.vecdot(move, step)[..., None])
        step = step - shares[-1] * change
    step = step @ inverse
    for (move, change, weight), share in zip(pairs, shares[::-1], strict=True):
        step = step + (share - weight * np.vecdot(change, step)[..., None]) * move
    return step


def _limited(steps: Matrix) -> Matrix:
    return np.asarray(
        steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
    )


def _slowly(model: FittedModel, subject: int) -> Array:
    """Refit from the start, for a subject on whom the covariance leans heavily."""
    curves = model.design.curves
    with suppress(DataError, np.linalg.LinAlgError):
        others = select_rows(curves, places_of(curves) != subject)
        refit = fit_formula(others, model.design.formula.text)
        if refit.converged and len(others.grid) == len(curves.grid):
            check_covariance(refit.design)
            found = CovarianceModel.of(refit)
            matrices = found.matrices(np.zeros((1, found.size)))[0]
            return np.asarray(matrices * (refit.fit.scale / model.fit.scale) ** 2)
    raise refit_error("does not converge", 'a simpler covariance, such as "toeph", "ar1h" or "cs"')


def refit_error(fault: str, way: str) -> DataError:
    return DataError(
        "jackknife_failed",
        f"Without one of the subjects, the imputation model {fault}. The jackknife needs every "
        f"such refit, so there is no standard error. Use {way}.",
        "options.formula",
    )

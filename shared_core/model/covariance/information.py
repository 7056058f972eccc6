"""Second derivatives of the Gaussian deviance in a covariance's parameters (Harville 1977)."""

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.model.covariance.derivatives import Derivatives, OfCoefficients
from shared_core.model.covariance.errors import SMALL_STEP
from shared_core.model.covariance.level_coordinates import hessian_correction
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.stationary import Stationary


def observed_hessian(
    structure: MixedCovariance, columns: Matrix
) -> tuple[Matrix, list[Derivatives]]:
    """Differentiate log|Σ| + Σ_k v_k'Σ⁻¹v_k + the penalty twice at its least, given the v_k.

    Σ's own derivatives come too, in the same coordinates. On the boundary, those that would leave
    it are zero.
    """
    weighted, errors, random = structure.solve(columns), structure.errors, structure.random
    levels = structure.coordinates(random.rows.project(weighted)) if random else []
    parts = structure.derivatives_in(levels)
    if not levels and (exact := errors.exact_hessian(weighted)) is not None:
        return exact, parts

    def gradient(step: Vector) -> Vector:
        moved = structure.moved(levels, step)
        scores = moved.unit_scores(moved.derivatives_in(levels), moved.solve(columns))
        return -np.concatenate([each.sum(axis=0) for each in scores])

    count = errors.n_parameters
    known = hessian_correction(np.zeros(count), levels)
    known[:count, :count] += errors.penalty_derivatives[1]
    steps = SMALL_STEP * np.eye(len(known))
    found = np.array([gradient(step) - gradient(-step) for step in steps]) / (2 * SMALL_STEP)
    return (found + found.T) / 2 + known, parts


def errors_information(structure: MixedCovariance) -> Matrix:
    """Return tr(Σ⁻¹D Σ⁻¹D') for the errors' parameters: a stationary process's, or the noise's.

    The curves must be independent.
    """
    if isinstance(structure.errors, Stationary):
        return structure.errors.information()
    effects, rows = structure.effects, structure.effects.rows
    relative = structure.noise.jacobian / effects.noise[:, None]
    grams = np.array([rows.grams(column / effects.noise) for column in relative.T])
    taken = effects.own.covariance @ grams
    pairs = np.tensordot(taken * rows.counts[:, None, None], taken.mT, ([1, 2, 3], [1, 2, 3]))
    return np.asarray((relative.T * (1 - 2 * effects.leverage)) @ relative + pairs)


def cross_information(
    structure: MixedCovariance, first: OfCoefficients, others: list[Derivatives]
) -> Matrix:
    """Return tr(Σ⁻¹D Σ⁻¹D') with a column for each of `first`, and a row for each of the others.

    The units of `first` must be independent.
    """
    weighted = structure.solve(first.columns.dense)
    return np.vstack([first.contracted(part.forms(weighted)) for part in others])

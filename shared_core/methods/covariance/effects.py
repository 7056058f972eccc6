"""Resample random effects from the predicted ones, so that they keep the data's own tails."""

import numpy as np

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.model.covariance.woodbury import EffectsCovariance


def effect_pool(covariance: EffectsCovariance, residuals: Vector) -> Matrix:
    """Return the effects predicted from y - Xβ, centred and rescaled to the fitted covariance.

    Predictions are shrunk towards zero, so as they stand they vary too little. Shape (curves, q).
    The loadings must be symmetric.
    """
    root, predicted = covariance.loadings, covariance.predict(residuals)[:, :, 0]
    standard = (predicted - predicted.mean(axis=0)) @ np.linalg.pinv(root, 1e-7, hermitian=True)
    left, singular, right = np.linalg.svd(standard, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    pool: Matrix = np.sqrt(len(standard)) * left[:, kept] @ right[kept] @ root
    return pool


def draw_effects(pool: Matrix, rng: np.random.Generator, size: int) -> Array:
    """Give each curve a member of the pool, with replacement; shape (curves, q, size)."""
    return pool.take(rng.integers(len(pool), size=(len(pool), size)), axis=0).mT


def shuffle_effects(pool: Matrix, rng: np.random.Generator, size: int) -> Array:
    """Deal the pool out among the curves, each member once; shape (curves, q, size).

    A statistic that grows with the effects must be compared with resamples whose effects are as
    large as the data's. Drawing with replacement varies their size, and makes it conservative.
    """
    order = rng.permuted(np.tile(np.arange(len(pool)), (size, 1)), axis=1)
    return pool.take(order.T, axis=0).mT

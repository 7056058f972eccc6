"""The noise variance with which a polynomial null is resampled.

REML's estimate absorbs whatever the null misses, which costs power. A spline model fitted by
likelihood errs the other way: it takes chance structure in the noise for signal, and the test then
rejects true nulls. So REML's estimate stands unless an unbiased one is clearly below it.
"""

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.methods.covariance.pair_smoother import PairSmoother
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.own_columns import in_parts

STANDARD_ERRORS = 1.5
MIN_SHARE = 0.01


def cautious_noise_variance(
    fit: EffectsCovariance,
    within_df: int,
    residuals: Vector,
    smoother: PairSmoother,
    weights: Matrix,
) -> float:
    """Return an upper confidence bound of `unbiased_noise_variance`, but no more than REML's."""
    estimate, df = unbiased_noise_variance(fit, residuals, smoother, weights)
    fitted = float(fit.noise[0])
    if df < 1:
        return fitted
    # REML is efficient under the null, so the gap's variance is the two variances' difference.
    error = np.sqrt(2 / df - 2 / max(within_df, df + 1))
    share = estimate / fitted + STANDARD_ERRORS * error
    return fitted * float(np.clip(share, MIN_SHARE, 1.0))


def unbiased_noise_variance(
    fit: EffectsCovariance, residuals: Vector, smoother: PairSmoother, weights: Matrix
) -> tuple[float, float]:
    """Return an estimate that is unbiased under any spline covariance, and its degrees of freedom.

    It solves the likelihood equations of B Θ B' + σ² I, with Θ unconstrained and the weights
    W = σ² V⁻¹ held at the null fit. The random columns are Z = B `weights`.
    """
    shrinkage, size = fit.own.covariance[fit.rows.pattern] / fit.noise[0], smoother.n_basis
    information, overlap = np.zeros_like(smoother.normal), np.zeros((size, size))
    for part in in_parts(len(shrinkage), 4 * size**2):
        grams = smoother.grams[part]
        left = np.eye(size) - grams @ weights @ shrinkage[part] @ weights.T
        weighted_grams = left @ grams
        information += smoother.kronecker_sum(weighted_grams)
        overlap += np.sum(left @ weighted_grams, axis=0)
    cross = smoother.pack(overlap)
    share = np.linalg.pinv(information, 1e-10, hermitian=True) @ cross

    hat = (fit.own.covariance @ fit.own.information)[fit.rows.pattern]
    df = len(residuals) - 2 * np.einsum("nii->", hat) + np.sum(hat * hat.mT) - share @ cross
    conditional = fit.less_effects(residuals)
    explained = smoother.curve_products(conditional[:, None])[0] @ share
    return float((conditional @ conditional - explained) / max(df, 1e-9)), float(df)

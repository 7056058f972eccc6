"""Dunnett's (1955) single-step adjustment, for any correlations among the comparisons."""

import numpy as np
from scipy.special import stdtr

from shared_core.base.arrays import Matrix, Vector

MAX_COMPARISONS = 12
POINTS = 4000
# A trend in the dose makes the comparisons collinear, which SciPy integrates wrongly.
RIDGE = 1e-7


def dunnett(statistics: Vector, df: Vector, covariance: Matrix, sides: int) -> Vector:
    """Return the chance that the largest t, or with two sides the largest |t|, passes each one.

    That chance is summed over which comparison is the first to pass, which keeps the digits of a
    small p-value. The integration's points are fixed, so no seed plays a part.
    """
    from scipy.stats import multivariate_t  # Loading it would double a plain run's time.

    deviations = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(deviations, deviations) + RIDGE * np.eye(len(covariance))
    adjusted = alone = sides * stdtr(df, -statistics)
    for count in range(2, len(statistics) + 1):
        # The one that passes is put first, and in its lower tail, where it is most precise.
        order, signs = np.roll(np.arange(count), 1), np.append(-1.0, np.ones(count - 1))
        shape = correlations[np.ix_(order, order)] * np.outer(signs, signs)
        first_to_pass = [
            multivariate_t.cdf(
                t * signs,
                shape=shape,
                df=freedom,
                maxpts=POINTS,
                lower_limit=np.where((signs < 0) | (sides == 1), -np.inf, -t),
                random_state=0,
            )
            for t, freedom in zip(statistics, df, strict=True)
        ]
        adjusted = adjusted + sides * np.clip(first_to_pass, 0, alone / sides)
    return np.asarray(np.minimum(adjusted, 1.0))

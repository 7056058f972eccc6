"""Score tests of a covariance against a richer one (Lin 1997).

Each parameter adds a term D to Σ. With w = Σ⁻¹r its score is w'D w less its mean, and the
information is tr(Σ⁻¹D Σ⁻¹D'). The efficient score is what is left after regression on the scores
of the model's own parameters. Its mean is zero under the model even if the fit is not exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from shared_core.base.arrays import Mask, Matrix
from shared_core.model.semidefinite import RANK_TOLERANCE, inverse_sqrt

# Damps an estimated surface where the data says little. No statistic uses it.
RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class EfficientScore:
    """`is_tested` marks the parameters of `information` that the model lacks."""

    information: Matrix
    is_tested: Mask

    @cached_property
    def projection(self) -> Matrix:
        """Takes all the scores to the efficient ones, shape (parameters, tested)."""
        own, tested = ~self.is_tested, self.is_tested
        factor = inverse_sqrt(self.information[np.ix_(own, own)])
        projection = np.eye(len(own))[:, tested]
        projection[own] = -factor @ factor.T @ self.information[np.ix_(own, tested)]
        return projection

    @cached_property
    def tested_information(self) -> Matrix:
        return self.information[np.ix_(self.is_tested, self.is_tested)]

    def whitener(self, directions: Matrix | None = None) -> Matrix:
        """Return what takes all the scores to uncorrelated efficient ones, shape (parameters, df).

        `directions` keeps to some combinations of the tested parameters.
        """
        every = np.eye(len(self.information))
        tested, own = every[:, self.is_tested], every[:, ~self.is_tested]
        chosen = np.hstack([own, tested if directions is None else tested @ directions])
        factor = chosen @ inverse_sqrt(chosen.T @ self.information @ chosen)
        lengths = np.sqrt(np.maximum(np.diag(self.information) @ own, 1e-300))[:, None]
        beyond = null_space(own.T @ self.information @ factor / lengths, np.sqrt(RANK_TOLERANCE))
        return np.asarray(factor @ beyond)


def scoring_step(information: Matrix, scores: Matrix) -> Matrix:
    """Return a damped step of Fisher scoring for each column of scores."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))[:, None]
    damped = information / scale / scale.T + RIDGE * np.eye(len(scale))
    return np.asarray(np.linalg.solve(damped, scores / scale) / scale)

"""The pseudo likelihood ratio of Staicu et al. (2012, equation 3), reduced to a few scores."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, svd, svdvals

from shared_core.base.arrays import Matrix, Vector
from shared_core.inference.likelihood_ratio import LikelihoodRatio
from shared_core.methods.mean.model import Split
from shared_core.model.scores import Scores

# Scores with this many times their nominal variance show that the covariance is off.
OVERDISPERSED = 1.5
# A direction is then divided by this power of its spread. One would cost power for local effects.
TEMPERING = 0.8


@dataclass(frozen=True)
class PseudoLikelihood:
    """The ratio as a function of scores' totals, shape (cases, scores).

    `rotation` takes those to the tested fixed effects, and then the directions of the ratio's ζ.
    """

    ratio: LikelihoodRatio
    rotation: Matrix
    is_studentised: bool = False

    @classmethod
    def of(cls, split: Split, scores: Scores) -> "PseudoLikelihood":
        n_tested, zeta = split.n_fixed - split.n_null, np.empty(0)
        if split.n_fixed == split.span.size:
            return cls(LikelihoodRatio(zeta, zeta, n_tested), np.eye(n_tested))
        spline = scores.factor @ split.spline
        rotation, sizes, _ = svd(spline[split.n_fixed :], full_matrices=False)
        whole = svdvals(spline[split.n_shared :])
        # Only λζ and λξ matter, so dividing both takes the response's units out.
        xi, zeta = (whole / whole[0]) ** 2, np.maximum(sizes / whole[0], 1e-12) ** 2
        return cls(LikelihoodRatio(zeta, xi, n_tested), block_diag(np.eye(n_tested), rotation))

    def studentised(self, cluster_scores: Matrix) -> "PseudoLikelihood":
        """Judge each direction by its scores' own spread, if they vary far more than they should.

        They do on dense real curves, whose smooth residuals the covariance takes for white noise.
        The fine directions then drown a broad effect. No change of signs moves the spread.
        """
        spread = np.linalg.norm(cluster_scores @ self.rotation, axis=0)
        if np.mean(spread**2) <= OVERDISPERSED:
            return self
        return replace(
            self, rotation=self.rotation / np.maximum(spread, 1) ** TEMPERING, is_studentised=True
        )

    def statistic(self, totals: Matrix) -> Vector:
        fixed, random = np.split((totals @ self.rotation) ** 2, [self.ratio.n_fixed], axis=1)
        return self.ratio.statistic(random, fixed.sum(axis=1))

    def restricted(self, totals: Matrix) -> Vector:
        """Return the spline's ratio of restricted likelihoods."""
        random = (totals @ self.rotation[:, self.ratio.n_fixed :]) ** 2
        return replace(self.ratio, xi=self.ratio.zeta).statistic(random, np.zeros(len(totals)))

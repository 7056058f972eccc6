"""The `robust` p-value of the pseudo likelihood ratio, from sign flips.

Two blind spots of the ratio are covered. With no fixed effect to test it is zero for nearly all
data, so the restricted ratio breaks its ties. And a covariance fitted under the null hypothesis
takes a very large effect for variation between subjects, and weights it away. The unweighted
distance from the null fit cannot miss such an effect, so it gets a small share of alpha.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from shared_core.arrays import Matrix, Vector
from shared_core.mean.model import MeanModel, Split
from shared_core.mean.pseudo_likelihood import PseudoLikelihood
from shared_core.numerics.resampling import TIE_TOLERANCE
from shared_core.numerics.sign_flips import flipped_totals

RATIO, RESTRICTED, DISTANCE = range(3)
# The ratio's share of alpha is this many times the distance's.
RATIO_WEIGHT = 9


@dataclass(frozen=True)
class FlipCalibration:
    """`shares` holds each cluster's weighted scores, and then its unweighted ones."""

    likelihood: PseudoLikelihood
    shares: Matrix
    inflation: float

    @classmethod
    def of(cls, model: MeanModel, split: Split, likelihood: PseudoLikelihood) -> "FlipCalibration":
        null, tested = np.split(split.basis, [split.n_null], axis=1)
        unweighted = model.cluster_sums(model.residuals(null)) @ tested
        curves, n = model.curves, model.curves.n_clusters
        # Fitting the groups' shared mean costs the shares one cluster's worth of spread.
        inflation = (n / (n - 1)) ** 0.5 if curves.group_labels and not curves.is_paired else 1.0
        return cls(likelihood, np.hstack([likelihood.shares, unweighted]), inflation)

    @property
    def observed(self) -> Vector:
        return self._statistics(self.shares.sum(axis=0, keepdims=True)).ravel()

    def resample(self, rng: np.random.Generator, size: int) -> Matrix:
        """Return the three statistics under random signs, shape (size, 3)."""
        return self._statistics(self.inflation * flipped_totals(self.shares, rng, size))

    def p_values(self, draws: Matrix) -> tuple[float, float, float]:
        """Return the test's p-value, the ratio's own, and the distance's own."""
        values = np.vstack([self.observed, draws])
        ratio = np.where(values[:, RATIO] > 0, values[:, RATIO], -1 / (1 + values[:, RESTRICTED]))
        both = np.column_stack([ratio, values[:, DISTANCE]])
        both = np.where(np.abs(both - both[0]) <= TIE_TOLERANCE * np.abs(both[0]), both[0], both)
        ranks = rankdata(-both, method="max", axis=0)
        least = np.min(ranks * [1, RATIO_WEIGHT], axis=1)
        by_ratio, by_distance = (ranks[0] / len(ranks)).tolist()
        return float(np.mean(least <= least[0])), by_ratio, by_distance

    def _statistics(self, totals: Matrix) -> Matrix:
        weighted, unweighted = np.split(totals, 2, axis=1)
        likelihood = self.likelihood
        has_ties = not likelihood.ratio.n_fixed
        restricted = likelihood.restricted(weighted) if has_ties else np.zeros(len(totals))
        distance = np.sum(unweighted**2, axis=1)
        return np.column_stack([likelihood.statistic(weighted), restricted, distance])

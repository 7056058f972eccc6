"""Calibrate any function of a total by flipping the signs of whole clusters' scores.

A wrong covariance then costs power, not validity (Hemerik, Goeman and Finos 2020). Fit that
covariance under the null hypothesis: the full model's inflates the size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.p_values import combined_p_value, monte_carlo_se, random_signs
from shared_core.model.semidefinite import inverse_sqrt, matrix_sqrt
from shared_core.model.span import Block, dense

# Up to this many clusters, every pattern of signs is tried if the resamples asked for allow.
MAX_ENUMERATED = 14
PATTERNS_AT_ONCE = 512
# From this many clusters that each hold less than this share of the variance in any direction,
# their flipped sum is drawn whole. A resample's cost then stops growing with the data.
MIN_POOLED, SMALL_LEVERAGE = 2000, 0.02
# In the weighted min-p test the last statistic gets α/10, and the others share the rest.
SAFEGUARD_ODDS = 9
# Its share grows until it alone can bring the p-value down to the first of these, or
# with few resamples to the second.
REACH, MIN_REACH = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class Flips:
    """`cluster_scores` has shape (clusters, scores), and `total` is the observed sum.

    `statistic` takes totals, shape (cases, scores), to shape (cases, statistics). It must not
    change with their sign.
    """

    cluster_scores: Block
    total: Vector
    statistic: Callable[[Matrix], Matrix]
    n_resamples: int

    @classmethod
    def together(cls, parts: Sequence["Flips"]) -> "Flips":
        """Put several tests of the same clusters under one set of signs, side by side."""
        ends = np.cumsum([len(part.total) for part in parts])[:-1]

        def statistic(totals: Matrix) -> Matrix:
            pieces = zip(parts, np.split(totals, ends, axis=1), strict=True)
            return np.hstack([part.statistic(piece) for part, piece in pieces])

        cluster_scores = np.hstack([dense(part.cluster_scores) for part in parts])
        return cls(
            cluster_scores,
            np.concatenate([p.total for p in parts]),
            statistic,
            parts[0].n_resamples,
        )

    @property
    def n_clusters(self) -> int:
        return int(self.cluster_scores.shape[0])

    @property
    def is_exact(self) -> bool:
        return is_exhaustive(self.n_clusters, self.n_resamples)

    @cached_property
    def observed(self) -> Vector:
        return np.ravel(self.statistic(self.total[None]))

    def resample(self, rng: np.random.Generator, size: int) -> Matrix:
        """Return a block of draws, for `null` to read."""
        if self.is_exact:
            return np.zeros((size, 1))
        cluster_scores, pool = self._pooled
        totals = random_signs(rng, (size, cluster_scores.shape[0])) @ cluster_scores
        if len(pool):
            totals += rng.standard_normal((size, len(pool))) @ pool
        return self.statistic(totals)

    def flipped(self, signs: Matrix) -> Matrix:
        return self.statistic(np.asarray(signs @ self.cluster_scores))

    def null(self, draws: Matrix) -> Matrix:
        """Return the statistics by chance: the draws, or those of every other pattern of signs."""
        return self._every_pattern if self.is_exact else draws

    def error(self, p_value: float) -> float:
        """Return a p-value's Monte Carlo standard error."""
        return 0.0 if self.is_exact else monte_carlo_se(p_value, self.n_resamples)

    def guarded(
        self, observed: Vector, null: Matrix, weights: Sequence[float] = (1.0,)
    ) -> tuple[float, Vector]:
        """Return one p-value for several statistics, and each one's own.

        `weights` divide alpha among all but the last, which is a safeguard with a small share. Few
        clusters or resamples allow only coarse p-values, which that share could never reach, so
        it grows.
        """
        room = min(REACH * patterns(self.n_clusters), MIN_REACH * (self.n_resamples + 1))
        odds = np.clip(room - 1, 1, SAFEGUARD_ODDS)
        return combined_p_value(observed, null, [*weights, sum(weights) / odds])

    @cached_property
    def _pooled(self) -> tuple[Block, Matrix]:
        """Return the scores that keep their signs, and a root of the covariance of the others' sum.

        That sum is all but normal. Its tails are a little lighter, so the test errs towards a pass.
        """
        cluster_scores, none = self.cluster_scores, np.empty((0, 0))
        if self.n_clusters < MIN_POOLED or not isinstance(cluster_scores, np.ndarray):
            return cluster_scores, none
        gram = cluster_scores.T @ cluster_scores
        root = inverse_sqrt(gram)
        white = cluster_scores @ root
        is_small = np.vecdot(white, white) < SMALL_LEVERAGE
        if is_small.sum() < MIN_POOLED:
            return cluster_scores, none
        large = white[~is_small]
        pool = matrix_sqrt(np.eye(root.shape[1]) - large.T @ large) @ root.T @ gram
        return cluster_scores[~is_small], pool

    @cached_property
    def _every_pattern(self) -> Matrix:
        codes = np.arange(1, patterns(self.n_clusters))
        signs = 1.0 - 2 * (codes[:, None] >> np.arange(self.n_clusters) & 1)
        starts = range(0, len(signs), PATTERNS_AT_ONCE)
        return np.vstack([self.flipped(signs[at : at + PATTERNS_AT_ONCE]) for at in starts])


def sums_of_squares(forms: Sequence[Matrix | None], totals: Matrix) -> Matrix:
    """A statistic: the squared length of the totals times each form, or as they are for None."""
    parts = (totals if form is None else totals @ form for form in forms)
    return np.column_stack([np.einsum("ck,ck->c", each, each) for each in parts])


def patterns(n_clusters: int) -> int:
    """Count the patterns of signs that give distinct statistics, up to a number beyond all need."""
    return 1 << min(n_clusters - 1, 60)


def is_exhaustive(n_clusters: int, n_resamples: int) -> bool:
    return n_clusters <= MAX_ENUMERATED and patterns(n_clusters) <= n_resamples + 1


def flip_block_size(curves: Curves) -> int:
    """Return how many resamples make a block, so that its signs take at most about 16 MB."""
    return max(4, min(2000, 2**21 // curves.n_clusters))


def signs_a_draw(curves: Curves) -> int:
    """Return about how many clusters' signs a resample costs as much as."""
    return curves.n_clusters if curves.n_clusters < MIN_POOLED else MIN_POOLED // 10


def clusters_by_group(curves: Curves) -> list[int]:
    """Return how many clusters each group appears in."""
    n_groups = curves.n_groups
    cells = np.unique(curves.cluster_of_curve * n_groups + curves.group_of_curve)
    return [int(count) for count in np.bincount(cells % n_groups, minlength=n_groups)]

"""Likelihood ratios for one variance component, and their null law.

In y = Xβ + Zb + e with var b = λ var e, the ratio depends on the data through a few rotated
residuals, and on the design through eigenvalues (Crainiceanu and Ruppert 2004): ξ those of Z'Z,
and ζ those of Z'Z after X is projected out.
"""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Array, Matrix, Vector

# The search for λ takes steps of this size in log λ, then refines the best by a parabola.
STEP = 0.25
MAX_STEPS = 400
# Below this λξ, the ratio differs from zero by less than its square.
SMALLEST_SIGNAL = 1e-3
BLOCK = 1000


@dataclass(frozen=True)
class LikelihoodRatio:
    """Twice the log ratio against λ = 0 and `n_fixed` fixed effects of zero.

    `zeta` must be positive, and may be empty. With `residual_df` None the error variance is known,
    which gives the pseudo ratio of Staicu et al. (2012, equation 4). Otherwise it is estimated:
    use `restricted`.
    """

    zeta: Vector
    xi: Vector
    n_fixed: int = 0
    residual_df: int | None = None

    @classmethod
    def restricted(cls, zeta: Vector, residual_df: int) -> "LikelihoodRatio":
        """The finite-sample ratio of restricted likelihoods; `residual_df` is rows - rank(X)."""
        return cls(zeta, zeta, 0, residual_df)

    def simulate(self, rng: np.random.Generator, size: int) -> Vector:
        """Draw from the null law."""
        squares = rng.standard_normal((size, len(self.zeta))) ** 2
        fixed = 2 * rng.standard_gamma(self.n_fixed / 2, size)
        if self.residual_df is None:
            return self.statistic(squares, fixed)
        rest = 2 * rng.standard_gamma((self.residual_df - len(self.zeta)) / 2, size)
        return self.statistic(squares, fixed, rest)

    def statistic(self, squares: Matrix, fixed: Vector, rest: Vector | None = None) -> Vector:
        """Return the ratio for each row of `squares`, shape (cases, len(zeta)).

        `squares` are the residuals' squared coordinates along ζ's directions, and `fixed` is the
        sum of squares of the tested fixed effects. `rest`, the sum of squares that neither X nor Z
        explains, is needed where the error variance is estimated.
        """
        if not len(self.zeta):
            return fixed
        parts = [slice(start, start + BLOCK) for start in range(0, len(squares), BLOCK)]
        best = [self._maximum(squares[at], None if rest is None else rest[at]) for at in parts]
        return fixed + np.concatenate(best)

    def _maximum(self, squares: Matrix, rest: Vector | None) -> Vector:
        # Past the largest squares / ζ, in units of the error variance, every term falls.
        units = squares if rest is None else squares * (self._df / rest)[:, None]
        low = np.log(SMALLEST_SIGNAL / self.xi.max())
        high = np.log(np.max(np.maximum(units.max(axis=0), 1) / self.zeta))
        logs = low + STEP * np.arange(min(MAX_STEPS, np.ceil((high - low) / STEP) + 3))

        shrink, penalty = self._terms(np.exp(logs))
        if rest is None:
            profile = squares @ (1 - shrink).T
        else:
            profile = self._gain(squares @ shrink.T, squares.sum(axis=1)[:, None], rest[:, None])
        profile -= penalty

        peak = np.clip(profile.argmax(axis=1), 1, len(logs) - 2)
        left, top, right = (profile[np.arange(len(peak)), peak + side] for side in (-1, 0, 1))
        bend = np.maximum(2 * top - left - right, 1e-12)
        shift = np.clip((right - left) / (2 * bend), -1, 1)
        shrink, penalty = self._terms(np.exp(logs[peak] + STEP * shift))
        refined = self._gain(np.einsum("ck,ck->c", squares, shrink), squares.sum(axis=1), rest)
        best: Vector = np.maximum(np.maximum(refined - penalty, top), 0.0)
        return best

    def _terms(self, ratios: Vector) -> tuple[Matrix, Vector]:
        """Return 1 / (1 + λζ), shape (ratios, len(zeta)), and the sum of log(1 + λξ)."""
        shrink = 1 / (1 + ratios[:, None] * self.zeta)
        return shrink, np.log(1 + ratios[:, None] * self.xi) @ np.ones(len(self.xi))

    def _gain(self, left: Array, total: Array, rest: Array | None) -> Array:
        """What the likelihood gains when the squares fall from `total` to `left`."""
        if rest is None:
            return total - left
        return self._df * np.log((rest + total) / (rest + left))

    @property
    def _df(self) -> int:
        assert self.residual_df is not None
        return self.residual_df

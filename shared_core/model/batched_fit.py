"""The linear mixed model y_i = X_i β + Z_i b_i + e_i, fitted to many responses on one design.

This is the bootstrap's fast path. It gives what `fit_model` does under REML, hundreds at a time.
"""

from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.batched_likelihood import Likelihood, ScoringStep
from shared_core.model.curve_basis import RANK_CUT, CurveBasis
from shared_core.model.semidefinite import positive_part

# This share of a response's sum of squares always counts as noise, so noise-free data has a fit.
MIN_NOISE = 1e-11
NUMBERS_AT_ONCE = 2**19


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs of some responses."""

    own: Array
    """The product with `MixedModel.own`, shape (q, curves, responses)."""
    fixed: Matrix
    """The product with `MixedModel.fixed_basis`, shape (its columns, responses)."""
    squares: Vector


@dataclass(frozen=True)
class MixedFit:
    """The estimates for one response."""

    covariance: Matrix
    noise_variance: float
    coefficients: Vector
    log_likelihood: float

    @property
    def ratio(self) -> Matrix:
        """The effects' covariance over the noise variance."""
        return self.covariance / self.noise_variance


@dataclass(frozen=True)
class MixedFits:
    """The estimates for several responses, which the first axis counts."""

    covariance: Array
    noise_variance: Vector
    coefficients: Matrix
    log_likelihood: Vector

    def __getitem__(self, index: int) -> MixedFit:
        return MixedFit(
            self.covariance[index],
            float(self.noise_variance[index]),
            self.coefficients[index],
            float(self.log_likelihood[index]),
        )


class MixedModel:
    """A design: each row's curve (sorted, from zero), Z as (rows, q), and X as (rows, p).

    Z should be well scaled, as powers of a time on [-1, 1] are. X may be empty or short of rank.
    """

    def __init__(self, curve: Indices, random: Matrix, fixed: Matrix) -> None:
        self.own = CurveBasis(curve, random)
        self.n_rows, self.q, self.n_curves = self.own.n_rows, self.own.q, self.own.n_curves
        norms = np.linalg.norm(fixed, axis=0)
        norms[norms == 0] = 1.0
        left, singular, right = np.linalg.svd(fixed / norms, full_matrices=False)
        rank = int(np.sum(singular > RANK_CUT))
        self.fixed_basis: Matrix = left[:, :rank]
        """Orthonormal columns that span X."""
        self._to_coefficients = right[:rank] / singular[:rank, None] / norms
        self._log_volume = 2 * float(np.log(singular[:rank]).sum() + np.log(norms).sum())
        self._own_fixed = self.own.project(self.fixed_basis)
        self._typical = np.linalg.pinv(self.own.gram.mean(axis=0), hermitian=True)
        columns = np.concatenate([self.own.roots.transpose(1, 2, 0), self._own_fixed.mT], axis=1)
        self._likelihood = Likelihood(columns, max(self.n_rows - rank, 1))

    def sums(self, responses: Matrix) -> Sums:
        """Reduce shape (rows, responses). Take a large mean off first, or it will cost digits."""
        squares = np.einsum("rb,rb->b", responses, responses)
        return Sums(self.own.project(responses), self.fixed_basis.T @ responses, squares)

    def fit(self, response: Vector) -> MixedFit:
        """Fit one response, by restricted maximum likelihood."""
        ordinary = self.fixed_basis.T @ response
        sums = self.sums((response - self.fixed_basis @ ordinary)[:, None])
        fit = self.fit_sums(sums)[0]
        coefficients = fit.coefficients + ordinary @ self._to_coefficients
        return MixedFit(fit.covariance, fit.noise_variance, coefficients, fit.log_likelihood)

    def step_from(self, ratio: Matrix) -> ScoringStep:
        """Return a start for `fit_sums`, given a `MixedFit.ratio` near its answers."""
        return ScoringStep(self._likelihood, ratio, self.n_rows)

    def fit_sums(
        self, sums: Sums, *, start: ScoringStep | None = None, tolerance: float = 1e-9
    ) -> MixedFits:
        """Fit many responses.

        Counted in standard errors, the variances' error is below `tolerance` and the coefficients'
        below its square root.
        """
        likelihood, count = self._likelihood, len(sums.squares)
        columns, df, within = likelihood.columns, likelihood.df, self._within(sums)
        starts = self._starting_ratios(sums, within, start)

        size = max(1, NUMBERS_AT_ONCE // (columns.size + self.q * self.n_curves))
        parts = [
            likelihood.minimise(
                np.ascontiguousarray(sums.own[:, :, part].mT), within[part], starts[part], tolerance
            )
            for part in (slice(first, first + size) for first in range(0, count, size))
        ]
        noise = np.concatenate([part.squares for part in parts]) / df
        constant = df * (1 + np.log(2 * np.pi / df)) + self._log_volume
        return MixedFits(
            np.concatenate([part.ratio for part in parts]) * noise[:, None, None],
            noise,
            np.concatenate([part.coefficients for part in parts]) @ self._to_coefficients,
            -(np.concatenate([part.deviance for part in parts]) + constant) / 2,
        )

    def _within(self, sums: Sums) -> Array:
        """Return the cross-products of what the Q_i leave of [X, y], for each response."""
        rank, count = sums.fixed.shape
        own_fixed = self._own_fixed.reshape(self.q * self.n_curves, rank)
        own = sums.own.reshape(-1, count)
        within = np.empty((count, rank + 1, rank + 1))
        within[:, :-1, :-1] = (1 + 1e-14) * np.eye(rank) - own_fixed.T @ own_fixed
        within[:, -1, :-1] = within[:, :-1, -1] = (sums.fixed - own_fixed.T @ own).T
        left = np.maximum(sums.squares - np.einsum("kb,kb->b", own, own), 0.0)
        within[:, -1, -1] = left + MIN_NOISE * sums.squares + 1e-300
        return within

    def _starting_ratios(self, sums: Sums, within: Array, start: ScoringStep | None) -> Array:
        """Return a Ψ inside the boundary for each response."""
        typical = self._typical
        if start is not None:
            inside: Array = positive_part(start.taken(sums.own, within)) + 1e-3 * typical
            return inside
        noise = (
            within[:, -1, -1] / self.own.within_df
            if self.own.within_df
            else sums.squares / self.n_rows
        )
        between = (sums.squares - within[:, -1, -1]) / max(self.n_rows - self.own.within_df, 1)
        ratios: Array = np.maximum(between / (noise + 1e-300) - 1, 0.5)[:, None, None] * typical
        return ratios

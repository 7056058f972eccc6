"""The null hypothesis that each subject follows a random polynomial in time, plus white noise."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.normals import bulk_normals
from shared_core.inference.p_values import random_signs
from shared_core.methods.covariance.effects import effect_pool, shuffle_effects
from shared_core.methods.covariance.noise_variance import cautious_noise_variance
from shared_core.methods.covariance.null_report import polynomial_report
from shared_core.methods.covariance.pair_smoother import PairSmoother
from shared_core.methods.covariance.schema import EFFECTS, CovarianceNullFit, NullName
from shared_core.model.batched_fit import MixedModel
from shared_core.model.covariance.structures import rows_on_grid
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.semidefinite import matrix_sqrt
from shared_core.model.splines import polynomial_columns

# This leaves the refitted variances within about a hundredth of a standard error.
REFIT_TOLERANCE = 0.05


class PolynomialNull:
    """Unstructured random coefficients with a fixed intercept, fitted to residuals by REML."""

    def __init__(
        self, name: NullName, curves: Curves, residuals: Vector, smoother: PairSmoother
    ) -> None:
        self.name, self.curves, self._smoother = name, curves, smoother
        powers = polynomial_columns(curves.scaled_grid, EFFECTS[name])
        self.model = MixedModel(
            curves.curve, powers[curves.grid_index], np.ones((curves.n_rows, 1))
        )
        self.fit = self.model.fit(residuals)
        self.centred: Vector = residuals - self.fit.coefficients[0]
        self.covariance = EffectsCovariance(
            rows_on_grid(curves, powers),
            matrix_sqrt(self.fit.covariance),
            np.full(curves.n_rows, self.fit.noise_variance),
        )

        # The splines reproduce these polynomials, so the right side is linear in the covariance.
        self._weights = np.asarray(np.linalg.lstsq(smoother.grid_basis, powers)[0], np.float64)
        units = np.einsum("ai,bj->ijab", self._weights, self._weights)
        self._unit_sides = smoother.pack(units).reshape(self.model.q**2, -1) @ smoother.normal
        self.right_side: Matrix = self.fit.covariance.reshape(1, -1) @ self._unit_sides
        self.survives_smoothing = smoother.rank == len(smoother.normal)

    @cached_property
    def robust_noise_variance(self) -> float:
        return cautious_noise_variance(
            self.covariance, self.model.own.within_df, self.centred, self._smoother, self._weights
        )

    def draw_gaussian(self, rng: np.random.Generator, size: int, noise_variance: float) -> Matrix:
        effects = bulk_normals(rng, (self.model.n_curves, self.model.q, size))
        rows = bulk_normals(rng, (self.model.n_rows, size), np.sqrt(noise_variance))
        rows += self.covariance.rows.expand(self.covariance.loadings @ effects)
        return rows

    def draw_robust(self, rng: np.random.Generator, size: int) -> Matrix:
        effects = shuffle_effects(self.pool, rng, size)
        rows = random_signs(rng, (self.model.n_rows, size))
        rows *= self.noise[:, None]
        rows += self.covariance.rows.expand(effects)
        return rows

    def refitter(self, noise_variance: float) -> Callable[[Matrix], Matrix]:
        is_near = noise_variance > 0.01 * self.fit.noise_variance
        start = self.model.step_from(self.fit.covariance / noise_variance) if is_near else None

        def right_sides(residuals: Matrix) -> Matrix:
            sums = self.model.sums(residuals)
            fits = self.model.fit_sums(sums, start=start, tolerance=REFIT_TOLERANCE)
            return fits.covariance.reshape(residuals.shape[1], -1) @ self._unit_sides

        return right_sides

    def report(self, scale: float) -> CovarianceNullFit:
        covariance, noise = self.fit.covariance * scale**2, self.fit.noise_variance * scale**2
        return polynomial_report(self.curves, self.name, covariance, noise)

    @cached_property
    def pool(self) -> Matrix:
        return effect_pool(self.covariance, self.centred)

    @cached_property
    def noise(self) -> Vector:
        """Each row's own studentised residual, rescaled to `robust_noise_variance`."""
        studentised = self.covariance.studentised(self.centred)
        factor: float = np.sqrt(self.robust_noise_variance / (np.mean(studentised**2) or 1.0))
        return studentised * factor

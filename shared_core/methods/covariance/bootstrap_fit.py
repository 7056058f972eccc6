"""The covariance bootstrap's statistic, for the data and for resamples of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.curves import Curves
from shared_core.methods.covariance.pair_smoother import PairSmoother
from shared_core.methods.covariance.polynomial_null import PolynomialNull
from shared_core.methods.covariance.schema import (
    EFFECTS,
    CovarianceBootstrapOptions,
    CovarianceNullFit,
)
from shared_core.methods.covariance.stationary_null import StationaryNull
from shared_core.model.semidefinite import positive_part
from shared_core.model.splines import Spline
from shared_core.model.thin_plate import ThinPlateSmoother

DEFAULT_BASIS = 10
RICH_MEAN_BASIS = 30


class FittedNull(Protocol):
    """A parametric covariance fitted to residuals. Resamples have shape (rows, size)."""

    right_side: Matrix
    """The smoother's right side when the products are replaced by the fitted covariance."""
    survives_smoothing: bool
    """Whether the smoother returns the covariance unchanged, and so positive semidefinite."""

    @property
    def robust_noise_variance(self) -> float: ...

    def draw_gaussian(
        self, rng: np.random.Generator, size: int, noise_variance: float
    ) -> Matrix: ...

    def draw_robust(self, rng: np.random.Generator, size: int) -> Matrix: ...

    def refitter(self, noise_variance: float) -> Callable[[Matrix], Matrix]:
        """Return what refits resamples drawn with this noise variance, and gives right sides."""

    def report(self, scale: float) -> CovarianceNullFit:
        """Return the estimates in the user's units; the residuals were divided by `scale`."""


def basis_size(curves: Curves, options: CovarianceBootstrapOptions) -> int:
    return min(options.n_basis or DEFAULT_BASIS, len(curves.grid) - 1)


class BootstrapFit:
    """Steps 1 to 8 of Algorithm 1 in Chen, Xiao and Staicu (2019).

    Inside, the response is centred at `level` and divided by `scale`, the size of its residuals.
    """

    def __init__(self, curves: Curves, options: CovarianceBootstrapOptions) -> None:
        self.curves, self.options = curves, options
        self.published = options.calibration == "published"
        self.mean_smoother = ThinPlateSmoother(curves.scaled_grid, curves.grid_index)
        self.smoother = PairSmoother(curves, basis_size(curves, options))

        self.level, spread = float(curves.response.mean()), float(np.ptp(curves.response))
        response = (curves.response - self.level) / spread
        mean = self.mean_smoother.smooth(response)
        residuals = response - self.mean_smoother.basis @ mean
        size = float(residuals.std())
        if size < 1e-9:
            raise no_variation(curves)
        self.scale, self.mean, self.residuals = spread * size, mean / size, residuals / size

        kind = PolynomialNull if options.null in EFFECTS else StationaryNull
        self.null: FittedNull = kind(options.null, curves, self.residuals, self.smoother)
        self.right_side = self.smoother.right_sides(self.residuals[:, None])

    @cached_property
    def statistic(self) -> float:
        return float(self._distances(self.right_side, self.null.right_side)[0])

    @cached_property
    def pairs_distance(self) -> float:
        return float(self.smoother.pairs_norm(self.right_side - self.null.right_side)[0])

    @cached_property
    def noise_variance(self) -> float:
        """The noise variance of the resamples."""
        return self._diagonal_gap() if self.published else self.null.robust_noise_variance

    def resample(self, rng: np.random.Generator, size: int) -> Vector:
        """Return the statistics of `size` resamples."""
        return self.statistics_of(self.draw(rng, size))

    def draw(self, rng: np.random.Generator, size: int) -> Matrix:
        """Return resamples less the mean curve, shape (rows, size)."""
        if self.published:
            return self.null.draw_gaussian(rng, size, self.noise_variance)
        return self.null.draw_robust(rng, size)

    def statistics_of(self, deviations: Matrix) -> Vector:
        """Return the statistic of the mean curve plus each column, which is overwritten."""
        basis = self.mean_smoother.basis
        coordinates = basis.T @ deviations
        left = np.einsum("rb,rb->b", deviations, deviations) - np.sum(coordinates**2, axis=0)
        # The mean lies in the basis's span, so it need not be added to the rows.
        refitted = self.mean_smoother.shrink(coordinates + self.mean[:, None], left)
        change = refitted - self.mean[:, None]
        residuals = dgemm(-1.0, change.T, basis.T, 1.0, deviations.T, overwrite_c=True).T
        return self._distances(self.smoother.right_sides(residuals), self._refit(residuals))

    def share_from_the_mean(self) -> float:
        """Return the share of the pairs distance that the mean smoother's own error could cause.

        What it misses is common to all subjects, so its square passes for covariance.
        """
        size = min(len(self.curves.grid), RICH_MEAN_BASIS)
        counts = np.bincount(self.curves.grid_index)
        basis = Spline.even(size).at(self.curves.scaled_grid)
        totals = basis.T @ np.bincount(self.curves.grid_index, self.residuals)
        explained = (
            totals @ np.linalg.pinv(basis.T * counts @ basis, 1e-10, hermitian=True) @ totals
        )
        # Chance explains about one unit for each function.
        missed = max(float(explained) - 2 * size, 0.0) / self.curves.n_rows
        return missed / max(self.pairs_distance, 1e-300)

    @cached_property
    def _refit(self) -> Callable[[Matrix], Matrix]:
        return self.null.refitter(self.noise_variance)

    def _distances(self, alternative: Matrix, null: Matrix) -> Vector:
        if not self.published:
            return self.smoother.pairs_norm(alternative - null)
        smoothed = self.smoother.on_grid(null)
        if not self.null.survives_smoothing:
            smoothed = positive_part(smoothed)
        difference = positive_part(self.smoother.on_grid(alternative)) - smoothed
        norms: Vector = np.linalg.norm(difference, axis=(1, 2))
        return norms

    def _diagonal_gap(self) -> float:
        """The raw variance less the smooth one, over the middle half of the range (Yao 2005)."""
        index, axes = self.curves.grid_index, self.smoother.grid_axes
        raw = np.bincount(index, self.residuals**2) / np.bincount(index)
        surface = positive_part(self.smoother.on_grid(self.right_side))[0]
        gap = raw - np.sum(axes @ surface * axes, axis=1)
        middle = np.abs(self.curves.scaled_grid) <= 0.5 + 1e-9
        return max(float(gap[middle].mean() if middle.any() else gap.mean()), 0.0)


def no_variation(curves: Curves) -> DataError:
    return DataError(
        "no_variation",
        f"Every subject has the same curve of {quoted(curves.variables.response)}, so there is no "
        "covariance to test. Check that it is the measured value, and not a fitted one.",
        "columns.response",
    )

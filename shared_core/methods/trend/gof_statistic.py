"""The paper's goodness-of-fit statistics, for the data and for Gaussian resamples of it.

With the covariances held at their estimates, both sets of standardised residuals are linear in
the response, so a block of resamples costs a few sparse products and one comparison.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.methods.trend.distances import distribution_distances
from shared_core.methods.trend.kernel_fit import KernelFit, fit_kernel
from shared_core.methods.trend.null_fit import TrendFit
from shared_core.methods.trend.windows import Windows


class Smooths(NamedTuple):
    """At each row: both curves, the standardised residuals about each, and the noise's SD."""

    free: Vector
    null: Vector
    about_free: Vector
    about_null: Vector
    noise: Vector


@dataclass(frozen=True, eq=False)
class Comparison:
    """The parametric fit against the kernel fit at each bandwidth, the user's first."""

    trend: TrendFit
    kernels: tuple[KernelFit, ...]

    @classmethod
    def of(cls, trend: TrendFit, windows: Sequence[Windows], *, local: bool) -> "Comparison":
        start = trend.covariance.loadings / np.sqrt(trend.covariance.noise[0])
        return cls(
            trend,
            tuple(fit_kernel(trend.curves, each, trend.response, start, local) for each in windows),
        )

    @cached_property
    def noise_sd(self) -> float:
        """The noise about the kernel fit, kept above rounding where that fit is exact."""
        return float(
            np.sqrt(max(self.kernels[0].noise_variance, 1e-12 * self.trend.noise_variance))
        )

    @cached_property
    def observed(self) -> Vector:
        """Both statistics at each bandwidth in turn."""
        return np.asarray(self.statistics(self.trend.residuals[:, None])[0])

    def resample(self, rng: np.random.Generator, size: int) -> Matrix:
        noise = rng.normal(0, self.noise_sd, (self.trend.curves.n_rows, size))
        return self.statistics(self.kernels[0].covariance.unwhiten(noise))

    def statistics(self, errors: Matrix) -> Matrix:
        """Test the fitted trend plus each column of `errors`. Shape (columns, 2 x bandwidths)."""
        inputs = self._inputs(errors)
        return np.hstack([distribution_distances(*_standardised(k, *inputs)) for k in self.kernels])

    def smooths(self) -> Smooths:
        """The null curve is the smooth of the trend plus the predicted effects."""
        kernel, (response, noise) = self.kernels[0], self._inputs(self.trend.residuals[:, None])
        free, null = np.hstack(_standardised(kernel, response, noise)).T / self.noise_sd
        curves = kernel.smooth(np.hstack([response, response - noise])).T
        return Smooths(
            curves[0], curves[1], free, null, self.noise_sd * np.sqrt(kernel.covariance.noise)
        )

    def _inputs(self, errors: Matrix) -> tuple[Matrix, Matrix]:
        """Return the responses, and what the trend and the predicted effects leave of them."""
        noise = self.trend.covariance.less_effects(self.trend.fit.residualised(errors))
        return errors + self.trend.fitted[:, None], noise


def _standardised(kernel: KernelFit, response: Matrix, noise: Matrix) -> tuple[Matrix, Matrix]:
    free = kernel.covariance.whiten(response - kernel.smooth(response))
    null = kernel.covariance.whiten(kernel.smooth(noise))
    null += free
    return free, null

"""Censored rows as working values, by expectation propagation (Minka 2001).

Given all the other rows, a censored one is taken as normal: its cavity, with mean m and deviation
s. It adds log Φ(a) to the log likelihood, where a is how many s the mean m lies beyond the limit.
Its working value, measured with a known extra variance, has the same two derivatives in m. Once
all rows agree, the Gaussian likelihood of the working values has the censored one's gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erfcx, log_ndtr

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.model.span import NEW_SHARE, Span

# A row far beyond its limit says nothing. It keeps this weight, so that its variance is finite.
MIN_WEIGHT = 1e-6
# One that falls further short of its limit is as good as measured there.
SHALLOWEST = -300.0
# In deviations. A longer pull would overshoot.
MAX_PULL = 1.0
# A bin's variance is shrunk towards the common one as if by this many rows.
PRIOR_ROWS = 5


@dataclass(frozen=True, eq=False)
class Bounds:
    """`sides` is -1 for a row below its limit, and +1 above.

    The limits are in the response's units, and the deviations in those of a fit's `scale`. `state`
    has three rows: each a, each log s, and by how many s each working value is pulled back.
    """

    n_rows: int
    rows: Indices
    sides: Vector
    limits: Vector
    scale: float
    state: Matrix
    reduces_bias: bool = False

    @cached_property
    def depths(self) -> Vector:
        return np.asarray(np.maximum(self.state[0], SHALLOWEST))

    @cached_property
    def deviations(self) -> Vector:
        return np.asarray(np.exp(self.state[1]))

    def renewed(self, weighted: Vector, precisions: Vector) -> Self:
        """Find the cavities, given Σ⁻¹r and the diagonal of Σ⁻¹ for the working values."""
        spreads = 1 / precisions[self.rows]
        beyond = (self.values - self.limits) / self.scale - weighted[self.rows] * spreads
        deviations = np.sqrt(np.maximum(spreads - self.known[self.rows], 1e-12 * spreads))
        depths = np.maximum(self.sides * beyond / deviations, SHALLOWEST)
        return replace(self, state=np.array([depths, np.log(deviations), 0 * depths]))

    def pulled_back(self, errors: Vector) -> Self:
        """Add the score of Firth's (1993) penalty, given the variance of each estimated m."""
        pulls = (
            self.sides * self.higher_derivatives[0] * errors * self.deviations / self.weights / 2
        )
        return replace(self, state=np.array([*self.state[:2], np.minimum(pulls, MAX_PULL)]))

    @cached_property
    def values(self) -> Vector:
        """The working values, in the response's units."""
        beyond = self.depths + self._ratios / self.weights - self.state[2]
        return np.asarray(self.limits + self.sides * self.scale * self.deviations * beyond)

    @cached_property
    def known(self) -> Vector:
        """Each row's extra variance, which is zero if it was measured."""
        known = np.zeros(self.n_rows)
        known[self.rows] = self.deviations**2 * (1 / self.weights - 1)
        return known

    @cached_property
    def weights(self) -> Vector:
        """The information in each bound, as a share of that in a measured value."""
        return np.maximum(self._ratios * (self.depths + self._ratios), MIN_WEIGHT)

    @property
    def higher_derivatives(self) -> tuple[Vector, Vector]:
        """The third and fourth derivatives of log Φ(a) in m, which a working value lacks."""
        ratios = self._ratios
        weights, reach = ratios * (self.depths + ratios), self.depths + 2 * ratios
        third = weights * reach - ratios
        fourth = 2 * weights * (1 - weights) - third * reach
        return self.sides * third / self.deviations**3, fourth / self.deviations**4

    @property
    def log_likelihood(self) -> float:
        """What the censored likelihood adds to the Gaussian one of the working values."""
        variances = (self.scale * self.deviations) ** 2 / self.weights
        densities = -(np.log(2 * np.pi * variances) + self._ratios**2 / self.weights) / 2
        return float(np.sum(log_ndtr(self.depths) - densities))

    @cached_property
    def _ratios(self) -> Vector:
        return _inverse_mills(self.depths)


def completed(
    response: Vector,
    censoring: Vector,
    residuals_of: Callable[[Vector], Vector],
    bins: Indices,
    rounds: int,
) -> tuple[Vector, Vector, Vector]:
    """Take steps of EM for independent rows (Tobin 1958), with a variance for each of the `bins`.

    Return the expected residuals, and each censored row's depth and deviation.
    """
    rows, counts = np.flatnonzero(censoring), np.bincount(bins)
    unit = float(np.ptp(response)) or 1.0
    values = response / unit
    sides, limits, squares = censoring[rows], values[rows], np.zeros(len(values))
    for _ in range(rounds):
        residuals = residuals_of(values)
        squares += residuals**2
        totals = np.bincount(bins, squares) + PRIOR_ROWS * squares.mean() + 1e-300
        deviations = np.sqrt(totals / (counts + PRIOR_ROWS))[bins[rows]]
        means = (values - residuals)[rows]
        depths = np.maximum(sides * (means - limits) / deviations, SHALLOWEST)
        ratios, squares = _inverse_mills(depths), np.zeros(len(values))
        residuals[rows] = sides * deviations * ratios
        values[rows] = means + residuals[rows]
        squares[rows] = deviations**2 * (1 - ratios * (depths + ratios))
    return unit * residuals, depths, unit * deviations


def unmeasured(mean: Span, censored: Indices) -> Matrix:
    """Return the orthonormal coordinates of the mean that move none but the `censored` rows."""
    measured = np.delete(np.arange(mean.columns.shape[0]), censored)
    shares, axes = np.linalg.eigh(mean.gram_of(measured))
    return np.asarray(axes[:, shares < NEW_SHARE])


def _inverse_mills(depths: Vector) -> Vector:
    """Return φ(a) / Φ(a)."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(-np.minimum(depths, 30.0) / np.sqrt(2)))

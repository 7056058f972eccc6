"""The `robust` goodness-of-fit statistics, as functions of the estimated departure.

Standardised residuals about a wrong trend are those about the right one, plus shifts e. To first
order their distribution function is then larger by Φ''(x) mean(e²) / 2. So both distances grow
with the sum of e², which is a quadratic form in the scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.inference.flips import Flips
from shared_core.methods.trend.departure import Departure
from shared_core.methods.trend.gof_statistic import Smooths
from shared_core.methods.trend.options import polynomial_basis
from shared_core.methods.trend.windows import Windows
from shared_core.model.covariance.errors import MIN_NOISE
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.structures import polynomial
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.fit import fit_model
from shared_core.model.scores import Scores
from shared_core.model.span import dense

# The integral of Φ''(x)² dΦ(x), and the largest |Φ''(x)|.
SQUARED_GAP = 1 / (6 * np.pi * np.sqrt(3))
WIDEST_GAP = 1 / np.sqrt(2 * np.pi * np.e)


@dataclass(frozen=True, eq=False)
class ScoreComparison:
    """`judge` is the user's covariance, which standardises the residuals, in units of `scale`."""

    departure: Departure
    scores: Scores
    windows: Windows
    judge: EffectsCovariance
    scale: float
    flips: Flips

    @classmethod
    def of(
        cls, departure: Departure, windows: Sequence[Windows], n_resamples: int, *, local: bool
    ) -> "ScoreComparison":
        trend, scores = departure.trend, departure.over_everything()
        fit, curves = trend.fit, trend.curves
        if local:
            effects = polynomial(
                curves, fit.structure.effects.rows.size, noise=Noise.over_time(curves, MIN_NOISE)
            )
            fit = fit_model(trend.response, fit.mean, effects)
        judge, unit = fit.structure.effects, departure.fit.scale / fit.scale
        forms = [unit**2 * _shift_form(each, scores, judge) for each in windows]
        statistic = partial(_distances, forms, curves.n_rows)
        flips = Flips(scores.cluster_scores, scores.total, statistic, n_resamples)
        return cls(departure, scores, windows[0], judge, fit.scale, flips)

    def smooths(self) -> Smooths:
        nearest, departure = self.departure.curves_at_rows(self.scores)
        trend, kernel = self.departure.trend, self.windows.weights
        free = nearest + self.windows.to_rows @ (kernel @ departure / kernel.sum(axis=1))
        residuals = trend.response[:, None] - np.column_stack([free, nearest])
        about_free, about_null = self.judge.whiten(residuals / self.scale).T
        noise = self.scale * np.sqrt(self.judge.noise)
        # The curves are shown less the user's model's covariate part, which is not quite theirs.
        in_time = polynomial_basis(trend.curves, trend.n_parameters + len(trend.shape_parameters))
        both = np.hstack([trend.covariates, in_time])
        weights = np.linalg.lstsq(both, nearest - trend.fitted)[0][: trend.covariates.shape[1]]
        more = trend.covariates @ weights
        return Smooths(free - more, nearest - more, about_free, about_null, noise)


def _shift_form(windows: Windows, scores: Scores, judge: EffectsCovariance) -> Matrix:
    """Return the matrix of the sum of e², for the kernel average of the departure."""
    curve, totals = scores.departure, windows.weights.sum(axis=1)[:, None]
    at_points = dense(windows.weights @ curve.columns) @ curve.basis / totals
    return judge.cross(windows.to_rows @ at_points)


def _distances(forms: Sequence[Matrix], n_rows: int, totals: Matrix) -> Matrix:
    """Return Cramér-von Mises's and Kolmogorov-Smirnov's statistics at each bandwidth in turn."""
    halves: list[Vector] = [np.vecdot(totals @ form, totals) / (2 * n_rows) for form in forms]
    both = [
        (n_rows * SQUARED_GAP * half**2, np.sqrt(n_rows) * WIDEST_GAP * half) for half in halves
    ]
    return np.column_stack([distance for pair in both for distance in pair])

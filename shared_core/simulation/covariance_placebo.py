"""Data sets on the user's own design in which the fitted null covariance is true."""

from dataclasses import replace
from typing import Any

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.data.curves import Curves
from shared_core.methods.covariance.bootstrap_fit import BootstrapFit
from shared_core.methods.covariance.effects import draw_effects
from shared_core.methods.covariance.polynomial_null import PolynomialNull
from shared_core.methods.covariance.schema import CovarianceBootstrapOptions
from shared_core.simulation.sources import Sampler

MAX_PERIODS = 5
MIN_ROWS_A_PERIOD = 50


def null_sampler(curves: Curves, options: Any) -> Sampler:
    """Keep the times, the mean and the tails, and break all dependence that the null forbids."""
    fit = BootstrapFit(curves, CovarianceBootstrapOptions(null=getattr(options, "null", "linear")))
    mean, null = fit.mean_smoother.basis @ fit.mean, fit.null

    def with_deviations(deviations: Vector) -> Curves:
        return replace(curves, response=fit.level + fit.scale * (mean + deviations))

    if not isinstance(null, PolynomialNull):
        return lambda rng: with_deviations(null.draw_robust(rng, 1)[:, 0])

    residuals = null.covariance.studentised(null.centred)
    # Residuals stay in their own part of the range, so noise that changes with time still does.
    count = min(max(curves.n_rows // MIN_ROWS_A_PERIOD, 1), MAX_PERIODS)
    periods = np.array_split(np.argsort(curves.time, kind="stable"), count)

    def sample(rng: np.random.Generator) -> Curves:
        deviations = null.covariance.rows.expand(draw_effects(null.pool, rng, 1))[:, 0]
        for rows in periods:
            deviations[rows] += rng.permutation(residuals[rows] - residuals[rows].mean())
        return with_deviations(deviations)

    return sample

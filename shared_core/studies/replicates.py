"""Run a test on many simulated data sets, and count its rejections."""

from typing import Any, Self

import numpy as np
from scipy.stats import binomtest

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError
from shared_core.base.schema import Input, Output
from shared_core.framework.method import AnyMethod
from shared_core.framework.results import Result
from shared_core.framework.runner import LARGEST_SEED, Analysis, generator, run_blocks
from shared_core.simulation.sources import Sampler


def analyse_replicate(
    sampler: Sampler, method: AnyMethod, options: Input, alpha: float, seed: int, replicate: int
) -> Result[Any]:
    """Draw one data set and test it, or raise the `DataError` with which the test refuses it.

    The data depends on the seed and the replicate alone, so tests are compared on the same draws.
    """
    rng = generator(seed, replicate)
    test_seed = int(rng.integers(LARGEST_SEED))
    curves = sampler(rng)
    return run_blocks(Analysis(method, curves, method.check(curves, options), alpha, test_seed))


def run_replicate(
    sampler: Sampler, method: AnyMethod, options: Input, alpha: float, seed: int, replicate: int
) -> Result[Any] | None:
    """The same, with None for a data set that the test refuses."""
    try:
        return analyse_replicate(sampler, method, options, alpha, seed, replicate)
    except DataError:
        return None


class RejectionRate(Output):
    """The share of data sets on which a test rejected, with its exact 95% binomial interval."""

    replicates: int
    """Data sets that gave a p-value."""
    refused: int
    """Data sets that the test could not take. They count towards nothing."""
    rejections: int
    rate: float | None
    lower: float
    upper: float

    @classmethod
    def of(cls, p_values: Vector, alpha: float) -> Self:
        """Count p-values at or below alpha. NaN marks a refused data set."""
        refused = int(np.isnan(p_values).sum())
        return cls.counted(int(np.sum(p_values <= alpha)), len(p_values) - refused, refused)

    @classmethod
    def counted(cls, rejections: int, count: int, refused: int = 0) -> Self:
        lower, upper = binomtest(rejections, count).proportion_ci() if count else (0.0, 1.0)
        return cls(
            replicates=count,
            refused=refused,
            rejections=rejections,
            rate=rejections / count if count else None,
            lower=lower,
            upper=upper,
        )

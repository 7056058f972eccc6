"""The jackknife's variance, for estimates that no formula links to a fit's coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.inference.vcov import LinearEstimates


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Row i of `replicates` holds the `values` as estimated without unit i."""

    values: Vector
    replicates: Matrix
    df: float

    @cached_property
    def covariance(self) -> Matrix:
        centred = self.replicates - self.replicates.mean(axis=0)
        return np.asarray(centred.T @ centred * (1 - 1 / len(centred)))

    def estimates(self, rows: Matrix) -> LinearEstimates:
        """Take rows of weights on the values."""
        se = np.sqrt(np.maximum(np.vecdot(rows @ self.covariance, rows), 0))
        return LinearEstimates(rows @ self.values, se, np.full(len(rows), self.df))

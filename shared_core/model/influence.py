"""Each cluster's share of a fitted mean's error, for standard errors that trust no covariance."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.fit import Fit
from shared_core.model.own_columns import OwnColumns

JACKKNIFE_ROUNDS = 5
# With few events the sandwich collapses, so it keeps this share of the model's standard error.
MIN_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weights of a mean's `columns`, in the response's units or on its link's scale.

    `influence` has shape (clusters, columns). `vcov_factor` is a factor of their variance if the
    working covariance is right. `deviation` is that of the residuals.
    """

    values: Vector
    influence: Matrix
    vcov_factor: Matrix
    deviation: float

    @classmethod
    def of(cls, curves: Curves, fit: Fit[Any], rounds: int = JACKKNIFE_ROUNDS) -> Self:
        """One round gives the plain sandwich of Liang and Zeger."""
        span, solve = fit.mean, fit.structure.covariance.solve
        vcov_factor, own = span.basis @ fit.vcov_factor, OwnColumns(curves.cluster, span.columns)

        # Leaving a cluster out moves the fit away from it, which enlarges its residuals, and so on.
        # A few rounds approach the jackknife, and stay finite where one cluster fixes the fit.
        moves = np.zeros((curves.n_clusters, len(vcov_factor)))
        for _ in range(rounds):
            weighted = solve(fit.residuals + own.expand(moves[:, :, None])[:, 0])
            moves = own.sums(weighted) @ (vcov_factor @ vcov_factor.T)
        return cls(
            span.basis @ span.coordinates(fit.fitted),
            fit.scale * moves,
            fit.scale * vcov_factor,
            fit.scale * float(np.sqrt(np.mean(fit.residuals**2))),
        )


@dataclass(frozen=True, eq=False)
class Ratios:
    """The coefficients of a binary or count response, with the usual errors of such a model."""

    fitted: Coefficients

    @classmethod
    def of(cls, curves: Curves, fit: Fit[Any]) -> Self:
        return cls(Coefficients.of(curves, fit, rounds=1))

    def error(self, weights: Vector) -> float:
        """Return a combination's standard error."""
        count, sandwich = len(self.fitted.influence), self.fitted.influence @ weights
        by_model = MIN_SHARE * np.linalg.norm(weights @ self.fitted.vcov_factor)
        return float(max(np.linalg.norm(sandwich) * np.sqrt(count / (count - 2)), by_model))

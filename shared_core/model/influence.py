"""How a fitted covariance follows each cluster, and how the mean's scores follow that covariance.

When being seen depends on earlier values, or values are censored, the mean β and the covariance's
parameters θ are not orthogonal (Kenward and Molenberghs 1998). With w = Σ⁻¹r, a score u = X'w moves
by -X'Σ⁻¹D w for a unit of θ. Estimates then vary more than they would with θ known, and scores
under a null less.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.censored import Curvature
from shared_core.model.covariance.derivatives import Derivatives, in_pieces
from shared_core.model.covariance.interface import NewtonSystem
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.fit import Fit

# Added to the information, in units of one subject's. It holds still what the data leaves free.
RIDGE = 1.0
# The mean takes at most this share of the information on any combination of θ.
MAX_TAKEN = 0.9


@dataclass(frozen=True, eq=False)
class CovarianceInfluence:
    """θ is in coordinates in which its estimate is standard normal, by the average information."""

    curves: Curves
    fit: Fit[MixedCovariance]

    def coupling(self, weighted: Matrix, about: Vector | None = None) -> Matrix:
        """Return minus the scores' derivatives in θ, given Σ⁻¹X: shape (columns of X, θ).

        They are taken at the fit's own w, or at the w that is given as `about`.
        """
        if about is None:
            return self._system.coupling(weighted) @ self._factor
        pieces = (each for part in self._derivatives for each in in_pieces(part, len(about)))
        coupling = np.hstack([weighted.T @ each.moves(about) for each in pieces])
        if self.fit.bounds:
            coupling += weighted.T @ self._bounds_moves
        return coupling @ self._factor

    @cached_property
    def of_clusters(self) -> Matrix:
        """Each cluster's influence on θ, shape (clusters, θ). They add up to zero."""
        fit, structure, cluster = self.fit, self.fit.structure, self.curves.cluster_of_curve
        by_unit = structure.unit_scores(self._derivatives, fit.weighted_columns)
        scores = np.hstack([structure.sum_by_cluster(each, cluster) for each in by_unit])
        of_mean = self.curves.sum_by_cluster(fit.directions * fit.weighted[:, None])
        influence = (scores / 2 - of_mean @ self._mean_coupling) @ self._factor
        return np.asarray(influence - influence.mean(axis=0))

    @cached_property
    def remaining_step(self) -> Vector:
        """The step to the optimum, which a fit with a loose tolerance has not taken."""
        return -self._system.gradient / 2 @ self._factor

    @cached_property
    def _derivatives(self) -> list[Derivatives]:
        structure, weighted = self.fit.structure, self.fit.weighted_columns
        random = structure.random
        levels = structure.coordinates(random.rows.project(weighted)) if random else []
        return structure.derivatives_in(levels)

    @cached_property
    def _system(self) -> NewtonSystem[MixedCovariance]:
        system = self.fit.structure.newton_system(self.fit.weighted_columns)
        if not self.fit.bounds:
            return system
        moves = self._bounds_moves
        return replace(system, coupling=lambda v: system.coupling(v) + v.T @ moves)

    @cached_property
    def _bounds_moves(self) -> Matrix:
        return Curvature.of(self.fit).moves

    @cached_property
    def _mean_coupling(self) -> Matrix:
        return self._system.coupling(self.fit.weighted_directions)

    @cached_property
    def _factor(self) -> Matrix:
        """A factor of θ's covariance, with the mean profiled out."""
        hessian = self._system.hessian
        whitener = np.linalg.inv(np.linalg.cholesky(hessian / 2 + RIDGE * np.eye(len(hessian)))).T
        coupling = self._mean_coupling @ whitener
        taken, axes = np.linalg.eigh(coupling.T @ coupling)
        return np.asarray(whitener @ axes / np.sqrt(1 - np.minimum(taken, MAX_TAKEN)))

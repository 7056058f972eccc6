"""Kenward and Roger's (1997) variance and F-test, in the linear form, with the paper's symbols.

That form leaves out Σ's second derivatives, and so does not depend on how Σ is parametrised. As in
SAS and mmrm, the parameters' covariance W is the inverse of their observed information.
"""

from functools import cached_property

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.inference.vcov import MAX_DF, Satterthwaite, WaldTest
from shared_core.model.covariance.derivatives import Derivatives
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.visit_errors import VisitErrors
from shared_core.model.own_columns import in_slabs

# The sum by patterns holds a number for every four visits.
MAX_VISITS_BY_PATTERN = 30


class KenwardRoger(Satterthwaite):
    """Φ + 2 Φ Σ W_ij (Q_ij - P_i Φ P_j) Φ. One row has Satterthwaite's degrees of freedom."""

    @cached_property
    def matrix(self) -> Matrix:
        (parts, factor, forms), fit = self._information, self.fit
        structure, weighted, errors = fit.structure, fit.weighted_directions, fit.structure.errors
        is_plain = isinstance(errors, VisitErrors) and not structure.random
        if is_plain and len(errors.matrix) <= MAX_VISITS_BY_PATTERN:
            Q = q_by_pattern(errors, factor, weighted)
        else:
            Q = q_by_row(structure, parts, factor, weighted)
        P = forms[:, 1:, 1:]
        return np.eye(len(Q)) + 2 * (Q - np.tensordot(P, P, ([0, 1], [0, 1])))

    def f_test(self, statistic: float, directions: Matrix) -> WaldTest:
        """Scale the statistic by λ, to match the mean and variance of an F law with m degrees."""
        rank, P = len(directions), directions @ self.forms[:, 1:, 1:] @ directions.T
        A1, A2 = np.sum(np.einsum("kll->k", P) ** 2), np.sum(P**2)
        with np.errstate(all="ignore"):
            B = (A1 + 6 * A2) / (2 * rank)
            g = ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
            c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
            E = 1 / (1 - A2 / rank)
            V = 2 / rank * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
            m = 4 + (rank + 2) / (rank * V / (2 * E**2) - 1)
            scale = m / (E * (m - 2))
        if rank == 1 or not (1 <= m < MAX_DF and 0 < scale < np.inf):
            # With very few subjects the moments do not exist.
            return super().f_test(statistic, directions)
        return WaldTest(float(scale * statistic), rank, float(m))


def q_by_row(
    structure: MixedCovariance, parts: list[Derivatives], factor: Matrix, weighted: Matrix
) -> Matrix:
    """Return Σ W_ij Q_ij for any covariance, given Σ⁻¹X and an F with FF' = W."""
    total = np.zeros((weighted.shape[1],) * 2)
    for some in in_slabs(factor.shape[1], weighted.size // 4):
        moves = [
            np.hstack([part.moves(each) for part in parts]) @ factor[:, some] for each in weighted.T
        ]
        white = np.array([structure.whiten(each).ravel() for each in moves])
        total += white @ white.T
    return total


def q_by_pattern(errors: VisitErrors, factor: Matrix, weighted: Matrix) -> Matrix:
    """The same, where curves with the same visits share Σ W_ij D_i Σ⁻¹ D_j."""
    changes = np.tensordot(factor, errors.derivatives.changes, (0, 0))
    middles = np.tensordot(
        errors.precisions, np.tensordot(changes, changes, (0, 0)), ([1, 2], [1, 2])
    )
    sums = errors.schedules.laid_out(weighted)
    return np.tensordot(sums, middles[errors.schedules.pattern] @ sums, ([0, 1], [0, 1]))

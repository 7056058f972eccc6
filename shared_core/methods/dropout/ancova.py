"""The analysis of covariance of the completed data, with each subject left out in turn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import quoted
from shared_core.formula.grammar import formula_error
from shared_core.methods.dropout.mean_model import MeanModel
from shared_core.methods.dropout.trial import Trial
from shared_core.model.orthonormal import extend_basis, orthonormal_basis

# A subject with a leverage this near to one is alone at a level, and says nothing of the arms.
ALONE = 1e-9


@dataclass(frozen=True, eq=False)
class Ancova:
    """`basis` is orthonormal, with a last row of zeros for leaving nobody out.

    `to_effects` takes its coefficients to each group's difference from the reference.
    """

    basis: Matrix
    to_effects: Matrix

    @classmethod
    def of(cls, trial: Trial, mean: MeanModel) -> Self:
        count = trial.curves.n_groups - 1
        members = 1.0 * (trial.group[:, None] == np.arange(1, count + 1))
        others = orthonormal_basis(np.column_stack([np.ones(len(members)), mean.by_subject]))
        basis, is_new = extend_basis(others, members)
        if not is_new.all() or len(basis) < basis.shape[1] + 2:
            raise formula_error(
                "unidentified_model",
                f"The covariates tell the groups of {quoted(trial.curves.variables.group)} apart, "
                "or leave too few subjects to compare them. Use fewer.",
            )
        inverse = np.linalg.inv(basis[:, -count:].T @ members)
        return cls(
            np.pad(basis, [(0, 1), (0, 0)]), np.pad(inverse.T, [(others.shape[1], 0), (0, 0)])
        )

    @property
    def df(self) -> float:
        return float(len(self.basis) - 1 - self.basis.shape[1])

    def effects(self, left: Indices, totals: Matrix, own: Vector) -> Matrix:
        """Take each refit's basis' values over everyone, and the value of its subject `left`."""
        rows = self.basis[left]
        totals, spare = totals - rows * own[:, None], 1 - np.vecdot(rows, rows)
        pull = np.where(spare > ALONE, np.vecdot(rows, totals) / np.maximum(spare, ALONE), 0)
        return np.asarray((totals + rows * pull[:, None]) @ self.to_effects)

    def of_fixed(self, values: Vector) -> Matrix:
        """Return every refit's effects on values that no refit changes."""
        values = np.append(values, 0.0)
        return self.effects(np.arange(len(values)), values @ self.basis, values)

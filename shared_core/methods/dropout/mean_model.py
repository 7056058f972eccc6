"""The imputation model's mean, for any subject of the trial in any arm at every visit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.base.errors import quoted
from shared_core.formula.design import Design
from shared_core.formula.grammar import formula_error
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.methods.dropout.trial import Trial
from shared_core.model.matrix import Coding
from shared_core.model.orthonormal import COLLINEAR, orthonormal_basis


@dataclass(frozen=True, eq=False)
class MeanModel:
    """Each column of the model matrix is `by_visit[group, visit] * by_subject[subject]`."""

    design: Design
    by_visit: Array
    by_subject: Matrix

    @classmethod
    def of(cls, design: Design, trial: Trial) -> Self:
        matrix, grid, count = design.fixed.matrix, ReferenceGrid.of(design), len(trial.group)
        ones = {variable: np.ones(len(each.suffixes)) for variable, each in matrix.codings.items()}
        names = {variable: design.frame.resolved(variable.column) for variable in ones}
        held = {variable: ones[variable] for variable in ones if names[variable] in trial.columns}
        blocks = {variable: np.tile(row, (count, 1)) for variable, row in ones.items()}
        for variable in held:
            name, coding = names[variable], matrix.codings[variable]
            blocks[variable] = _columns_at(coding, design, name, trial.columns[name])
        return cls(design, grid.rows(trial.curves.grid, held), matrix.built(blocks, count))

    def rows(self, subjects: Indices, groups: Indices) -> Array:
        """Return the model matrix, shape (subjects, visits, columns)."""
        return self.by_visit[groups] * self.by_subject[subjects, None]

    @cached_property
    def to_fit(self) -> Matrix:
        """Takes estimable rows of the model matrix to weights on the fit's orthonormal columns."""
        fixed = self.design.fixed
        found = np.zeros((len(fixed.kept), len(fixed.factor)))
        found[fixed.kept] = fixed.inverse
        return found

    def factored(self, group: Indices) -> tuple[Matrix, Array]:
        """Return a few features z of each subject, and B: its rows at visit t are z B[t]."""
        axes, sizes, _ = np.linalg.svd(self.by_visit.transpose(2, 0, 1), full_matrices=False)
        column, axis = np.nonzero(sizes > COLLINEAR * sizes[:, :1])
        profiles = np.round(axes[column, :, axis].T, 13)
        features = orthonormal_basis(profiles[group] * self.by_subject[:, column])
        basis = sum(
            visits[:, None] * (features[group == k].T @ self.by_subject[group == k])
            for k, visits in enumerate(self.by_visit)
        )
        return features, basis @ self.to_fit


def _columns_at(coding: Coding, design: Design, name: str, values: Vector) -> Matrix:
    """Code a column's values as the fit's own rows were. A level must be among those."""
    column = design.frame.column(name)
    if column.levels or coding.is_factor:
        known, first = np.unique(column.values, return_index=True)
        if not np.isin(values, known).all():
            raise formula_error(
                "unidentified_model",
                f"A level of {quoted(name)} has only subjects with no response to fit, so their "
                "values cannot be imputed. Merge that level with another, or leave the term out.",
            )
        values = coding.source[first][np.searchsorted(known, values)]
    with np.errstate(all="ignore"):
        return coding.at(values)

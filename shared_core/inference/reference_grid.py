"""The reference grid: the model's row for a group at a time, with the rest held or averaged.

It gives the population marginal means of Searle, Speed and Milliken (1980), as emmeans does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.data.terms import Variable
from shared_core.model.matrix import Coding, ModelMatrix

# A column that rises at this share of the steps from row to row is a kind of time.
RISING = 0.7


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """Other factors' levels count alike, and numeric covariates stand at their means.

    A column that the group and the time determine goes with them: the visit's number, the arm's
    code, or a flag for being on treatment.
    """

    curves: Curves
    matrix: ModelMatrix

    def rows(self, group: int, times: Vector, held: dict[Variable, Vector] | None = None) -> Matrix:
        """Return shape (times, coefficients). `held` gives some variables' columns their values."""
        blocks = {
            variable: self._block(variable, coding, group, times)
            for variable, coding in self.matrix.codings.items()
        }
        blocks |= {
            variable: np.tile(row, (len(times), 1)) for variable, row in (held or {}).items()
        }
        return self.matrix.built(blocks, len(times))

    @cached_property
    def determined(self) -> set[Variable]:
        return {
            v for v, coding in self.matrix.codings.items() if self._is_determined(coding.source)
        }

    @cached_property
    def by_visit(self) -> bool:
        """Whether the mean exists only at the data's own times."""
        codings = self.matrix.codings
        return any(codings[v].is_factor and self._is_by_visit(codings[v]) for v in self.determined)

    @cached_property
    def averaged_visits(self) -> Variable | None:
        """A visit that is not the time's: it changes within curves, and with it the groups' gap."""
        curves, codings = self.curves, self.matrix.codings
        is_later = np.diff(curves.curve) == 0
        moves = {v: np.diff(coding.source)[is_later] for v, coding in codings.items()}
        steady = {v for v in self.determined if not moves[v].any()}
        crossed = (v for p in self.matrix.terms.products if steady.intersection(p) for v in p)
        return next(
            (v for v in crossed if v not in self.determined and _mostly_rises(moves[v])),
            None,
        )

    @cached_property
    def _cells(self) -> tuple[Indices, Indices, Indices]:
        """A row of each group at each of its times, each row's cell, and the cells' counts."""
        keys = self.curves.group * len(self.curves.grid) + self.curves.grid_index
        return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]

    def _is_determined(self, source: Vector) -> bool:
        """On irregular times most cells hold one row, so values must also keep one direction."""
        first, cell, counts = self._cells
        if not np.array_equal(source[first][cell], source):
            return False
        changes = np.diff(source[first])[np.diff(self.curves.group[first]) == 0]
        return bool(np.mean(counts > 1) >= 0.5 or np.all(changes >= 0) or np.all(changes <= 0))

    def _follows_time_alone(self, source: Vector) -> bool:
        """Whether the groups agree on it, so that one can borrow a time that it lacks.

        Where no two rows share a time, anything is a function of time. So it must also change
        within a group, and keep one direction.
        """
        first, curves = self._cells[0], self.curves
        within = np.diff(source[first])[np.diff(curves.group[first]) == 0]
        order = first[np.argsort(curves.time[first], kind="stable")]
        changes, is_tied = np.diff(source[order]), np.diff(curves.time[order]) == 0
        is_steady = np.all(changes >= 0) or np.all(changes <= 0) or curves.design == "common"
        return bool(within.any() and not changes[is_tied].any() and is_steady)

    def _is_by_visit(self, coding: Coding) -> bool:
        first = self._cells[0]
        changes = np.diff(coding.source[first])[np.diff(self.curves.group[first]) == 0]
        return bool(len(changes) and changes.all())

    def _block(self, variable: Variable, coding: Coding, group: int, times: Vector) -> Matrix:
        if variable not in self.determined:
            width = len(coding.suffixes)
            if coding.is_factor:
                return np.full((len(times), width), 1 / width)
            return coding.at(np.full(len(times), coding.source.mean()))
        curves, known = self.curves, self._cells[0]
        if self._follows_time_alone(coding.source):
            known = known[np.argsort(curves.time[known], kind="stable")]
        else:
            known = known[curves.group[known] == group]
        seen, values = curves.time[known], coding.source[known]
        if coding.is_factor:
            return coding.at(values[np.searchsorted((seen[1:] + seen[:-1]) / 2, times)])
        return coding.at(np.interp(times, seen, values))


def _mostly_rises(changes: Vector) -> bool:
    return bool(np.count_nonzero(changes > 0) > RISING * len(changes))

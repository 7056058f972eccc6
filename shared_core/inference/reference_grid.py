"""The reference grid: the model's row for a group at a time, with the rest held or averaged.

It gives the population marginal means of Searle, Speed and Milliken (1980), as emmeans does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector, determines
from shared_core.base.caching import kept_on_first
from shared_core.data.curves import Curves
from shared_core.data.terms import Variable
from shared_core.formula.default import is_crossover
from shared_core.formula.design import Design
from shared_core.formula.frame import Frame
from shared_core.model.matrix import Coding, ModelMatrix

# A column that rises at this share of the steps from row to row is a kind of time.
RISING = 0.7


@dataclass(frozen=True)
class Proportional:
    """Weights by the levels' frequencies: at this visit if the mean has visits, or in all rows."""

    time: float | None


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """Other factors' levels count alike, or by `weights`. Numbers stand at their means.

    A column that describes the group and the time goes with them: the visit's number, the arm's
    code, or a flag for being on treatment. One that the design merely aliases with them, such as a
    crossover's sequence, is averaged like any other.
    """

    frame: Frame
    matrix: ModelMatrix
    weights: Proportional | None = None

    @staticmethod
    @kept_on_first
    def of(design: Design) -> "ReferenceGrid":
        """Return the grid of a design's fixed terms, which all its users share."""
        return ReferenceGrid(design.frame, design.fixed.matrix)

    @property
    def curves(self) -> Curves:
        return self.frame.curves

    def rows(self, times: Vector, held: dict[Variable, Vector] | None = None) -> Array:
        """Return shape (groups, times, coefficients). `held` fixes some variables' columns."""
        groups = range(self.curves.n_groups)
        count = len(groups) * len(times)
        fixed = {variable: row[None].repeat(count, 0) for variable, row in (held or {}).items()}
        blocks = self._blocks(tuple(times.tolist())) | fixed
        crossed = self._crossed(held or {}) if self.weights else []
        if not crossed:
            return self.matrix.built(blocks, count).reshape(len(groups), len(times), -1)
        # Factors that interact count by their joint frequencies.
        codings, total = self.matrix.codings, np.zeros((count, len(self.matrix.names)))
        sources = np.column_stack([codings[variable].source for variable in crossed])[self._counted]
        for cell, size in zip(*np.unique(sources, axis=0, return_counts=True), strict=True):
            for variable, value in zip(crossed, cell, strict=True):
                blocks[variable] = codings[variable].at(np.full(count, value))
            total += size / len(sources) * self.matrix.built(blocks, count)
        return total.reshape(len(groups), len(times), -1)

    @cached_property
    def _counted(self) -> Mask:
        """The rows that proportional weights count."""
        time = self.weights.time if self.weights and self.by_visit else None
        return np.asarray((self.curves.time == time) | (time is None))

    def _crossed(self, held: dict[Variable, Vector]) -> list[Variable]:
        """Return the averaged factors that share a term with another."""
        free = {v for v, c in self.matrix.codings.items() if c.is_factor} - {
            *self.determined,
            *held,
        }
        shared = ([v for v in product if v in free] for product in self.matrix.terms.products)
        return list(dict.fromkeys(v for each in shared if len(each) > 1 for v in each))

    @cached_property
    def determined(self) -> set[Variable]:
        codings = self.matrix.codings
        found = {v for v, coding in codings.items() if self._describes(coding.source)}
        # Of two main effects that only the group settles, the other one is a confounder.
        main = [v for v, *others in self.matrix.terms.products if not others and v in found]
        of_group = [v for v in main if determines(self.curves.group, codings[v].source)]
        own = [v for v in of_group if self.frame.resolved(v.column) == self.curves.variables.group]
        return found - {v for v in of_group if own and v.column != own[0].column}

    @cached_property
    def by_visit(self) -> bool:
        """Whether the mean exists only at the data's own times."""
        codings = self.matrix.codings
        factors = (v for v in self.determined if codings[v].is_factor)
        return any(self.frame.is_time(v.column) or self._is_by_visit(codings[v]) for v in factors)

    @cached_property
    def groups_part_over_time(self) -> bool:
        """Whether the model lets a difference between groups change with time."""
        times = self.curves.grid[np.linspace(0, len(self.curves.grid) - 1, 7).astype(np.intp)]
        rows = self.rows(times)
        return bool(np.ptp(rows - rows[0], axis=1).any())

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

    def _describes(self, source: Vector) -> bool:
        curves = self.curves
        if not self._is_determined(source):
            return False
        if determines(curves.group, source):
            return True
        subject = curves.subject_of_curve[curves.curve]
        if determines(subject, source) and not determines(subject, curves.time):
            return False
        return determines(curves.grid_index, source) or not is_crossover(curves)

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

    @kept_on_first
    def _blocks(self, times: tuple[float, ...]) -> dict[Variable, Matrix]:
        """Return each variable's columns, with the groups one after another."""
        groups, at = range(self.curves.n_groups), np.array(times)
        return {
            variable: np.concatenate([self._block(variable, coding, k, at) for k in groups])
            for variable, coding in self.matrix.codings.items()
        }

    def _block(self, variable: Variable, coding: Coding, group: int, times: Vector) -> Matrix:
        if variable not in self.determined:
            return self._averaged(variable).repeat(len(times), axis=0)
        seen, values = self._course(variable, group)
        if coding.is_factor:
            return coding.at(values[np.searchsorted((seen[1:] + seen[:-1]) / 2, times)])
        return coding.at(np.interp(times, seen, values))

    @kept_on_first
    def _averaged(self, variable: Variable) -> Matrix:
        coding = self.matrix.codings[variable]
        if not coding.is_factor:
            return coding.at(coding.source.mean(keepdims=True))
        if self.weights:
            return np.asarray(coding.at(coding.source[self._counted]).mean(axis=0, keepdims=True))
        return np.full((1, len(coding.suffixes)), 1 / len(coding.suffixes))

    @kept_on_first
    def _course(self, variable: Variable, group: int) -> tuple[Vector, Vector]:
        """Return the rising times at which a group's value of the variable is known, and those."""
        curves, known, coding = self.curves, self._cells[0], self.matrix.codings[variable]
        if self.frame.is_time(variable.column) or self._follows_time_alone(coding.source):
            known = known[np.argsort(curves.time[known], kind="stable")]
        else:
            known = known[curves.group[known] == group]
        return curves.time[known], coding.source[known]


def _mostly_rises(changes: Vector) -> bool:
    return bool(np.count_nonzero(changes > 0) > RISING * len(changes))

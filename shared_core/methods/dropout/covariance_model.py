"""The imputation model's covariance over the visits, near its fit, for many refits at once.

Arrays have a first axis of refits. A refit's parameters are its `steps` away from the fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Mask, Matrix
from shared_core.base.errors import quoted
from shared_core.formula.design import Design
from shared_core.formula.grammar import backticked, error_term, formula_error
from shared_core.inference.fitted import FittedModel
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stratified import Stratified
from shared_core.model.covariance.visit_errors import VisitErrors
from shared_core.model.covariance.visit_patterns import ScaledCorrelation
from shared_core.model.semidefinite import block_diagonal


@dataclass(frozen=True, eq=False)
class Squared:
    """FF', where F is `base` plus the steps times `changes`."""

    base: Matrix
    changes: Array

    @classmethod
    def of(cls, columns: Matrix, loadings: Matrix) -> Self:
        """Z L L' Z', for any lower triangular L."""
        row, column = np.tril_indices(len(loadings))
        changes = columns.T[row, :, None] * np.eye(len(loadings))[column, None]
        return cls(columns @ np.linalg.qr(loadings.T).R.T, changes)

    @property
    def size(self) -> int:
        return len(self.changes)

    def matrices(self, steps: Matrix) -> Array:
        factors = self._factors(steps)
        return factors @ factors.mT

    def gradients(self, steps: Matrix, by_entry: Array) -> Matrix:
        return np.tensordot(2 * by_entry @ self._factors(steps), self.changes, ([1, 2], [1, 2]))

    def _factors(self, steps: Matrix) -> Array:
        return self.base + np.tensordot(steps, self.changes, 1)


@dataclass(frozen=True, eq=False)
class Structured:
    shape: ScaledCorrelation

    @cached_property
    def size(self) -> int:
        return len(self.shape.changes)

    def matrices(self, steps: Matrix) -> Array:
        return np.array([self.shape.moved(step).matrix for step in steps])

    def gradients(self, steps: Matrix, by_entry: Array) -> Matrix:
        if not steps.any():
            return np.tensordot(by_entry, self.shape.changes, ([1, 2], [1, 2]))
        pairs = zip(steps, by_entry, strict=True)
        return np.array([np.tensordot(self.shape.moved(s).changes, each) for s, each in pairs])


Part = tuple[Squared | Structured, slice]
"""A term of the covariance, and the strata that have it."""


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """A sum of parts, in the units of the fit's `scale`. The strata are the arms, or just one."""

    parts: list[Part]
    stratum_of_group: Indices
    n_visits: int

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        design = model.design
        return cls([*_errors(model), *_random(model)], strata_of(design), len(design.curves.grid))

    @property
    def n_strata(self) -> int:
        return int(self.stratum_of_group.max()) + 1

    @property
    def size(self) -> int:
        return sum(part.size for part, _ in self.parts)

    def matrices(self, steps: Matrix) -> Array:
        """Return shape (refits, strata, visits, visits)."""
        total = np.zeros((len(steps), self.n_strata, self.n_visits, self.n_visits))
        for (part, strata), own in zip(self.parts, self._split(steps), strict=True):
            total[:, strata] += part.matrices(own)[:, None]
        return total

    def gradients(self, steps: Matrix, by_entry: Array) -> Matrix:
        """Take a gradient in the entries of the `matrices` to one in the steps."""
        pairs = zip(self.parts, self._split(steps), strict=True)
        return np.hstack([p.gradients(own, by_entry[:, s].sum(axis=1)) for (p, s), own in pairs])

    def _split(self, steps: Matrix) -> list[Matrix]:
        return np.split(steps, np.cumsum([part.size for part, _ in self.parts[:-1]], dtype=int), 1)


class Precisions:
    """The inverses of each pattern's own rows and columns of some matrices, with zeros elsewhere.

    Leaving a visit out of an inverse is an update of rank one, so a pattern costs one such update
    from the pattern that has its first missed visit too.
    """

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        self._known = {np.ones(matrices.shape[1], bool).tobytes(): np.linalg.inv(matrices)}

    def of(self, seen: Mask) -> Array:
        if (key := seen.tobytes()) not in self._known:
            missed = int(seen.argmin())
            fuller = self.of(seen | (np.arange(len(seen)) == missed))
            column = fuller[:, missed]
            found = fuller - (column / column[:, missed, None])[:, :, None] * column[:, None]
            found[:, missed] = found[:, :, missed] = 0
            self._known[key] = found
        return np.asarray(self._known[key])


def check_covariance(design: Design) -> None:
    """Refuse a covariance that is not one matrix over the visits, for all or for each arm."""
    units, curves, errors = design.units, design.curves, design.formula.errors
    grids = (ReferenceGrid(design.frame, each.matrix) for _, each in design.random)
    if not design.formula.parts:
        fault = "The formula does not link a subject's visits" * (len(curves.grid) > 1)
    elif design.nesting.outer or units.n_curves != curves.n_curves:
        fault = f"The formula groups the rows by more than {quoted(curves.variables.subject)}"
    elif errors and (errors.kind == "sp_exp" or np.any(design.visits[0] != units.grid_index)):
        fault = f"{quoted(errors.text)} does not go by the visits of columns.time"
    elif not all(map(_is_of_time, grids)):
        fault = "A random term depends on more than the time"
    elif np.any(strata_of(design)[design.group] != _row_strata(design)):
        fault = "The covariance differs by another column than the group"
    elif (
        design.strata
        and errors
        and len(set(curves.group[curves.time == curves.grid[-1]])) < curves.n_groups
    ):
        fault = "An arm with a covariance of its own lacks the last visit"
    else:
        fault = ""
    if fault:
        names = curves.variables
        raise formula_error(
            "unsupported_formula",
            f"{fault}, and imputation needs one covariance over the visits, or one for each arm. "
            f"Write {quoted(error_term('us', backticked(names.time), (names.subject,)))}.",
        )


def strata_of(design: Design) -> Indices:
    """Return each group's stratum."""
    strata = np.zeros(design.curves.n_groups, np.intp)
    strata[design.group] = _row_strata(design)
    return strata


def _row_strata(design: Design) -> Indices:
    return design.strata[0][design.units.curve] if design.strata else 0 * design.group


def _is_of_time(grid: ReferenceGrid) -> bool:
    rows = grid.rows(grid.curves.grid)
    return grid.determined == set(grid.matrix.codings) and not np.ptp(rows, axis=0).any()


def _errors(model: FittedModel) -> Iterator[Part]:
    errors, count = model.fit.structure.errors, len(model.design.curves.grid)
    found: list[Squared | Structured] = []
    if isinstance(errors, Noise):
        for log in errors.logs:
            root = np.sqrt(np.exp(log) + errors.least) * np.eye(count)
            found.append(Squared(root, root[None]))
    for each in errors.parts if isinstance(errors, Stratified) else [errors]:
        if isinstance(each, VisitErrors) and isinstance(each.shape, ScaledCorrelation):
            found.append(Structured(each.shape))
        elif isinstance(each, VisitErrors):
            found.append(Squared.of(np.asarray(np.linalg.cholesky(each.matrix)), np.eye(count)))
    for stratum, part in enumerate(found):
        yield part, slice(stratum, stratum + 1) if found[1:] else slice(None)


def _random(model: FittedModel) -> Iterator[Part]:
    design, start = model.design, 0
    for level, _, columns in design.blocks:
        block = slice(start, start := start + len(columns.factor))
        rows = ReferenceGrid(design.frame, columns.matrix).rows(design.curves.grid)[0]
        loadings = block_diagonal(model.fit.structure.loadings)[block, block]
        part = Squared.of(rows @ columns.inverse * np.sqrt(design.units.n_rows), loadings)
        if level is None or design.strata is None:
            yield part, slice(None)
        else:
            yield part, slice(stratum := design.strata[1].index(level), stratum + 1)

"""What a fitted model says of its terms, its groups and its covariates, as emmeans would."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit

from shared_core.base.arrays import Array, Mask, Matrix, Vector, determines
from shared_core.base.errors import quoted
from shared_core.data.attendance import is_measured, is_seen
from shared_core.data.terms import Variable, label_of
from shared_core.formula.design import Design
from shared_core.inference.effects import (
    AnyEffect,
    Effect,
    Interval,
    Naming,
    effects_of,
    time_in_words,
    visit_weights,
    with_holm,
)
from shared_core.inference.reference_grid import Proportional, ReferenceGrid
from shared_core.inference.vcov import LinearEstimates, Vcov, WaldTest
from shared_core.model.censored import latent_structure

AVERAGED_TIMES = 200
ROUNDING = 1e-9

Contrast = tuple[Vector, Naming]
"""Weights on the model matrix's columns, with what they compare."""


@dataclass(frozen=True, eq=False)
class Comparisons:
    """The rows that compare a design's groups. They need no fit.

    A time of None stands for the average over the visits. A row is NaN where it would extrapolate
    a group to a time at which that group is hardly seen or, if `well_seen`, not well seen. `held`
    fixes some variables' columns, as within a subgroup. `to_reference` leaves out the pairs that
    lack the first group.
    """

    design: Design
    well_seen: bool = False
    weights: Proportional | None = None
    to_reference: bool = False
    held: dict[Variable, Vector] = field(default_factory=dict)

    @cached_property
    def grid(self) -> ReferenceGrid:
        grid = ReferenceGrid.of(self.design)
        return replace(grid, weights=self.weights) if self.weights else grid

    def means(self, times: Sequence[float]) -> Matrix:
        """Return the rows of the adjusted means, shape (groups, times, columns)."""
        at = np.array(times, float)
        return np.where(self._is_seen(at)[:, :, None], self._rows(at), np.nan)

    def pairs(self, times: Sequence[float] | None) -> Iterator[Contrast]:
        """Yield every pair of groups, time by time, but not where the model makes them equal."""
        curves = self.design.curves
        labels, names = curves.group_labels, curves.variables
        at = self.visits[0] if times is None else np.array(times, float)
        rows, seen = self._rows(at), self._is_seen(at)
        for place, time in enumerate([None] if times is None else times):
            for reference, group in combinations(range(len(labels)), 2):
                if reference and self.to_reference:
                    break
                gaps, shared = rows[group] - rows[reference], seen[group] & seen[reference]
                naming = Naming(str(names.group), (labels[group], labels[reference]), time)
                if time is None:
                    over = self._averaging(gaps, shared)
                    row, naming = over @ gaps, naming.averaged(*self.visits, over > 0)
                elif shared[place]:
                    row = gaps[place]
                else:
                    reason = self.why_unseen(reference if seen[group, place] else group, time)
                    row, naming = gaps[place] * np.nan, replace(naming, reason=reason)
                if row.any():
                    yield row, naming

    def why_unseen(self, group: int, time: float) -> str:
        curves, at = self.design.curves, np.array([time])
        label, when = quoted(curves.group_labels[group]), time_in_words(curves.variables, time)
        if is_measured(curves, at, well=self.well_seen, at_visits=self.grid.by_visit)[group, 0]:
            return f"{label} is hardly seen at {when}."
        count = (
            "all"
            if not is_measured(curves, at, at_visits=self.grid.by_visit)[group, 0]
            else "nearly all"
        )
        return f"The values of {label} at {when} are {count} censored."

    def sides(self, levels: tuple[str, str], time: float | None) -> tuple[Array, Vector]:
        """Return a pair's own rows, shape (2, times, columns), and the weights of those times."""
        pair = [self.design.curves.group_labels.index(label) for label in levels]
        if time is not None:
            return self._rows(np.array([time]))[pair], np.ones(1)
        rows, seen = self._rows(self.visits[0])[pair], self._is_seen(self.visits[0])[pair]
        weights = self._averaging(rows[0] - rows[1], seen[0] & seen[1])
        return rows[:, weights > 0], weights[weights > 0]

    def combination(self, groups: Vector, times: Vector, weights: Vector) -> Vector:
        """Return the adjusted means' row, summed with a weight for each group and for each time."""
        cells = np.outer(groups, weights)
        means = self.means(times.tolist())[cells != 0]
        row = cells[cells != 0] @ means
        # Weights such as thirds cancel only to rounding, which would seem to be an effect.
        return np.where(np.abs(row) < ROUNDING * np.abs(cells[cells != 0]) @ np.abs(means), 0, row)

    def change(self, since: float, time: float) -> Iterator[Contrast]:
        """Yield how far the mean moves, averaged over the groups, if the model lets it.

        A baseline covariate stands at its mean over the curves. That over the rows would lean
        towards those who stayed.
        """
        curves, held = self.design.curves, {}
        for variable, coding in self.design.fixed.matrix.codings.items():
            is_averaged = not coding.is_factor and variable not in self.grid.determined
            if is_averaged and determines(curves.curve, coding.source):
                held[variable] = coding.at(coding.source[curves.starts].mean(keepdims=True))[0]
        first, last = self._rows(np.array([since, time]), held).mean(axis=0)
        if (row := last - first).any():
            yield row, Naming(self.design.curves.variables.time, time=time, since=since)

    def slopes(self, name: str, time: float | None) -> Iterator[Contrast]:
        """Yield a covariate's effect, averaged over the groups: for one unit, or for each level.

        A numeric one has such an effect only if the formula uses its column in one way, in which
        it is a single column of the model. Its naming's `deviation` is one over its own.
        """
        frame, codings = self.design.frame, self.design.fixed.matrix.codings
        uses = [each for each in codings if frame.resolved(each.column) == frame.resolved(name)]
        if len(uses) != 1:
            return
        variable, coding = uses[0], codings[uses[0]]
        times, weights = self.visits if time is None else (np.array([time]), np.ones(1))

        def row(held: Vector) -> Vector:
            return np.asarray(weights @ self._rows(times, {variable: held}).mean(axis=0))

        is_column = variable.function in (None, "factor")
        naming = Naming(frame.resolved(variable.column) if is_column else variable.label, time=time)
        if coding.is_factor:
            first, *others = map(row, np.eye(len(coding.suffixes)))
            for label, other in zip(coding.suffixes[1:], others, strict=True):
                yield other - first, replace(naming, levels=(label, coding.suffixes[0]))
        elif coding.is_number:
            spread = float(np.std(coding.at(coding.source))) or 1.0
            yield row(np.ones(1)) - row(np.zeros(1)), replace(naming, deviation=1 / spread)

    def covariates(self) -> Iterator[Contrast]:
        """Yield the average effect of each column that describes neither the group nor the time."""
        held, codings = self.grid.determined, self.design.fixed.matrix.codings
        for name in dict.fromkeys(each.column for each in codings if each not in held):
            yield from self.slopes(name, None)

    def terms(self) -> Iterator[tuple[str, Matrix]]:
        """Yield each term's type III hypothesis, as far as that is estimable."""
        fixed, matrix = self.design.fixed, self.design.fixed.matrix
        to_balanced = matrix.to_balanced()
        for index, product in enumerate(matrix.terms.products):
            own = matrix.term_of_column == index
            rows = np.linalg.lstsq(to_balanced[np.ix_(own, own)], to_balanced[own])[0]
            rows[np.abs(rows) < ROUNDING] = 0
            if not fixed.kept.all():
                outside = fixed.outside(rows)
                outside[np.abs(outside) < ROUNDING] = 0
                rows = null_space(outside.T, ROUNDING).T @ rows
            yield label_of(product), rows

    @cached_property
    def visits(self) -> tuple[Vector, Vector]:
        """Times, and the weights that average over them."""
        curves = self.design.curves
        places = np.linspace(0, len(curves.grid) - 1, min(len(curves.grid), AVERAGED_TIMES))
        times = curves.grid[places.round().astype(np.intp)]
        return times, visit_weights(curves, times)

    def _rows(self, times: Vector, held: dict[Variable, Vector] | None = None) -> Matrix:
        return self.grid.rows(times, self.held | (held or {}))

    def _averaging(self, gaps: Matrix, shared: Mask) -> Vector:
        """Return weights that average a difference over the visits at which it is known."""
        weights = self.visits[1] * (shared & np.isfinite(self.design.fixed.weights(gaps)[:, 0]))
        return np.asarray(weights / (weights.sum() or np.nan))

    def _is_seen(self, times: Vector) -> Mask:
        """A visit's own mean is no extrapolation, however few rows it rests on."""
        curves, by_visit = self.design.curves, self.grid.by_visit
        if not self.grid.groups_part_over_time:
            return np.ones((curves.n_groups, len(times)), bool)
        if by_visit and not self.well_seen:
            return is_measured(curves, times, at_visits=True)
        return is_seen(curves, times, well=self.well_seen, at_visits=by_visit)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A design's comparisons, estimated with one kind of variance."""

    rows: Comparisons
    vcov: Vcov

    def estimates(self, rows: Matrix) -> LinearEstimates:
        """Take rows of the model matrix."""
        return self.vcov.estimates(self.rows.design.fixed.weights(rows))

    def wald(self, rows: Matrix) -> WaldTest | None:
        return self.vcov.wald(self.rows.design.fixed.weights(rows))

    def effects(self, contrasts: Iterable[Contrast], alpha: float) -> list[AnyEffect]:
        """Return them as one family, with Holm's adjustment."""
        if not (found := [(row, naming) for row, naming in contrasts if row.any()]):
            return []
        names = self.rows.design.curves.variables
        deviations = {
            t: 0.0 if names.link else self._deviation(t) for t in {n.time for _, n in found}
        }
        namings = [replace(n, deviation=deviations[n.time] * (n.deviation or 1)) for _, n in found]
        estimates = self.estimates(np.array([row for row, _ in found]))
        effects = with_holm(effects_of(names, estimates, namings, alpha))
        return [self._with_risks(e) for e in effects] if names.family == "binomial" else effects

    def _with_risks(self, effect: AnyEffect) -> AnyEffect:
        """Add the difference of two groups' adjusted risks, by the delta method."""
        is_of_groups = effect.term == self.rows.design.curves.variables.group
        if not (isinstance(effect, Effect) and is_of_groups and effect.group and effect.reference):
            return effect
        rows, weights = self.rows.sides((effect.group, effect.reference), effect.time)
        rows, weights = np.concatenate(rows), np.concatenate([weights, -weights])
        risks = expit(self.rows.design.fixed.weights(rows) @ self.vcov.coefficients)
        if np.isnan(gap := weights @ risks):
            return effect
        slope = self.estimates((weights * risks * (1 - risks) @ rows)[None])
        lower, upper = np.clip(gap + slope.margins(1 - effect.level) * [-1, 1], -1, 1)
        found = Interval(estimate=gap, lower=lower, upper=upper)
        return effect.model_copy(update={"risk_difference": found})

    def pairs(self, times: Sequence[float] | None, alpha: float) -> list[AnyEffect]:
        return self.effects(self.rows.pairs(times), alpha)

    def groups_test(self, time: float | None) -> WaldTest | None:
        """Test that all the groups that can be compared have one mean."""
        pairs = list(self.rows.pairs(None if time is None else [time]))
        if not pairs:
            return None
        rows = self.rows.design.fixed.weights(np.array([row for row, _ in pairs]))
        # One group's pairs span the rest, and give lmerTest's degrees of freedom.
        references = np.array([naming.levels[1] for _, naming in pairs if naming.levels])
        return self.vcov.wald(rows[references == references[np.isfinite(rows[:, 0]).argmax()]])

    def term_tests(self) -> Iterator[tuple[str, WaldTest]]:
        for label, rows in self.rows.terms():
            if test := self.wald(rows):
                yield label, test

    def _deviation(self, time: float | None) -> float:
        """The model's deviation of a value at that time. Dropout would shrink the residuals'."""
        times, weights = self.rows.visits if time is None else (np.array([time]), np.ones(1))
        grid = self.rows.design.units.grid
        return self.vcov.fit.scale * float(
            np.sqrt(weights @ np.interp(times, grid, self._variances))
        )

    @cached_property
    def _variances(self) -> Vector:
        index = self.rows.design.units.grid_index
        return np.bincount(index, latent_structure(self.vcov.fit).variances) / np.bincount(index)

"""What a fitted model says of its terms, its groups and its covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.terms import Variable, label_of
from shared_core.formula.design import Design
from shared_core.inference.effects import Effect, visit_weights, with_holm
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.inference.vcov import Vcov, WaldTest

AVERAGED_TIMES = 200


@dataclass(frozen=True, eq=False)
class Combination:
    """Weights on the coefficients, with the arguments of `Effect.of` that name them."""

    weights: Vector
    naming: dict[str, Any]
    spread: float = 1.0


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A time of None stands for the average over the visits."""

    design: Design
    vcov: Vcov

    @cached_property
    def reference(self) -> ReferenceGrid:
        return ReferenceGrid(self.design.curves, self.design.fixed.matrix)

    def mean_rows(self, group: int, times: Sequence[float] | None) -> Matrix:
        """Return the weights that give a group's adjusted means."""
        if times is not None:
            return self.reference.rows(group, np.array(times, float))
        return self._visits[1] @ self.reference.rows(group, self._visits[0])

    def contrasts(
        self, times: Sequence[float] | None, alpha: float, *, sandwich: bool = False
    ) -> list[Effect]:
        """Compare every pair of groups, time by time, but not where the model makes them equal."""
        labels, term = self.design.curves.group_labels, self.design.curves.variables.group
        rows = [self.mean_rows(group, times) for group in range(len(labels))]
        found = [
            Combination(
                rows[group][place] - rows[reference][place],
                {"term": term, "levels": (labels[group], labels[reference]), "time": time},
            )
            for place, time in enumerate([None] if times is None else times)
            for reference, group in combinations(range(len(labels)), 2)
        ]
        return with_holm(self._effects(found, alpha, sandwich))

    def groups_test(self, time: float | None, *, sandwich: bool = False) -> WaldTest | None:
        """Test that all groups have one mean, if the model lets them differ."""
        times, count = None if time is None else [time], len(self.design.curves.group_labels)
        if count < 2:
            return None
        rows = np.vstack([self.mean_rows(group, times) for group in range(count)])
        return self.vcov.joint(rows[1:] - rows[0], sandwich=sandwich)

    def change(
        self, since: float, time: float, alpha: float, *, sandwich: bool = False
    ) -> list[Effect]:
        """Return how far the mean moves, averaged over the groups, if the model lets it."""
        curves = self.design.curves
        groups = range(curves.n_groups)
        first, last = np.mean([self.mean_rows(group, [since, time]) for group in groups], axis=0)
        naming = {"term": curves.variables.time, "time": time, "since": since}
        return self._effects([Combination(last - first, naming)], alpha, sandwich)

    def slope(
        self, name: str, time: float | None, alpha: float, *, sandwich: bool = False
    ) -> list[Effect]:
        """Return a covariate's effect, averaged over the groups: for one unit, or for each level.

        A numeric one has such an effect only if the formula uses its column in one way, in which
        it is a single column of the model.
        """
        frame, codings = self.design.frame, self.design.fixed.matrix.codings
        uses = [each for each in codings if frame.resolved(each.column) == frame.resolved(name)]
        if len(uses) != 1:
            return []
        return self._effects(list(self._steps(uses[0], time)), alpha, sandwich)

    def covariate_effects(self, alpha: float, *, sandwich: bool = False) -> list[Effect]:
        """Return the average effect of each column that neither the group nor the time fixes."""
        determined, codings = self.reference.determined, self.design.fixed.matrix.codings
        names = dict.fromkeys(each.column for each in codings if each not in determined)
        return with_holm([e for n in names for e in self.slope(n, None, alpha, sandwich=sandwich)])

    def term_tests(self, *, sandwich: bool = False) -> Iterator[tuple[str, WaldTest]]:
        """Test each term by type III: with the other factors' levels weighted equally."""
        fixed = self.design.fixed
        balanced = fixed.matrix.balanced()[self.design.nesting.order]
        to_balanced = np.linalg.inv(fixed.inverse @ (fixed.orthonormal.T @ balanced))
        for index, product in enumerate(fixed.matrix.terms.products):
            own = fixed.matrix.term_of_column == index
            weights = np.linalg.solve(to_balanced[np.ix_(own, own)], to_balanced[own])
            if joint := self.vcov.joint(weights, sandwich=sandwich):
                yield label_of(product), joint

    @cached_property
    def _visits(self) -> tuple[Vector, Matrix]:
        """Times, and a row of weights that averages over them."""
        curves = self.design.curves
        places = np.linspace(0, len(curves.grid) - 1, min(len(curves.grid), AVERAGED_TIMES))
        times = curves.grid[places.round().astype(np.intp)]
        return times, visit_weights(curves, times)[None]

    def _steps(self, variable: Variable, time: float | None) -> Iterator[Combination]:
        coding, curves = self.design.fixed.matrix.codings[variable], self.design.curves
        times, weights = self._visits if time is None else (np.array([time]), np.ones((1, 1)))
        groups, width = range(curves.n_groups), len(coding.suffixes)

        def row(held: Vector) -> Vector:
            rows = [self.reference.rows(group, times, {variable: held}) for group in groups]
            return np.ravel(weights @ np.mean(rows, axis=0))

        is_column = variable.function in (None, "factor")
        term = self.design.frame.resolved(variable.column) if is_column else variable.label
        naming: dict[str, Any] = {"term": term, "time": time}
        if coding.is_factor:
            first, *others = map(row, np.eye(width))
            for label, other in zip(coding.suffixes[1:], others, strict=True):
                yield Combination(other - first, naming | {"levels": (label, coding.suffixes[0])})
        elif width == 1:
            spread = float(np.std(coding.at(coding.source)))
            yield Combination(row(np.ones(1)) - row(np.zeros(1)), naming, spread)

    def _effects(self, found: list[Combination], alpha: float, sandwich: bool) -> list[Effect]:
        if not (found := [each for each in found if each.weights.any()]):
            return []
        weights, names = np.array([each.weights for each in found]), self.design.curves.variables
        times = {each.naming["time"] for each in found}
        deviations = {time: 0.0 if names.link else self._deviation(time) for time in times}
        numbers = zip(
            (weights @ self.vcov.coefficients).tolist(),
            *(each.tolist() for each in self.vcov.errors(weights, sandwich=sandwich)),
            strict=True,
        )
        return [
            Effect.of(
                names,
                value,
                se,
                df,
                alpha,
                deviation=deviations[each.naming["time"]] / each.spread,
                **each.naming,
            )
            for each, (value, se, df) in zip(found, numbers, strict=True)
        ]

    def _deviation(self, time: float | None) -> float:
        """The model's deviation of a value at that time. Dropout would shrink the residuals'."""
        fit, units = self.vcov.fit, self.design.units
        index = units.grid_index
        by_time = np.bincount(index, fit.structure.variances) / np.bincount(index)
        times, weights = self._visits if time is None else (np.array([time]), np.ones((1, 1)))
        return fit.scale * float(np.sqrt(weights[0] @ np.interp(times, units.grid, by_time)))

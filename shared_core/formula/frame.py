"""The columns that a formula may name, as the curves hold them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Indices
from shared_core.base.errors import quoted, suggestion
from shared_core.data.curves import Covariate, Curves
from shared_core.data.text import cell_text, folded
from shared_core.formula.grammar import Formula, formula_error

TRANSFORMS = {"log": np.log, "sqrt": np.sqrt}


@dataclass(frozen=True, eq=False)
class Frame:
    """Time and group come from the curves themselves, which a placebo may have shuffled."""

    curves: Curves

    def resolved(self, name: str) -> str:
        """Return the table's own spelling of a formula's name."""
        names = self.curves.variables
        for term in self.curves.extra_terms:
            if term.label == name and term.parts[1:] == () and term.parts[0][1] == 1:
                return term.parts[0][0]
        parts = (names.subject, names.time, names.response, names.group, names.cluster)
        known = [*filter(None, parts), *self.curves.covariates]
        fits = [each for each in known if _loose(each) == _loose(name)]
        return fits[0] if len(set(fits)) == 1 else name

    def column(self, name: str) -> Covariate:
        """Return the values by row. A time given as labels, or with levels, is a factor."""
        curves, name = self.curves, self.resolved(name)
        if name == curves.variables.time:
            return self._times.take(curves.grid_index)
        if name == curves.variables.group:
            return self._groups.take(curves.group)
        if name not in curves.covariates:
            raise formula_error(
                "missing_column",
                f"The formula's {quoted(name)} is not a column of this data. "
                f"{suggestion(name, [curves.variables.time, *curves.covariates])}",
            )
        return curves.covariates[name]

    def is_time(self, name: str) -> bool:
        return self.resolved(name) == self.curves.variables.time

    def units(self, name: str) -> Indices:
        """Number each row's level of a grouping column."""
        curves, names, name = self.curves, self.curves.variables, self.resolved(name)
        if name == names.subject:
            return curves.subject_of_curve[curves.curve]
        if name == names.cluster:
            return curves.cluster
        if name not in (names.time, names.group, *curves.covariates):
            raise formula_error(
                "invalid_grouping",
                f"The formula groups the rows by {quoted(name)}, which this data lacks. Its "
                f"subject is {quoted(names.subject)}.",
            )
        return np.unique(self.column(name).values, return_inverse=True)[1]

    @property
    def time_labels(self) -> tuple[str, ...] | None:
        """The time's levels, if it is a factor."""
        return self._times.levels

    @cached_property
    def _times(self) -> Covariate:
        """Each distinct time's value."""
        curves, grid = self.curves, self.curves.grid.tolist()
        loaded = curves.covariates.get(curves.variables.time)
        if loaded and loaded.levels:
            found = loaded.take(np.unique(curves.grid_index, return_index=True)[1])
            is_settled = np.array_equal(found.values[curves.grid_index], loaded.values)
            if is_settled and len(np.unique(found.values)) == len(grid):
                return found
        given = curves.variables.time_values or {}
        labels = {time: label for label, time in reversed(given.items())}
        if set(grid) <= set(labels):
            return Covariate(np.arange(len(grid), dtype=np.float64), tuple(labels[t] for t in grid))
        return Covariate(curves.grid)

    @cached_property
    def _groups(self) -> Covariate:
        """Each group's value. A column of numbers stays one, as it does in R."""
        labels = self.curves.group_labels
        loaded = self.curves.covariates.get(str(self.curves.variables.group))
        if loaded and loaded.levels is None:
            numbers = np.unique(loaded.values)
            if len(numbers) == len(labels):
                by_label = {cell_text(number): number for number in numbers.tolist()}
                return Covariate(np.array([*map(by_label.get, labels, numbers)]))
        return Covariate(np.arange(len(labels), dtype=np.float64), labels)


def with_response(curves: Curves, formula: Formula) -> Curves:
    """Return the curves with the response that the formula's left side means."""
    left, names = formula.response, curves.variables
    if left is None:
        return curves
    if Frame(curves).resolved(left.column) != names.response:
        raise formula_error(
            "conflicting_options",
            f"The formula's response is {quoted(left.column)}, but columns.response is "
            f'{quoted(names.response)}. Name the same column in both, or start the formula at "~".',
        )
    is_simple = left.argument is not None and left.argument.function is None
    if left.function is None or (is_simple and left.function == names.transform):
        return curves
    if not is_simple or left.function not in TRANSFORMS or names.transform or names.link:
        raise formula_error(
            "unsupported_formula",
            f"The response cannot be {quoted(left.label)}. It may be a column or, with no "
            "columns.transform or columns.family, its log() or sqrt().",
        )
    check_domain(left.function, left.label, curves.response.min())
    return replace(
        curves,
        response=TRANSFORMS[left.function](curves.response),
        variables=names.model_copy(update={"transform": left.function}),
    )


def check_domain(function: str, label: str, least: float) -> None:
    if least < 0 or (least == 0 and function == "log"):
        need = "above zero" if function == "log" else "of zero or more"
        raise formula_error(
            "invalid_transform",
            f"{quoted(label)} needs values {need}, but the least is {least:g}. Add a constant to "
            "the column, or use it as it is.",
        )


def _loose(name: str) -> str:
    return folded(name).replace("_", "")

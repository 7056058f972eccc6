"""What a request asks for: the model's columns, each term's effects, and the groups' means."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, product
from typing import Self

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.data.terms import Term, Variable
from shared_core.formula.coding import model_matrix
from shared_core.formula.frame import Frame, with_response
from shared_core.formula.grammar import formula_error, parse_formula
from shared_core.inference.coefficient_curves import (
    CoefficientCurves,
    coefficient_curves,
    design_rows,
)
from shared_core.inference.curve_effects import MAX_PAIRED_LEVELS, term_contrasts
from shared_core.inference.effects import Naming
from shared_core.inference.flexible import strata_of
from shared_core.model.covariates import (
    FIELD,
    ModelColumns,
    columns_with_group,
    depends_on_time_alone,
)

# With more columns, a factor's levels are compared with its first alone.
MAX_PAIRED_COLUMNS = 24
MAX_CELLS = 24


@dataclass(frozen=True, eq=False)
class Quantity:
    """A curve that is asked for: an effect of a term or, if `is_mean`, an adjusted mean."""

    label: str
    term: str | None
    weights: Vector
    naming: Naming
    group: str | None = None
    reference: str | None = None
    is_mean: bool = False


@dataclass(frozen=True, eq=False)
class CurvesModel:
    """`sources` holds the table's own names of each term's columns."""

    curves: Curves
    columns: ModelColumns
    sources: list[set[str]]

    @classmethod
    def of(cls, curves: Curves, text: str | None) -> Self:
        if text is None:
            columns = columns_with_group(design_rows(curves))
            return cls(curves, columns, [set(term.columns) for term in columns.terms])
        formula = parse_formula(text)
        if formula.parts:
            raise formula_error(
                "unsupported_formula",
                "effect-curves takes fixed terms only, and allows for any correlation itself. "
                f"Leave out {quoted(formula.parts[0].text)}. If curves share a subject or an "
                "animal, name that as columns.cluster.",
            )
        if not formula.fixed.intercept:
            message = 'effect-curves always fits a mean curve. Leave out the "0" or the "- 1".'
            raise formula_error("unsupported_formula", message)
        curves = with_response(curves, formula)
        frame = Frame(design_rows(curves))
        sources = [{frame.resolved(v.column) for v in each} for each in formula.fixed.products]
        if any((time := curves.variables.time) in each for each in sources):
            message = (
                f"Every effect is already a curve over {quoted(time)}. Leave it out of the formula."
            )
            raise formula_error("time_only_term", message)
        columns = ModelColumns.of_matrix(model_matrix(formula.fixed, frame))
        return cls(curves, columns, sources)

    @cached_property
    def estimator(self) -> CoefficientCurves:
        curves, named = self.curves, set[str]().union(*self.sources)
        strata = None if curves.n_groups > 1 else strata_of(curves, named & set(curves.covariates))
        return coefficient_curves(curves, self.columns, strata)

    @cached_property
    def terms(self) -> dict[int, Term]:
        """By index. A term for the independent unit only keeps the comparisons within units."""
        names = self.curves.variables
        every = enumerate(self.columns.terms)
        return {
            k: term for k, term in every if (names.cluster or names.subject) not in self.sources[k]
        }

    @cached_property
    def effects(self) -> list[Quantity]:
        names, found = self.curves.variables, []
        all_pairs = len(self.columns.labels) <= MAX_PAIRED_COLUMNS
        for index, term in self.terms.items():
            for weights, naming in term_contrasts(self.columns, index, all_pairs=all_pairs):
                group, reference = naming.levels or (None, None)
                label = naming.labelled(names)
                found.append(Quantity(label, term.label, weights, naming, group, reference))
        return found

    @cached_property
    def tested(self) -> list[str]:
        """The group's main effect if the model has it, and the rest only adjust. Or else all."""
        own = {self.curves.variables.group}
        of_group = [term.label for k, term in self.terms.items() if self.sources[k] == own]
        return of_group or [term.label for term in self.terms.values()]

    @cached_property
    def group_means(self) -> list[Quantity]:
        """Those of each factor's levels, averaged over the rest. With no factor, the one mean."""
        found = [
            self._mean({factor: level}, term)
            for term, factor in self._factors.items()
            if (count := len(self.columns.codings[factor].suffixes)) <= MAX_PAIRED_LEVELS
            for level in range(count)
        ]
        return found or [self._mean({})]

    @cached_property
    def cell_means(self) -> list[Quantity]:
        """Those of the factors' combinations, for as many factors as keep them few."""
        counts: dict[Variable, int] = {}
        cells_used = compress(self.columns.cells, self.columns.of_terms([*self.terms]))
        for variable in dict.fromkeys(chain.from_iterable(cells_used)):
            coding = self.columns.codings[variable]
            if coding.is_factor and math.prod(counts.values()) * len(coding.suffixes) <= MAX_CELLS:
                counts[variable] = len(coding.suffixes)
        cells = product(*map(range, counts.values()))
        return [self._mean(dict(zip(counts, cell, strict=True))) for cell in cells]

    def refuse_unanswerable(self, field: str) -> None:
        curves, columns, names = self.curves, self.columns, self.curves.variables
        if not self.terms:
            message = (
                "effect-curves needs a term: give a formula, a group of several levels, or "
                "covariates. For the band of one mean curve, use mean-bands."
            )
            raise DataError("nothing_to_test", message, field)
        # On shared times such a term is simply determined nowhere.
        for index, term in enumerate(columns.terms if curves.design != "common" else ()):
            own = columns.values[:, columns.of_terms([index])].T
            if all(depends_on_time_alone(curves.time, values) for values in own):
                message = (
                    f"The term {quoted(term.label)} depends on {quoted(names.time)} alone, so its "
                    "effect cannot be told from the mean curve. Leave it out."
                )
                raise DataError("time_only_term", message, field)
        asked = (each for each in self.effects if each.term in self.tested)
        if not any(self.estimator.known(each.weights).any() for each in asked):
            measured = "" if curves.censoring is None else " whose values are not censored"
            raise DataError(
                "unidentified_model",
                f"At no value of {quoted(names.time)} does the data determine an effect of "
                f"{listed(self.tested, 4)}. A term must vary among the curves at one time, in a "
                "way that the other terms do not, and each level needs several independent "
                f"{quoted(names.cluster or names.subject)}{measured}. Leave terms out, or merge "
                "levels.",
                field,
            )

    def notices(self) -> Iterator[Notice]:
        used, names = set[str]().union(*self.sources), self.curves.variables
        unused = [term.label for term in self.curves.terms if not used.issuperset(term.columns)]
        if unused := unused + [str(names.group)] * (names.group not in (None, *used)):
            yield Notice(
                code="covariates_unused",
                message=f"The model leaves out {listed(unused)}, so it does not adjust "
                "for that. Add it to the formula.",
            )
        if lost := [e.label for e in self.effects if not self.estimator.known(e.weights).any()]:
            yield Notice(
                code="undetermined_effects",
                message=f"The data determines {listed(lost, 4)} at no time: a cell is empty or has "
                "one subject, or terms are aliased. Merge levels, or leave a term out.",
            )

    @cached_property
    def _factors(self) -> dict[str, Variable]:
        terms = self.terms.items()
        return {t.label: factor for k, t in terms if (factor := self.columns.factor_of(k))}

    def _mean(self, levels: Mapping[Variable, int], term: str | None = None) -> Quantity:
        label = ", ".join(self.columns.codings[v].suffixes[k] for v, k in levels.items()) or "mean"
        weights = np.append(1.0, self.columns.at(levels))
        return Quantity(label, term, weights, Naming(label), term and label, is_mean=True)


def field_of(formula: str | None) -> str:
    return "options.formula" if formula else FIELD

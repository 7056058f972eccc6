"""A formula laid out on the curves: its mean and its covariance, before any fit."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import quoted
from shared_core.data.curves import Curves
from shared_core.data.terms import Variable
from shared_core.formula.coding import coding_of, model_matrix
from shared_core.formula.factored import FactoredMatrix
from shared_core.formula.frame import Frame, with_response
from shared_core.formula.grammar import (
    ErrorPart,
    Formula,
    RandomPart,
    formula_error,
    parse_formula,
)
from shared_core.formula.nesting import Nesting, with_cluster
from shared_core.formula.visits import MAX_VISITS, visits_of
from shared_core.model.covariance.errors import Errors
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.random_effects import RandomEffects
from shared_core.model.covariance.stratified import MAX_STRATA, MIN_STRATUM, Stratified
from shared_core.model.covariance.visit_errors import Schedules, VisitErrors
from shared_core.model.covariance.visit_patterns import ScaledCorrelation, Unstructured
from shared_core.model.covariance.woodbury import EffectRows
from shared_core.model.matrix import MAX_CELLS, ModelMatrix
from shared_core.model.span import Span

MAX_RANDOM_COLUMNS = 16
MAX_UNSTRUCTURED_VISITS = 30


@dataclass(frozen=True, eq=False)
class Design:
    """`random` holds each block of random coefficients: the curves' own, then the outer ones."""

    formula: Formula
    frame: Frame
    nesting: Nesting
    fixed: FactoredMatrix
    random: tuple[tuple[RandomPart, FactoredMatrix], ...]

    @classmethod
    def of(cls, curves: Curves, text: str, like: "Design | None" = None) -> Self:
        """`like` is a design on the same curves and response. It lends what the two share."""
        formula = parse_formula(text)
        if curves.variables.link and formula.random:
            raise formula_error(
                "family_unsupported",
                f"Random effects such as {quoted(formula.random[0].text)} are for Gaussian "
                f'responses. For the family "{curves.variables.family}", leave them out, or give a '
                'working covariance such as "cs(visit | subject)". The effects are then population '
                "averages, with sandwich errors that allow for repeated measurements.",
            )
        if not formula.fixed.products and not formula.fixed.intercept:
            message = 'The formula has no fixed term. Add one, or the intercept, "1".'
            raise formula_error("invalid_formula", message)
        if like and like._nests_as(formula):
            frame, nesting = like.frame, like.nesting
        else:
            like, frame = None, Frame(with_cluster(with_response(curves, formula), formula))
            nesting = Nesting.of(frame, formula)
        if like and like.formula.fixed == formula.fixed:
            fixed = like.fixed
        else:
            fixed = FactoredMatrix.of(model_matrix(formula.fixed, frame), nesting.order)
        if len(fixed.factor) >= curves.n_rows - 1:
            raise formula_error(
                "unidentified_model",
                f"The model has {len(fixed.factor)} coefficients for {curves.n_rows} rows, which "
                "leaves too few to estimate a variance. Use fewer terms.",
            )
        parts = sorted(formula.random, key=lambda part: part.grouping in nesting.outer)
        matrices = [model_matrix(part.terms, frame) for part in parts]
        _refuse_many_effects(parts, matrices, curves.n_rows)
        random = tuple(
            (part, _of_full_rank(part, matrix, nesting.order))
            for part, matrix in zip(parts, matrices, strict=True)
        )
        return cls(formula, frame, nesting, fixed, random)

    @property
    def curves(self) -> Curves:
        """The rows that the model describes, with its response."""
        return self.frame.curves

    @property
    def units(self) -> Curves:
        return self.nesting.units

    @property
    def n_cells(self) -> int:
        """The size of its model matrices."""
        return self.fixed.orthonormal.size + sum(each.orthonormal.size for _, each in self.random)

    @cached_property
    def mean(self) -> Span:
        return Span(self.fixed.orthonormal, np.eye(len(self.fixed.factor)))

    @cached_property
    def group(self) -> Indices:
        """Each of the units' rows' group."""
        return self.curves.group[self.nesting.order]

    @cached_property
    def structure(self) -> MixedCovariance:
        """The family of covariances. Each random column has a mean square of one."""
        units, errors, strata = self.units, self.formula.errors, self.strata
        found: Errors = Noise.constant(units.curve)
        if errors and errors.by and strata:
            found = Stratified.of(units.curve, strata[0], partial(self._errors, errors))
        elif errors:
            found = self._errors(errors, np.arange(units.n_rows), units.curve)
        elif strata:
            found = Noise.constant(units.curve).by_stratum(strata[0])
        if not self.random:
            return MixedCovariance(found)
        columns = np.hstack([each.orthonormal for _, each in self.random]) * np.sqrt(units.n_rows)
        own, outer = (
            tuple(len(c.factor) for part, c in self.random if self.is_outer(part) == wanted)
            for wanted in (False, True)
        )
        rows = EffectRows(units.curve, columns)
        random = RandomEffects.nested(rows, own, outer, self.nesting.outer_of_curve)
        if strata and self.random[0][0].by:
            random = random.by_stratum(strata[0])
        return MixedCovariance(found, random, tuple(np.eye(sum(e.blocks)) for e in random.levels))

    @cached_property
    def strata(self) -> tuple[Indices, tuple[str, ...]] | None:
        """Each unit's level of the column that has a covariance for each, and those levels."""
        if not (parts := [part for part in self.formula.parts if part.by]):
            return None
        text, by = quoted(parts[0].text), str(parts[0].by)
        own = {part.by for part in self.formula.random if not self.is_outer(part)}
        if len(own) > 1 or any(p.by != by or p.grouping in self.nesting.outer for p in parts):
            raise formula_error(
                "unsupported_formula",
                f"{text} gives each level of {quoted(by)} a covariance. Only the finest grouping "
                "can have that, by one column, and in all of its random terms or in none.",
            )
        coding = coding_of(Variable(by), self.frame).as_factor()
        stratum = coding.codes[self.nesting.order][self.units.starts]
        if len(coding.suffixes) > MAX_STRATA or np.bincount(stratum).min() < MIN_STRATUM:
            raise formula_error(
                "unidentified_model",
                f"{text} gives each level of {quoted(by)} a covariance. That takes at most "
                f"{MAX_STRATA} levels, each with {MIN_STRATUM} or more subjects. Merge levels, or "
                "use one covariance for all.",
            )
        return stratum, coding.suffixes

    @cached_property
    def visits(self) -> tuple[Indices, tuple[str, ...]]:
        """Each row's visit, and the visits' names, for errors over visits."""
        assert self.formula.errors
        visit, labels = visits_of(self.formula.errors, self.frame)
        return visit[self.nesting.order], labels

    @property
    def blocks(self) -> list[tuple[str | None, RandomPart, FactoredMatrix]]:
        """`random` in the order of the covariance's parameters: by stratum, where it has them."""
        labels = self.strata[1] if self.strata else ()
        own = [(label, part, each) for label in labels for part, each in self.random if part.by]
        return [*own, *((None, part, each) for part, each in self.random if not part.by)]

    def is_outer(self, part: RandomPart) -> bool:
        return part.grouping in self.nesting.outer

    def _nests_as(self, other: Formula) -> bool:
        """Errors change the units only if they lie within a grouping above the subject."""
        own, curves = self.formula, self.curves
        if own.groupings != other.groupings:
            return False
        if own.errors and other.errors:
            return own.errors.grouping == other.errors.grouping
        is_plain = own.groupings == [(curves.variables.subject,)]
        return is_plain or not (own.errors or other.errors)

    def _errors(self, part: ErrorPart, rows: Indices, curve: Indices) -> Errors:
        """Describe these of the units' rows, with their curves numbered from zero."""
        if part.kind == "sp_exp":
            starts = np.flatnonzero(np.diff(curve, prepend=-1))
            return Exponential.over(self._places(part)[rows], starts)
        units, (visit, labels) = self.units, self.visits
        visit = visit[rows]
        if part.kind not in ("cs", "ar1"):
            # An arm that stopped early has no parameters for the visits after that.
            labels = labels[: visit.max() + 1]
        count, is_free = len(labels), part.kind == "us"
        size = (
            count * (count + 1) // 2 if is_free else count * (1 + (part.kind in ("toeph", "adh")))
        )
        most = MAX_UNSTRUCTURED_VISITS if is_free else MAX_VISITS
        cells = max(units.n_curves * count**2, size * max(units.n_rows, self.mean.size**2))
        if count > most or cells > MAX_CELLS:
            raise formula_error(
                "formula_too_large",
                f"{quoted(part.text)} spans {count:,} visits of {units.n_curves:,} subjects. Its "
                f"limit is {most} visits, and fewer with very many rows or coefficients. Use "
                "sp_exp or random effects, which take any times, or round the times to a few "
                "visits.",
            )
        schedules = Schedules.of(curve, visit, count)
        if (repeats := np.bincount(schedules.cell)).max() > 1:
            raise self._repeated(part, quoted(labels[int(repeats.argmax()) % count]))
        if is_free:
            return VisitErrors(schedules, Unstructured(np.eye(count)))
        if count < 2:
            message = f"{quoted(part.text)} needs two visits, and the data has one. Leave it out."
            raise formula_error("unidentified_model", message)
        return VisitErrors(schedules, ScaledCorrelation.of(part.kind, count))

    def _places(self, part: ErrorPart) -> Vector:
        coding, units = coding_of(part.over, self.frame, as_number=True), self.units
        places = coding.at(coding.source)[self.nesting.order, 0] if coding.is_number else None
        is_later = np.diff(units.curve) == 0
        if places is None or np.any(np.diff(places)[is_later] < 0):
            raise formula_error(
                "invalid_term",
                f"{quoted(part.text)} needs a number that rises with "
                f"{quoted(units.variables.time)}. Name that column in it.",
            )
        if (is_tied := is_later & (np.diff(places) == 0)).any():
            raise self._repeated(part, f"{places[is_tied.argmax()]:g}")
        return np.asarray(places)

    def _repeated(self, part: ErrorPart, where: str) -> Exception:
        within = ":".join(part.grouping)
        way = "Average such rows, or use random effects"
        if self.curves.is_paired and not len(self.curves.repeats_a_time):
            way = f"Group by {quoted(f'{within}:{self.curves.variables.group}')}"
        return formula_error(
            "duplicate_time",
            f"{quoted(part.text)} takes one row a visit, but a level of {quoted(within)} has "
            f"several at {where}. {way}.",
        )


def _of_full_rank(part: RandomPart, matrix: ModelMatrix, order: Indices) -> FactoredMatrix:
    factored = FactoredMatrix.of(matrix, order)
    if not factored.kept.all():
        raise formula_error(
            "unidentified_model",
            f"The data cannot identify {quoted(matrix.names[int(factored.kept.argmin())])} in "
            f"{quoted(part.text)}, because no row has it or the terms before it determine it. "
            "Leave that term out, or use a line or a spline in place of a factor.",
        )
    return factored


def _refuse_many_effects(parts: list[RandomPart], matrices: list[ModelMatrix], rows: int) -> None:
    most, total = min(MAX_RANDOM_COLUMNS, max(int(np.sqrt(MAX_CELLS / rows)), 4)), 0
    for part, matrix in zip(parts, matrices, strict=True):
        total += len(matrix.names)
        if total > most:
            raise formula_error(
                "formula_too_large",
                f"With {quoted(part.text)} the model has {total} random coefficients, and the "
                f"limit for this table is {most}. Use fewer, or errors such as ar1 or sp_exp.",
            )

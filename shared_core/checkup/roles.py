"""The part that groups and covariates play in every model of a checkup."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import assemble_curves
from shared_core.data.curves import Covariate, Curves
from shared_core.data.terms import Term
from shared_core.data.text import cell_text
from shared_core.formula.default import confounding, is_crossover
from shared_core.formula.frame import Frame, with_response
from shared_core.formula.grammar import parse_formula
from shared_core.formula.nesting import with_cluster
from shared_core.inference.baseline import without_fixed_baseline
from shared_core.methods.covariance.score_checks import MIN_SUBJECTS, longer_than
from shared_core.methods.trend.options import polynomial_basis
from shared_core.model.covariates import model_columns, refuse_collinear

# Covariates get a trend of their own only while each of their columns has this many clusters.
CLUSTERS_PER_CURVE = 10
HIGHEST_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Roles:
    """The user's curves, with the group as one more factor and time taken out of the terms.

    The checkup decides how time enters. The terms in `crossed` get a trend of their own in the
    tests, so that an effect which grows over time is not mistaken for a bend or for covariance.
    Those in `asked` were written with time. `given` holds the tested rows with the user's own
    terms, and `modelled` the rows that a model describes: never a baseline that is fixed.

    In a crossover a curve is all of a subject's rows, the group changes along it, and every effect
    is constant. `by_treatment` then holds the modelled rows in the user's groups.
    """

    curves: Curves
    group: Term | None
    covariates: tuple[Term, ...]
    crossed: tuple[Term, ...]
    asked: tuple[Term, ...]
    given: Curves
    modelled: Curves
    has_fixed_baseline: bool
    by_treatment: Curves | None = None

    @classmethod
    def of(cls, curves: Curves, formula: str | None = None) -> Self:
        """Raise `DataError` for terms that no model could hold."""
        curves = _with_terms_of(curves, formula) if formula else curves
        names = curves.variables
        if is_crossover(curves):
            return cls._of_crossover(curves)
        if curves.sizes.max() == 1:
            raise DataError(
                "too_few_rows",
                f"A checkup needs repeated measurements, but each curve of {quoted(names.subject)} "
                "has one row. Check that the column identifies the subject, and not the row.",
                "columns.subject",
            )
        modelled = without_fixed_baseline(curves)
        has_fixed_baseline = modelled is not curves
        # With one later visit, the tests of curves still need the baseline.
        is_kept = modelled.sizes.max() == 1
        given = curves = replace(curves, warnings=modelled.warnings) if is_kept else modelled
        columns = {**curves.covariates, names.time: Covariate(curves.scaled_time)}
        group = None
        if names.group is not None and len(curves.group_labels) > 1:
            group = Term(names.group, ((names.group, 1),))
            columns[names.group] = Covariate(curves.group.astype(float), curves.group_labels)
        curves = replace(curves, covariates=columns, warnings=())

        stems: dict[tuple[tuple[str, int], ...], Term] = {}
        asked = set()
        for term in curves.terms:
            stem = _without(term, names.time)
            if stem.parts and not (group and stem.parts == group.parts):
                stems.setdefault(stem.parts, stem)
                if stem is not term:
                    asked.add(stem.parts)
        covariates, first = tuple(stems.values()), [group] if group else []
        fixed = [term for term in covariates if _is_fixed(curves, term)]
        if covariates:
            every = model_columns(curves, [*first, *covariates])
            refuse_collinear(every, polynomial_basis(curves, 2), "the trend in time")
            width = every.of_terms([every.terms.index(term) for term in fixed]).sum()
            if width * CLUSTERS_PER_CURVE > curves.n_clusters:
                fixed = []
        crossed = [term for term in covariates if term in fixed or term.parts in asked]
        written = tuple(term for term in covariates if term.parts in asked)
        terms = group, covariates, (*first, *crossed), written
        return cls(curves, *terms, given, modelled, has_fixed_baseline)

    @classmethod
    def _of_crossover(cls, curves: Curves) -> Self:
        names, given = curves.variables, without_fixed_baseline(curves)
        group = Term(str(names.group), ((str(names.group), 1),))
        column = Covariate(given.group.astype(float), given.group_labels)
        by_subject = assemble_curves(
            given.subject_of_curve[given.curve],
            given.time,
            given.response,
            cluster=given.cluster,
            covariates={**given.covariates, group.label: column},
            exposure=given.exposure,
            censoring=given.censoring,
            like=given,
        )
        others = (term for term in given.terms if term.parts != group.parts)
        ungrouped = names.model_copy(update={"group": None})
        roles = cls.of(replace(by_subject, terms=(group, *others), variables=ungrouped))
        return replace(
            roles,
            group=roles.covariates[0],
            covariates=roles.covariates[1:],
            crossed=roles.asked,
            given=given,
            has_fixed_baseline=given is not curves,
            by_treatment=given,
        )

    def crossing(self, more: list[Term]) -> Self:
        """Return the roles in which these terms too get a trend of their own."""
        return replace(self, crossed=tuple(t for t in self.terms if t in (*self.crossed, *more)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.group, *self.covariates) if self.group else self.covariates

    @cached_property
    def confounders(self) -> list[Term]:
        return [] if self.by_treatment else confounding(self.modelled, self.covariates)

    @property
    def has_slopes(self) -> bool:
        """Whether enough curves are long enough to tell a random slope from noise."""
        return longer_than(self.modelled, 2) >= MIN_SUBJECTS

    @property
    def has_three_levels(self) -> bool:
        """Whether subjects have several curves and also lie in larger clusters."""
        return self.curves.n_clusters < self.curves.n_subjects < self.curves.n_curves

    @property
    def over_time(self) -> str:
        is_dropped = self.has_fixed_baseline and self.given is self.modelled
        after = " after the baseline" if is_dropped else ""
        return f"over {quoted(self.curves.variables.time)}{after}"

    def for_covariance(self) -> Curves:
        """The test gives each group a smooth mean by itself."""
        crossed = [term for term in self.crossed if term is not self.group]
        degree = min(HIGHEST_DEGREE, len(self.curves.grid) - 1)
        return replace(self.curves, terms=(*self.covariates, *self._by_time(crossed, degree)))

    def for_trend(self, degree: int) -> Curves:
        return self._ungrouped((*self.terms, *self._by_time(list(self.crossed), degree)))

    def for_groups(self) -> Curves:
        return replace(self.curves, terms=self.covariates)

    def for_covariates(self) -> Curves:
        return self._ungrouped(self.terms)

    def notices(self) -> Iterator[Notice]:
        time = self.curves.variables.time
        if timed := [term.label for term in self.curves.terms if time in term.columns]:
            yield Notice(
                code="time_in_terms",
                message=f"The checkup chooses the trend itself, so it took {quoted(time)} out of "
                f"{listed(timed, 4)}. What is left of such a term gets a trend of its own.",
            )

    def _by_time(self, terms: list[Term], degree: int) -> Iterator[Term]:
        time = self.curves.variables.time
        for power in range(1, degree + 1):
            for term in terms:
                parts = tuple(sorted([*term.parts, (time, power)]))
                yield Term(f"{term.label}:{_power_label(time, power)}", parts)

    def _ungrouped(self, terms: tuple[Term, ...]) -> Curves:
        """Return the same curves and clusters, for a test that takes the group as a term."""
        used = {name for term in terms for name in term.columns}
        return replace(
            self.curves,
            terms=terms,
            covariates={name: self.curves.covariates[name] for name in sorted(used)},
            group_of_curve=np.zeros_like(self.curves.group_of_curve),
            group_labels=(),
            variables=self.curves.variables.model_copy(update={"group": None}),
        )


def _with_terms_of(curves: Curves, text: str) -> Curves:
    """Return the curves as the formula reads them, with its fixed columns among the covariates."""
    formula = parse_formula(text)
    curves = with_cluster(with_response(curves, formula), formula)
    frame, names = Frame(curves), curves.variables
    uses: dict[str, set[str | None]] = {}
    for variable in formula.fixed.variables:
        uses.setdefault(frame.resolved(variable.column), set()).add(variable.function)
    terms, columns = list(curves.terms), dict(curves.covariates)
    for name, functions in uses.items():
        if name in (names.time, names.group):
            continue
        column = frame.column(name)
        if functions == {"factor"} and not column.levels:
            levels, codes = np.unique(column.values, return_inverse=True)
            columns[name] = Covariate(codes.astype(float), tuple(map(cell_text, levels.tolist())))
        if not any(name in term.columns for term in curves.terms):
            terms.append(Term(name, ((name, 1),)))
    return replace(curves, terms=tuple(terms), covariates=columns)


def _without(term: Term, column: str) -> Term:
    if column not in term.columns:
        return term
    parts = tuple(part for part in term.parts if part[0] != column)
    return Term(":".join(_power_label(*part) for part in parts), parts)


def _power_label(name: str, power: int) -> str:
    return name if power == 1 else f"{name}^{power}"


def _is_fixed(curves: Curves, term: Term) -> bool:
    """Return whether the term never changes along a curve."""
    columns = (curves.covariates[name].values for name in term.columns)
    return all(np.array_equal(values, values[curves.starts][curves.curve]) for values in columns)

"""The chosen model's effects, and the sentences that give each question its effect."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shared_core.base.schema import Notice
from shared_core.checkup.component_tests import Question
from shared_core.checkup.roles import Roles
from shared_core.data.curves import Variables
from shared_core.formula.default import is_dense, usual_times
from shared_core.inference.coefficient_curves import Kind, coefficient_curves
from shared_core.inference.contrasts import Contrast, Contrasts
from shared_core.inference.curve_effects import average_effects, term_contrasts
from shared_core.inference.effects import Effect, Naming, determined, with_holm
from shared_core.inference.fitted import FittedModel
from shared_core.inference.repair import Variance, repairs
from shared_core.inference.vcov import Sandwich
from shared_core.model.covariates import model_columns

# On dense curves, an effect's change is looked for among this many times.
COMPARED_TIMES = 25


@dataclass(frozen=True)
class Asked:
    """`is_trusted` and `has_failed` are said of the covariance. `crossed` columns have a trend.

    Clear `compares` for groups that no test could compare, such as ones that never meet.
    """

    alpha: float
    crossed: tuple[str, ...]
    is_trusted: bool
    compares: bool
    has_failed: bool = False


@dataclass(frozen=True)
class ModelEffects:
    """Each term's average effects and, for one with a trend of its own, those at a few times.

    `notices` are the fit's. `repair` says what the data called for, and `formula` is then the
    model that gave the effects, if that is another.
    """

    names: Variables
    effects: Sequence[Effect] = ()
    variance: Variance = "satterthwaite"
    notices: Sequence[Notice] = ()
    asked: Asked | None = None
    repair: str | None = None
    formula: str | None = None
    estimator: Kind | None = None

    @classmethod
    def of(cls, roles: Roles, model: FittedModel, asked: Asked) -> Self:
        """Take the first of `mixed-model`'s repairs that matters. The trend is settled already."""
        if model.is_gaussian and is_dense(roles.modelled) and not roles.by_treatment:
            return cls._of_profiles(roles, model, asked)
        own = cls._under(roles, model, model.contrasts, asked)
        for repair in repairs(model, covariance_failed=asked.has_failed, trend_failed=False):
            is_other = repair.model is not model
            if is_other and roles.by_treatment:
                continue
            found = cls._under(roles, repair.model, repair.contrasts, asked)
            if repair.matters(own.effects, found.effects):
                formula = repair.model.design.formula.text if is_other else None
                if found.variance == "sandwich":
                    repair = replace(repair, contrasts=repair.model.sandwich or repair.contrasts)
                return replace(
                    found, variance=repair.variance, repair=repair.in_words, formula=formula
                )
        return own

    @classmethod
    def _of_profiles(cls, roles: Roles, model: FittedModel, asked: Asked) -> Self:
        """A formula's small basis would move the effects on dense curves, so it gives none."""
        curves, names = roles.curves, roles.curves.variables
        columns = model_columns(curves, roles.terms)
        estimator, effects = coefficient_curves(curves, columns), []

        def estimated(found: Iterable[Contrast], change: bool = False) -> list[Effect]:
            return determined(average_effects(estimator, [*found], asked.alpha, change=change))

        for index, term in enumerate(roles.terms):
            if term is roles.group and not asked.compares:
                continue
            own = [*term_contrasts(columns, index, all_pairs=term is roles.group)]
            effects += estimated(own)
            if set(term.columns) <= set(asked.crossed):
                count = max(
                    2, min(COMPARED_TIMES, len(curves.grid), 4 * COMPARED_TIMES // len(own))
                )
                times = curves.grid[np.linspace(0, len(curves.grid) - 1, count).astype(np.intp)]
                at = ((w, replace(n, time=t)) for t in times for w, n in own)
                effects += _telling(estimated(at))
        if not roles.group:
            effects += estimated([(np.append(1, columns.at({})), Naming(names.time))], True)
        return cls(names, effects, "sandwich", [*model.notices()], asked, estimator=estimator.kind)

    @classmethod
    def _under(cls, roles: Roles, model: FittedModel, contrasts: Contrasts, asked: Asked) -> Self:
        curves, alpha = model.design.curves, asked.alpha
        if model.is_gaussian and (not asked.is_trusted or _defies_any_model(roles, model)):
            contrasts = model.sandwich or contrasts
        rows, sandwich = contrasts.rows, isinstance(contrasts.vcov, Sandwich)

        def estimated(found: Iterable[Contrast]) -> list[Effect]:
            return determined(contrasts.effects(found, alpha))

        times = usual_times(curves) if len(curves.grid) > 1 else []
        effects = []
        if asked.compares:
            effects += estimated(rows.pairs(None))
            if times and curves.variables.group in asked.crossed:
                effects += _telling(estimated(replace(rows, well_seen=True).pairs(times)))
        effects += estimated(rows.covariates())
        for name in asked.crossed:
            if name != curves.variables.group:
                effects += _telling(estimated(c for t in times for c in rows.slopes(name, t)))
        if times and not roles.group:
            effects += estimated(rows.change(times[0], times[-1]))
        variance: Variance = "sandwich" if sandwich else "satterthwaite"
        return cls(curves.variables, effects, variance, [*model.notices()], asked)

    @property
    def change_in_words(self) -> str:
        """Say how far the mean moves, where there are no groups to compare."""
        changes = [each for each in self.effects if each.since is not None]
        return " ".join(f"{each.in_words(self.names)}." for each in changes)

    def averages(self, question: Question) -> list[Effect]:
        return [each for each in self._of(question) if each.time is None]

    def in_words(self, question: Question, step: int) -> str:
        """Give the clearest average or, for a change, the two times that lie furthest apart."""
        if not step:
            averages = sorted(self.averages(question), key=lambda each: each.p_value)
            return " ".join(f"{each.in_words(self.names)}." for each in averages[:1])
        ends = _extremes([each for each in self._of(question) if each.time is not None])
        return " ".join(f"{each.in_words(self.names)}." for each in ends)

    def _of(self, question: Question) -> list[Effect]:
        label = question.term.label if question.term else None
        return [each for each in self.effects if each.term == label]


def _telling(effects: Sequence[Effect]) -> list[Effect]:
    """Keep the last time's effects, and then those of the two times that show a change best."""
    times = dict.fromkeys(each.time for each in (*effects[-1:], *_extremes(effects)))
    return [e for time in times for e in with_holm([e for e in effects if e.time == time])]


def _extremes(effects: Sequence[Effect]) -> list[Effect]:
    """Return the lowest and the highest of the comparison that moves most, in the order of time."""
    courses: dict[tuple[str | None, str | None], list[Effect]] = {}
    for each in sorted(effects, key=lambda each: each.linear):
        courses.setdefault((each.group, each.reference), []).append(each)
    if not courses:
        return []
    widest = max(courses.values(), key=lambda course: course[-1].linear - course[0].linear)
    return sorted(widest[:1] + widest[1:][-1:], key=lambda each: each.time or 0.0)


def _defies_any_model(roles: Roles, model: FittedModel) -> bool:
    """Whether the data has a trait that the checkup's covariances do not describe.

    One is a subject's own response to a treatment, which shows if a crossover measures it again.
    """
    is_repeated = roles.by_treatment is not None and roles.by_treatment.sizes.max() > 1
    look = model.diagnostics
    is_uneven = not model.design.strata and look.spread_differs_by_terms()
    return roles.has_three_levels or is_repeated or len(look.outliers()[0]) > 0 or is_uneven

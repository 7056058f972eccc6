"""The chosen model's effects, and the sentences that give each question its effect."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from shared_core.base.schema import Notice
from shared_core.checkup.component_tests import Question
from shared_core.checkup.roles import Roles
from shared_core.data.curves import Variables
from shared_core.formula.default import usual_times
from shared_core.inference.contrasts import Contrast, Contrasts
from shared_core.inference.effects import Effect, determined, with_holm
from shared_core.inference.fitted import FittedModel
from shared_core.inference.repair import OBSERVED, Variance, repairs
from shared_core.inference.vcov import Sandwich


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

    @classmethod
    def of(cls, roles: Roles, model: FittedModel, asked: Asked) -> Self:
        """Take the first of `mixed-model`'s repairs that matters. The trend is settled already."""
        own = cls._under(roles, model, model.contrasts, asked)
        for repair in repairs(model, covariance_failed=asked.has_failed, trend_failed=False):
            is_other = repair.model is not model
            if is_other and roles.by_treatment:
                continue
            found = cls._under(roles, repair.model, repair.contrasts, asked)
            if repair.matters(own.effects, found.effects):
                formula = repair.model.design.formula.text if is_other else None
                variance = found.variance if found.variance == "sandwich" else repair.variance
                if variance != repair.variance:
                    repair = replace(repair, changes=[c for c in repair.changes if c != OBSERVED])
                return replace(found, variance=variance, repair=repair.in_words, formula=formula)
        return own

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

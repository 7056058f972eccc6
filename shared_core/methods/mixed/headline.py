"""The answer of `mixed-model`: the model's own, unless that would mislead."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from shared_core.inference.contrasts import Contrasts
from shared_core.inference.dunnett import dunnett
from shared_core.inference.effects import AnyEffect, Effect
from shared_core.inference.multiplicity import holm
from shared_core.inference.repair import Repair
from shared_core.methods.mixed.plan import AnalysisPlan


class Tested(NamedTuple):
    statistic: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Headline:
    """`change` is the mean's own, and is given where no groups are compared."""

    contrasts: Contrasts
    test: Tested | None
    pairs: list[AnyEffect]
    change: list[AnyEffect]
    covariates: list[AnyEffect]
    repair: Repair | None = None

    @classmethod
    def of(cls, plan: AnalysisPlan, contrasts: Contrasts, alpha: float) -> Self:
        """`alpha` is the intervals'."""
        contrasts, at, times = plan.for_headline(contrasts), plan.request.at, plan.request.times
        test, pairs = _compared(plan, contrasts, alpha)
        change = contrasts.rows.change(times[0], times[-1] if at is None else at)
        return cls(
            contrasts,
            test,
            plan.adjusted(pairs),
            [] if test else contrasts.effects(change, alpha),
            plan.adjusted(contrasts.effects(contrasts.rows.covariates(), alpha)),
        )

    def repaired(self, plan: AnalysisPlan, repairs: Iterable[Repair], alpha: float) -> Self:
        """Return the answer of the first repair that matters, and otherwise this one."""
        for repair in repairs:
            other = self.of(plan, repair.contrasts, alpha)
            if (other.test or not self.test) and repair.matters(self._watched, other._watched):
                return replace(other, repair=repair)
        return self

    @property
    def effects(self) -> list[AnyEffect]:
        return [*self.pairs, *self.change, *self.covariates]

    @property
    def _watched(self) -> list[AnyEffect]:
        """Among a factor's many levels, some effect would always move by chance."""
        counts = Counter(each.term for each in self.covariates)
        return [*self.pairs, *self.change, *(e for e in self.covariates if counts[e.term] == 1)]


def _compared(
    plan: AnalysisPlan, contrasts: Contrasts, alpha: float
) -> tuple[Tested | None, list[AnyEffect]]:
    """Return the test of the groups, and their pairs with the p-values of the plan's hypothesis.

    A test with a side or a margin rejects if that of any group does, allowing for their number.
    """
    at, hypothesis = plan.request.at, plan.hypothesis
    rows = list(contrasts.rows.pairs(None if at is None else [at]))
    pairs, wald = contrasts.effects(rows, alpha), contrasts.groups_test(at)
    test = Tested(wald.statistic, wald.p_value) if wald else None
    known = [k for k, each in enumerate(pairs) if isinstance(each, Effect)]
    if not known or not contrasts.rows.to_reference:
        return test, pairs
    weights = contrasts.rows.design.fixed.weights(np.array([rows[k][0] for k in known]))
    estimates = contrasts.vcov.estimates(weights)
    statistics, p_values = hypothesis.statistics(estimates), hypothesis.p_values(estimates).tolist()
    adjusted = holm(p_values)
    if plan.options.adjust == "dunnett":
        covariance = contrasts.vcov.covariance(weights)
        adjusted = dunnett(statistics, estimates.df, covariance, hypothesis.sides).tolist()
    for k, p_value, p_adjusted in zip(known, p_values, adjusted, strict=True):
        stated = hypothesis.in_words(str(pairs[k].group), str(pairs[k].reference))
        fields = {"p_value": p_value, "p_adjusted": p_adjusted}
        pairs[k] = pairs[k].model_copy(
            update=fields | {"null_hypothesis": None if hypothesis.is_usual else stated}
        )
    if not hypothesis.is_usual:
        test = Tested(float(statistics[np.argmin(p_values)]), min(adjusted))
    return test, pairs

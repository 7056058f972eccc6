"""The answer of `mixed-model`: the model's own, unless that would mislead."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from shared_core.inference.contrasts import Contrasts
from shared_core.inference.effects import AnyEffect
from shared_core.inference.repair import Repair
from shared_core.inference.vcov import WaldTest
from shared_core.methods.mixed.request import ModelRequest


@dataclass(frozen=True, eq=False)
class Headline:
    """`change` is the mean's own, and is given where no groups are compared."""

    test: WaldTest | None
    pairs: list[AnyEffect]
    change: list[AnyEffect]
    covariates: list[AnyEffect]
    repair: Repair | None = None

    @classmethod
    def of(cls, request: ModelRequest, contrasts: Contrasts, alpha: float) -> Self:
        rows, at = request.headline_rows(contrasts.rows.design), request.at
        contrasts = replace(contrasts, rows=rows)
        test, last = contrasts.groups_test(at), request.times[-1] if at is None else at
        return cls(
            test,
            contrasts.pairs(None if at is None else [at], alpha),
            [] if test else contrasts.effects(rows.change(request.times[0], last), alpha),
            contrasts.effects(rows.covariates(), alpha),
        )

    def repaired(self, request: ModelRequest, repairs: Iterable[Repair], alpha: float) -> Self:
        """Return the answer of the first repair that matters, and otherwise this one."""
        for repair in repairs:
            other = self.of(request, repair.contrasts, alpha)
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

"""Which questions a checkup asks, in what order, and with how many resamples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from shared_core.checkup.component_tests import Question
from shared_core.checkup.examination import Examination
from shared_core.checkup.formulas import Formulas, Known, Mean
from shared_core.checkup.roles import Roles
from shared_core.checkup.schema import CheckupOptions
from shared_core.checkup.selection import Selection, crossed_terms
from shared_core.checkup.shape_questions import POLYNOMIALS, formula_questions, shape_questions
from shared_core.checkup.term_questions import term_questions
from shared_core.data.curves import Curves
from shared_core.formula.default import shares_visits
from shared_core.framework.method import Context, Progress
from shared_core.framework.runner import no_progress

# With this many resamples beyond the strictest threshold, the least p-value is no close call.
RESAMPLES_IN_TAIL = 6
MAX_ADDED_RESAMPLES = 19_999
MAX_SHAPE_STEPS = len(POLYNOMIALS) + 1


def resamples_for(roles: Roles, asked: int, alpha: float) -> int:
    """Return enough resamples for two tests that split one question's share."""
    needed = RESAMPLES_IN_TAIL * 2 * (2 + len(roles.terms)) / alpha
    return max(asked, math.ceil(min(needed - 1, MAX_ADDED_RESAMPLES)))


class Plan:
    """One checkup's questions. The last two are the trend's and the covariance's."""

    def __init__(self, curves: Curves, options: CheckupOptions, alpha: float, seed: int) -> None:
        self.options, self._layout = options, Roles.of(curves, options.formula)
        self.n_resamples = resamples_for(self._layout, options.n_resamples, alpha)
        self._terms = term_questions(self._layout, self.n_resamples)
        most_steps = sum(each.n_steps for each in self._terms) + MAX_SHAPE_STEPS
        self.examination = Examination(Context(alpha, seed, no_progress), most_steps)
        self.fits = Known()

    def examine(self, progress: Progress = no_progress) -> Examination:
        """Ask every question, which settles the alarms."""
        self.examination.context = replace(self.examination.context, progress=progress)
        for ask in self.first_tests:
            ask()
        return self.examination.run([*self._terms, *self._shapes])

    @cached_property
    def formulas(self) -> Formulas:
        """An effect that changes over time must not be blamed on the trend or on the covariance."""
        constant = [
            each
            for each in self._terms
            if each.term not in self._layout.crossed and each.n_steps > 1
        ]
        changing = [q.term for q in constant if q.term and self.examination.falls_alone(q)]
        return Formulas(self._layout.crossing(changing), self.fits)

    @property
    def first_tests(self) -> list[Callable[[], object]]:
        """Those that can run whatever the others find, apart unless they share a fit.

        The shapes' tests need the covariates' answers. After those the longest come first, so that
        workers end together. The check of a formula is last: its model stays for the choice.
        """
        ask, follow = self.examination.ask, self.examination.falls_alone
        groups = [each for each in self._terms if each.is_always_asked]
        return [
            *(partial(follow, each) for each in self._terms if each not in groups),
            lambda: follow(self._shapes[0]),
            lambda: ask(self._shapes[1], 0, only=0),
            *(partial(ask, each, step) for each in groups for step in range(each.n_steps)),
            lambda: ask(self._shapes[1], 0, only=1),
        ]

    @property
    def n_group_tests(self) -> int:
        return sum(each.n_steps for each in self._terms if each.is_always_asked)

    def likely_mean(self) -> Mean:
        """Return the one that the choice will take, by the tests known here. It may try splines."""
        changing = [each.term for each in self._terms if self._seems_to_fall(each, 1)]
        crossed = crossed_terms(self.formulas, changing)
        for step, trend in enumerate(POLYNOMIALS[: self._shapes[0].n_steps]):
            if not self._seems_to_fall(self._shapes[0], step):
                return Mean(trend, crossed)
        if shares_visits(self.formulas.roles.modelled):
            return Mean("visits", crossed)
        selection = Selection(self.formulas, [], self.n_resamples, self.examination.context)
        return selection.spline(crossed)[0]

    @property
    def covariance_stands(self) -> bool:
        """Whether nothing that is known here speaks against the usual covariance."""
        p_values = self.examination.known_p_values(self._shapes[1], 0)
        return min(p_values, default=1) > self.examination.context.alpha

    def _seems_to_fall(self, question: Question, step: int) -> bool:
        """Some other question is usually open, and takes half of alpha."""
        p_values = self.examination.known_p_values(question, step)
        return (
            bool(p_values) and 2 * len(p_values) * min(p_values) <= self.examination.context.alpha
        )

    @cached_property
    def _shapes(self) -> list[Question]:
        if self.options.formula:
            return formula_questions(self.formulas, self.options.formula, self.n_resamples)
        return shape_questions(self.formulas, self.n_resamples)

"""Run a checkup's tests, each at most once, keeping each one's failure to itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

from shared_core.base.errors import DataError
from shared_core.base.plots import Figure
from shared_core.base.schema import Notice
from shared_core.checkup.component_tests import Answer, ComponentTest, Place, Question
from shared_core.framework.method import Context
from shared_core.framework.runner import LARGEST_SEED, generator
from shared_core.inference.multiplicity import Adjusted, adjust
from shared_core.methods.mixed.findings import CheckupFinding, CheckupSkip

FAILED = "test_failed"
TICKS_PER_TEST = 100
MAX_PROBES = 2
# The first two judge a test's own p-value against alpha, where the checkup judges the adjusted
# one. The others are about the data, so the checkup gets them like any test.
LEFT_OUT = frozenset(
    {"borderline", "too_few_resamples", "outlying_values", "informative_dropout", "censored_visit"}
)
# Every test would repeat this one, which is about the design.
SHARED = "few_clusters"


@dataclass(frozen=True)
class QuestionOutcome:
    """What became of a question: each tested hypothesis's least adjusted p-value, and so on."""

    question: Question
    p_values: tuple[float, ...]
    rejections: int
    close_calls: tuple[bool, ...]
    tests: tuple[str, ...]
    """The tests that the first hypothesis got."""

    @property
    def passed(self) -> bool:
        """Whether the hypothesis after the rejected ones was tested, and so stood."""
        return self.rejections < len(self.p_values)


@dataclass
class Examination:
    """The state of one checkup. Call `run` once, then read the rest.

    `known` holds what each test gave, whether it ran here or in another process.
    """

    context: Context
    most_steps: int
    known: dict[Place, Answer | CheckupSkip] = field(default_factory=dict)
    _questions: list[Question] = field(default_factory=list)
    _adjusted: dict[tuple[Question, int], Adjusted] = field(default_factory=dict)
    _probes: dict[tuple[Question, int], list[ComponentTest]] = field(default_factory=dict)

    def ask(self, question: Question, step: int, only: int | None = None) -> None:
        """Run a hypothesis's tests, or `only` one of them, unless they are known."""
        wanted = range(len(self._unrun(question, step))) if only is None else [only]
        if all((question.key, step, index) in self.known for index in wanted):
            return
        for index, component in enumerate(question.component_tests(step)):
            if index in wanted and (place := (question.key, step, index)) not in self.known:
                self._report(0, 1)
                seed = int(generator(self.context.seed, *place).integers(LARGEST_SEED))
                try:
                    self.known[place] = component.run(
                        Context(self.context.alpha, seed, self._report)
                    )
                except Exception as error:
                    skip = skip_of(component.test, component.question, error)
                    self.known[place] = skip.model_copy(update={"topic": question.topic})

    def falls_alone(self, question: Question) -> bool:
        """Whether all its hypotheses fall with the whole of alpha. No share of it can do more."""
        for step in range(question.n_steps):
            p_values = self._p_values(question, step)
            if not p_values or len(p_values) * min(p_values) > self.context.alpha:
                return False
        return True

    def known_p_values(self, question: Question, step: int) -> list[float]:
        """Return those of the tests that have run so far."""
        found = (self.known.get((question.key, step, index)) for index in range(MAX_PROBES))
        return [each.p_value for each in found if isinstance(each, Answer)]

    def run(self, questions: list[Question]) -> Self:
        self._questions = questions
        found = adjust(
            [question.n_steps for question in questions],
            lambda index, step: self._p_values(questions[index], step),
            self.context.alpha,
        )
        self._adjusted = {(questions[k], step): found[k, step] for k, step in sorted(found)}
        for question in questions:
            if question.is_always_asked:
                self._ask_the_rest(question)
        places = sorted(self._adjusted, key=lambda place: (questions.index(place[0]), place[1]))
        self._adjusted = {place: self._adjusted[place] for place in places}
        return self

    @property
    def skipped(self) -> list[CheckupSkip]:
        """Leave out what was run only for `falls_alone`."""
        return [
            skip
            for question in self._questions
            for step in range(self._outcome(question).rejections + 1)
            for index in range(MAX_PROBES)
            if isinstance(skip := self.known.get((question.key, step, index)), CheckupSkip)
        ]

    def findings(
        self, size: Callable[[Question, int], str] = lambda *_: ""
    ) -> Iterator[CheckupFinding]:
        """`size` says how large the effect is that a rejected hypothesis denied."""
        for place, step in self._adjusted.items():
            for (component, answer), p_adjusted in zip(
                self._answers(*place), step.p_values, strict=True
            ):
                has_failed = p_adjusted <= self.context.alpha
                yield CheckupFinding(
                    test=component.test,
                    question=component.question,
                    p_value=answer.p_value,
                    p_adjusted=p_adjusted,
                    conclusion=f"{component.rejected}. {answer.where or size(*place)}".strip()
                    if has_failed
                    else f"{component.retained}.",
                    topic=place[0].topic,
                    status="failed" if has_failed else "passed",
                    borderline=self._is_close(answer, step),
                )

    def figures(self) -> list[Figure]:
        """Return each test's first figure on each topic, with its answer in the caption."""
        found: dict[tuple[str, str], Figure] = {}
        answers = (answer for place in self._adjusted for _, answer in self._answers(*place))
        for finding, answer in zip(self.findings(), answers, strict=True):
            key, figure = (finding.test, str(finding.topic)), answer.figure
            if figure and key not in found:
                caption = (
                    f"{figure.caption} From {finding.test}, which asked: {finding.question} "
                    f"{finding.conclusion}"
                )
                found[key] = figure.model_copy(update={"caption": caption})
        return list(found.values())

    def outcomes(self) -> list[QuestionOutcome]:
        return [*map(self._outcome, self._questions)]

    def _outcome(self, question: Question) -> QuestionOutcome:
        places = [place for place in self._adjusted if place[0] is question]
        p_values = tuple(min(self._adjusted[place].p_values) for place in places)
        return QuestionOutcome(
            question,
            p_values,
            sum(p_value <= self.context.alpha for p_value in p_values),
            tuple(map(self._is_borderline, places)),
            tuple(component.test for component, _ in self._answers(question, 0)),
        )

    def notices(self) -> Iterator[Notice]:
        yield from self._own_notices()
        if failed := dict.fromkeys(skip.test for skip in self.skipped if skip.code == FAILED):
            yield Notice(
                code=FAILED,
                message=f"A fault in curvecheck stopped {' and '.join(failed)}, so the checkup is "
                "incomplete. Its other findings stand.",
            )
        alpha = self.context.alpha
        if any(
            step.factor / (1 + answer.n_resamples) > alpha
            for place, step in self._adjusted.items()
            for _, answer in self._answers(*place)
        ):
            yield Notice(
                code="too_few_resamples",
                message=f"Some adjusted p-values cannot fall to alpha = {alpha:g} with these "
                "resamples, so their passes mean nothing. Raise n_resamples or alpha.",
            )
        elif close := {p[0].topic: 0 for p in self._adjusted if self._is_borderline(p)}:
            yield Notice(
                code="borderline",
                message="An adjusted p-value is within two Monte Carlo standard errors of alpha, "
                f"so another seed could change a finding on the {' or the '.join(close)}. Raise "
                "n_resamples.",
            )

    def _own_notices(self) -> Iterator[Notice]:
        """Tests repeat their warnings at each step, so keep each one's first."""
        found: dict[tuple[str, str], Notice] = {}
        for place in self._adjusted:
            for component, answer in self._answers(*place):
                for notice in answer.warnings:
                    if notice.code not in LEFT_OUT:
                        named = Notice(
                            code=notice.code, message=f"{component.test}: {notice.message}"
                        )
                        owner = "" if notice.code == SHARED else component.test
                        found.setdefault((owner, notice.code), named)
        yield from found.values()

    def _ask_the_rest(self, question: Question) -> None:
        """Test the hypotheses behind one that stood. It implies them, so they stand too."""
        for step in range(1, question.n_steps):
            before = self._adjusted.get((question, step - 1))
            if (question, step) in self._adjusted or before is None:
                continue
            if own := self._p_values(question, step):
                floor = min(before.p_values)
                p_values = tuple(min(1.0, max(floor, before.factor * p)) for p in own)
                self._adjusted[question, step] = Adjusted(p_values, before.factor)

    def _is_borderline(self, place: tuple[Question, int]) -> bool:
        """Whether the hypothesis's deciding test is a close call."""
        deciding = min((each for _, each in self._answers(*place)), key=lambda each: each.p_value)
        return self._is_close(deciding, self._adjusted[place])

    def _is_close(self, answer: Answer, step: Adjusted) -> bool:
        return answer.is_close_to(self.context.alpha / step.factor)

    def _p_values(self, question: Question, step: int) -> list[float]:
        self.ask(question, step)
        return [answer.p_value for _, answer in self._answers(question, step)]

    def _answers(self, question: Question, step: int) -> list[tuple[ComponentTest, Answer]]:
        return [
            (component, found)
            for index, component in enumerate(self._unrun(question, step))
            if isinstance(found := self.known[question.key, step, index], Answer)
        ]

    def _unrun(self, question: Question, step: int) -> list[ComponentTest]:
        """Return tests for their words alone. One that has run holds its fits, and is not kept."""
        if (question, step) not in self._probes:
            self._probes[question, step] = question.component_tests(step)
        return self._probes[question, step]

    def _report(self, done: int, total: int) -> None:
        """Count against the work if every hypothesis had the most tests."""
        ticks = TICKS_PER_TEST * len(self.known) + TICKS_PER_TEST * done // total
        self.context.progress(ticks, TICKS_PER_TEST * MAX_PROBES * self.most_steps)


def skip_of(test: str, question: str, error: Exception) -> CheckupSkip:
    """An unexpected exception's text may hold cells of the data, so only its type is told."""
    code, reason = FAILED, f"The test stopped on a fault in curvecheck ({type(error).__name__})."
    if isinstance(error, DataError):
        code, reason = error.code, error.message
    return CheckupSkip(test=test, question=question, code=code, reason=reason)

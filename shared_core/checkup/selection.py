"""From the outcomes of the questions to one trend and one covariance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

from shared_core.checkup.component_tests import Answer, by_check
from shared_core.checkup.examination import QuestionOutcome, skip_of
from shared_core.checkup.formulas import RANDOM_SPLINES, CovarianceShape, Formulas, Mean, Rank
from shared_core.checkup.schema import CheckupCandidate, RandomShape
from shared_core.checkup.shape_questions import POLYNOMIALS, covariance_check
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.formula.default import (
    MAX_COMPARED_VISITS,
    carries_unstructured,
    mean_spline_size,
    shares_visits,
)
from shared_core.framework.method import Context
from shared_core.methods.covariance.score_checks import longer_than
from shared_core.methods.mixed.checks import NAME as MIXED_MODEL
from shared_core.methods.mixed.checks import TOPICS
from shared_core.methods.mixed.findings import CheckupSkip
from shared_core.methods.mixed.trend_check import check_trend

Support = Literal["passed", "partly", "free", "failed", "untested"]
"""How far a shape is backed. A `free` one assumes nothing, and so needs no test."""

SPLINE_SIZES = (5, 9, 15)
# Each random curve with its number of coefficients.
CURVES: dict[RandomShape, int] = {"quadratic": 3, "cubic": 4, "smooth": RANDOM_SPLINES + 1}
SIMPLER = (CovarianceShape("intercept"), CovarianceShape("none"))
# A covariance is checked only if its log likelihood is this far above that of each that failed.
MIN_GAIN = 1.0
NEEDS_NO_TEST = "nothing_to_test"
FITS_ANY = "It fits any pattern over the visits."


@dataclass(frozen=True)
class Choice:
    mean: Mean
    mean_support: Support
    covariance: CovarianceShape
    covariance_support: Support
    candidates: list[CheckupCandidate]
    is_borderline: bool


@dataclass
class Selection:
    """`outcomes` are those of the terms, and then of the trend and of the covariance."""

    formulas: Formulas
    outcomes: Sequence[QuestionOutcome]
    n_resamples: int
    context: Context
    _rows: dict[Mean | CovarianceShape, CheckupCandidate] = field(default_factory=dict)

    def choice(self) -> Choice:
        mean, mean_support = self._mean()
        covariance, support = self._covariance(mean)
        rows = [
            row.model_copy(update={"chosen": shape in (mean, covariance)})
            for shape, row in self._rows.items()
        ]
        covariates = [each for each in self.outcomes if each.question.topic == "covariate"]
        close = [row.borderline for row in rows] + [any(c.close_calls) for c in covariates]
        return Choice(mean, mean_support, covariance, support, rows, any(close))

    def _mean(self) -> tuple[Mean, Support]:
        curves, outcome = self.formulas.roles.modelled, self.outcomes[-2]
        crossed = crossed_terms(self.formulas, changing_terms(self.outcomes))
        for step, p_value in enumerate(outcome.p_values):
            mean = Mean(POLYNOMIALS[step], crossed)
            self._record(mean, p_value, outcome.close_calls[step])
        # A crossover's periods are a nuisance, and a missed one would pass for a treatment.
        has_periods = bool(self.formulas.roles.by_treatment) and shares_visits(curves)
        if outcome.passed and len(curves.grid) > 2 and not has_periods:
            return mean, "passed"
        if has_periods or (outcome.rejections and shares_visits(curves)):
            mean = Mean("visits", crossed)
        elif outcome.rejections < len(POLYNOMIALS):
            mean = Mean(POLYNOMIALS[outcome.rejections], crossed)
        else:
            return self.spline(crossed)
        if mean.trend == "visits" or len(curves.grid) <= outcome.rejections + 2:
            self._leave(mean, FITS_ANY)
            return mean, "free"
        self._leave(mean, "Its tests could not take the data.")
        return mean, "untested"

    def spline(self, crossed: tuple[Term, ...]) -> tuple[Mean, Support]:
        """Try ever larger ones, as far as the times and the rows allow."""
        curves = self.formulas.roles.modelled
        most = max(min(len(curves.grid) // 2, math.isqrt(int(curves.events)) // 3), 4)
        failed = None
        sizes = sorted({min(size, most) for size in SPLINE_SIZES})
        # A sharp peak needs more than that, and the usual formula's spline follows it.
        richest = mean_spline_size(curves, least=sizes[-1] + 1)
        for size in [*sizes, *[richest] * (richest > sizes[-1])]:
            mean = Mean("smooth", crossed, size)
            text = self.formulas.text(mean, CovarianceShape("intercept"))
            support = self._test(mean, partial(self._checked_trend, text))
            if support == "untested" and (
                failed or _refusal(partial(self.formulas.unfitted, text))
            ):
                break
            if support != "failed":
                return mean, support
            failed = mean
        if not failed:
            return Mean("cubic", crossed), "failed"
        if shares_visits(curves, MAX_COMPARED_VISITS):
            self._leave(mean := Mean("visits", crossed), FITS_ANY)
            return mean, "free"
        return failed, "failed"

    def _checked_trend(self, text: str, context: Context) -> Answer:
        if text not in (known := self.formulas.known.trends):
            model = partial(self.formulas.unfitted, text)
            known[text] = by_check(check_trend, model, self.n_resamples)(context)
        return known[text]

    def _covariance(self, mean: Mean) -> tuple[CovarianceShape, Support]:
        """Return the candidate of least AIC that stands or, if none does, that of least AIC."""
        outcome, usual = self.outcomes[-1], self.formulas.usual_covariance
        if self.formulas.roles.curves.variables.link:
            return CovarianceShape("none"), "free"
        fits, unfitted = self._fits(mean, outcome)
        supports: dict[CovarianceShape, Support] = {}
        chosen = None
        for shape in sorted(fits, key=lambda shape: fits[shape].aic):
            failed = [fits[each].log_likelihood for each in supports if supports[each] == "failed"]
            gain = fits[shape].log_likelihood - max(failed, default=-math.inf)
            supports[shape] = "untested"
            if shape == usual and outcome.p_values:
                support = self._record(shape, outcome.p_values[0], outcome.close_calls[0])
                is_partial = outcome.passed and MIXED_MODEL not in outcome.tests
                supports[shape] = "partly" if is_partial else support
            elif chosen:
                self._leave(shape, "One with a lower AIC stood.")
            elif shape.errors != "unstructured" and gain < MIN_GAIN:
                self._leave(shape, "One that fits as well or better failed.")
            else:
                model = partial(self.formulas.fit, self.formulas.text(mean, shape))
                run = covariance_check(self.formulas, model, self.n_resamples)
                supports[shape] = self._test(shape, run)
            self._rows[shape] = self._rows[shape].model_copy(update={"aic": fits[shape].aic})
            if not chosen and supports[shape] not in ("failed", "untested"):
                chosen = shape if self._converges(mean, shape) else None
        for shape, reason in unfitted.items():
            self._leave(shape, reason)
        chosen = chosen or next((each for each in supports if self._converges(mean, each)), usual)
        return chosen, supports.get(chosen, "untested")

    def _converges(self, mean: Mean, shape: CovarianceShape) -> bool:
        text = self.formulas.text(mean, shape)
        if text in self.formulas.known.effects:
            return True
        if skip := _refusal(partial(self.formulas.converged, text)):
            self._leave(shape, skip.reason)
        return not skip

    def _fits(
        self, mean: Mean, outcome: QuestionOutcome
    ) -> tuple[dict[CovarianceShape, Rank], dict[CovarianceShape, str]]:
        """Return the ladders' fits, and why the others failed."""
        ladders = covariance_ladders(
            self.formulas, simpler=not outcome.rejections, richer=not outcome.passed
        )
        fits: dict[CovarianceShape, Rank] = {}
        unfitted = {}
        for count, ladder in enumerate(ladders):
            self.context.progress(count, len(ladders))
            for shape, found in climb(self.formulas, mean, ladder):
                self.context.progress(count, len(ladders))
                if isinstance(found, Rank):
                    fits[shape] = found
                else:
                    unfitted[shape] = found.reason
        return fits, unfitted

    def _test(self, shape: Mean | CovarianceShape, run: Callable[[Context], Answer]) -> Support:
        """Allow for a model's two checks, so that one which stands here does in `mixed-model`."""
        try:
            answer = run(replace(self.context, progress=lambda *_: self.context.progress(0, 1)))
        except Exception as error:
            skip = skip_of(MIXED_MODEL, "", error)
            self._leave(shape, skip.reason)
            return "free" if skip.code == NEEDS_NO_TEST else "untested"
        is_close = answer.is_close_to(self.context.alpha / len(TOPICS))
        return self._record(shape, min(len(TOPICS) * answer.p_value, 1.0), is_close)

    def _record(self, shape: Mean | CovarianceShape, p_value: float, is_close: bool) -> Support:
        status: Support = "failed" if p_value <= self.context.alpha else "passed"
        self._row(shape, status=status, p_value=p_value, borderline=is_close)
        return status

    def _leave(self, shape: Mean | CovarianceShape, note: str) -> None:
        self._row(shape, status="not_tested", note=note)

    def _row(self, shape: Mean | CovarianceShape, **fields: Any) -> None:
        topic = "trend" if isinstance(shape, Mean) else "covariance"
        self._rows[shape] = CheckupCandidate.model_validate(
            {"topic": topic, "name": shape.name, **fields}
        )


def changing_terms(outcomes: Sequence[QuestionOutcome]) -> list[Term | None]:
    return [each.question.term for each in outcomes if each.rejections > 1]


def crossed_terms(formulas: Formulas, changing: Sequence[Term | None]) -> tuple[Term, ...]:
    """The groups and their confounders keep their own trends, so no test's miss can bias them."""
    roles = formulas.roles
    parting = [] if roles.by_treatment else [roles.group]
    return tuple(
        t for t in roles.terms if t in (*parting, *roles.confounders, *roles.asked, *changing)
    )


def covariance_ladders(
    formulas: Formulas, *, simpler: bool, richer: bool
) -> list[list[CovarianceShape]]:
    """Return the candidates, the usual one first. Each ladder's grow ever richer."""
    ladders = [[formulas.usual_covariance]]
    ladders += [[shape] for shape in SIMPLER] if simpler else []
    return [*ladders, *(_richer(formulas.roles.modelled) if richer else ())]


def climb(
    formulas: Formulas, mean: Mean, ladder: Sequence[CovarianceShape]
) -> Iterator[tuple[CovarianceShape, Rank | CheckupSkip]]:
    """Go on while the AIC falls, and until a fit fails."""
    least = math.inf
    for shape in ladder:
        rank = partial(formulas.rank, formulas.text(mean, shape))
        if skip := _refusal(rank):
            yield shape, skip
            return
        yield shape, rank()
        if rank().aic > least:
            return
        least = rank().aic


def _richer(curves: Curves) -> Iterator[list[CovarianceShape]]:
    """A random curve needs more subjects, each with more times, than it has coefficients."""
    is_free = carries_unstructured(curves)
    shapes = [shape for shape, size in CURVES.items() if longer_than(curves, size) > size]
    shapes = [shape for shape in shapes if shape != "smooth" or not is_free]
    yield [*map(CovarianceShape, shapes)]
    if len(curves.grid) > 2 and not len(curves.repeats_a_time):
        beside: list[RandomShape] = ["intercept", "linear"] if shapes else ["intercept"]
        beside += [] if is_free else shapes[-1:]
        yield [CovarianceShape(shape, "serial") for shape in beside]
    if is_free:
        yield [CovarianceShape("none", "unstructured")]


def _refusal(fit: Callable[[], object]) -> CheckupSkip | None:
    try:
        fit()
    except Exception as error:
        return skip_of(MIXED_MODEL, "", error)
    return None

"""One test of one hypothesis, as a checkup runs it, and the questions that such tests make up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from shared_core.base.plots import Figure
from shared_core.base.schema import Notice, Output
from shared_core.data.checks import check_curves
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.framework.method import AnyMethod, Context, Progress, Resampling
from shared_core.framework.results import Finding, Result
from shared_core.framework.runner import Analysis, FirstLook, generator, run_blocks
from shared_core.inference.fitted import FittedModel
from shared_core.inference.p_values import monte_carlo_se
from shared_core.methods.mixed.checked import Check
from shared_core.methods.mixed.findings import Topic
from shared_core.methods.trend.schema import SizerDetails

# In Monte Carlo standard errors.
CLOSE_CALL = 2.0
# A test whose resamples are costly stops after about these few if its p-value is this many alphas.
FIRST_LOOK, PLAIN_PASS = 199, 4

Place: TypeAlias = tuple[int, int, int]
"""A test's question's key, its hypothesis's step, and its index among that one's tests."""


class Answer(Output):
    """What is kept of one test's result. `where` is a sentence that locates a departure."""

    p_value: float
    p_value_se: float
    n_resamples: int
    where: str
    figure: Figure | None
    warnings: list[Notice] = []

    def is_close_to(self, threshold: float) -> bool:
        """Whether another seed could put the p-value on the threshold's other side."""
        # The error is taken at the threshold, since a p-value that came out small understates it.
        error = monte_carlo_se(threshold, self.n_resamples)
        return bool(self.p_value_se) and abs(self.p_value - threshold) < CLOSE_CALL * error


@dataclass(frozen=True)
class ComponentTest:
    """`run` may raise `DataError`. The two answers in words have no full stop."""

    test: str
    question: str
    run: Callable[[Context], Answer]
    rejected: str = ""
    retained: str = "There is no clear evidence against it"


@dataclass(frozen=True, eq=False)
class Question:
    """A sequence of ever weaker hypotheses. `component_tests(step)` returns those of one.

    `key` gives the question its own random draws. One that `is_always_asked` goes on past a pass.
    """

    topic: Topic
    key: int
    n_steps: int
    component_tests: Callable[[int], list[ComponentTest]]
    term: Term | None = None
    is_always_asked: bool = False


class NoDetails(Output):
    pass


def by_method(
    method: AnyMethod, curves: Callable[[], Curves], *, may_stop: bool = False, **settings: Any
) -> Callable[[Context], Answer]:
    """Return the run of a test of the catalogue. If it `may_stop`, a plain pass ends it early."""

    def run(context: Context) -> Answer:
        check_curves(own := curves(), method.needs)
        options = method.check(own, method.options(**settings))
        # Only the whole checkup's digest is shown, so these rows need none.
        analysis = Analysis(method, own, options, context.alpha, context.seed, data_sha256="-")
        plain = PLAIN_PASS * max(context.alpha, 0.05)
        look = FirstLook[Result[Any]](FIRST_LOOK, lambda result: (result.p_value or 0) > plain)
        result = run_blocks(analysis, context.progress, look if may_stop else None)
        assert result.p_value is not None
        details, where = result.details, ""
        if isinstance(details, SizerDetails):
            where = next((each.description for each in details.features if each.firm), "")
        is_drawn = not isinstance(details, NoDetails)
        return Answer(
            p_value=result.p_value,
            p_value_se=result.p_value_se or 0.0,
            n_resamples=options.n_resamples,
            where=where,
            figure=method.present(result, options).figures[0] if is_drawn else None,
            warnings=result.warnings,
        )

    return run


def by_check(
    check: Callable[[FittedModel, int, np.random.Generator, Progress], Check],
    model: Callable[[], FittedModel],
    n_resamples: int,
) -> Callable[[Context], Answer]:
    """Return the run of one of `mixed-model`'s checks."""

    def run(context: Context) -> Answer:
        found = check(model(), n_resamples, generator(context.seed), context.progress)
        return Answer(
            p_value=found.p_value,
            p_value_se=found.p_value_se,
            n_resamples=n_resamples,
            # The check ends with a guess at a better model, where the checkup fits one.
            where=found.where.rpartition(" Try ")[0],
            figure=found.figure,
        )

    return run


def with_steps(method: AnyMethod, **steps: Callable[..., Any]) -> AnyMethod:
    """Return the test with another `prepare`, `resample` or `finish`."""
    assert isinstance(method.compute, Resampling)
    return replace(method, compute=replace(method.compute, **steps))


def p_value_only(method: AnyMethod, read: Callable[..., tuple[float, float]]) -> AnyMethod:
    """Return the test without its estimates. `read(prepared, draws)` gives p and its error."""

    def finish(prepared: Any, draws: Any, _: float) -> Finding[NoDetails]:
        p_value, error = read(prepared, draws)
        return Finding(
            statistic=None, p_value=p_value, p_value_se=error, conclusion="", details=NoDetails()
        )

    return replace(with_steps(method, finish=finish), details=NoDetails)

"""One test of one hypothesis, as a checkup runs it, and the questions that such tests make up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from shared_core.data.checks import check_curves
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.inference.p_values import monte_carlo_se
from shared_core.method import AnyMethod, Context, Progress, Resampling
from shared_core.mixed.checked import Check
from shared_core.mixed.findings import Topic
from shared_core.mixed.fitted import FittedModel
from shared_core.plots import Figure
from shared_core.results import Finding
from shared_core.runner import Analysis, generator, run_blocks
from shared_core.schema import Notice, Output
from shared_core.trend.schema import SizerDetails

# In Monte Carlo standard errors.
CLOSE_CALL = 2.0
# A test whose resamples are costly stops after these few if its p-value is this many alphas.
FIRST_LOOK, PLAIN_PASS = 199, 4

Place: TypeAlias = tuple[int, int, int]
"""A test's question's key, its hypothesis's step, and its index among that one's tests."""


@dataclass(frozen=True)
class Answer:
    """What is kept of one test's result. `where` is a sentence that locates a departure.

    `figure` must hold on to no fit, since a large table has room for only one at a time.
    """

    p_value: float
    p_value_se: float
    n_resamples: int
    where: str = ""
    figure: Callable[[], Figure] | None = None
    warnings: Sequence[Notice] = ()

    def is_close_to(self, threshold: float) -> bool:
        """Whether another seed could put the p-value on the threshold's other side."""
        # The error is taken at the threshold, since a p-value that came out small understates it.
        error = monte_carlo_se(threshold, self.n_resamples)
        return bool(self.p_value_se) and abs(self.p_value - threshold) < CLOSE_CALL * error


@dataclass(frozen=True)
class Probe:
    """`run` may raise `DataError`. The two answers in words have no full stop."""

    test: str
    question: str
    run: Callable[[Context], Answer]
    rejected: str = ""
    retained: str = "There is no clear evidence against it"


@dataclass(frozen=True, eq=False)
class Question:
    """A sequence of ever weaker hypotheses. `probes(step)` returns the tests of one, if any.

    `key` gives the question its own random draws. One that `is_always_asked` goes on past a pass.
    """

    topic: Topic
    key: int
    n_steps: int
    probes: Callable[[int], list[Probe]]
    term: Term | None = None
    is_always_asked: bool = False


class NoDetails(Output):
    pass


def by_method(
    method: AnyMethod, curves: Callable[[], Curves], *, may_stop: bool = False, **settings: Any
) -> Callable[[Context], Answer]:
    """Return the run of a test of the catalogue. If it `may_stop`, a plain pass ends it early."""
    assert isinstance(method.compute, Resampling)
    prepare = method.compute.prepare

    def run(context: Context) -> Answer:
        check_curves(own := curves(), method.needs)
        options = method.check(own, method.options(**settings))
        prepared = cache(lambda: prepare(own, options))
        once, counts = with_steps(method, prepare=lambda *_: prepared()), [options.n_resamples]
        if may_stop and options.n_resamples > 2 * FIRST_LOOK:
            counts.insert(0, FIRST_LOOK)
        for count in counts:
            asked = options.model_copy(update={"n_resamples": count})
            # Only the whole checkup's digest is shown, so these rows need none.
            analysis = Analysis(once, own, asked, context.alpha, context.seed, data_sha256="-")
            result = run_blocks(analysis, lambda done, _: context.progress(done, counts[-1]))
            if (result.p_value or 0) > PLAIN_PASS * max(context.alpha, 0.05):
                break
        assert result.p_value is not None
        details, where = result.details, ""
        if isinstance(details, SizerDetails):
            where = next((each.description for each in details.features if each.firm), "")
        is_drawn, present = not isinstance(details, NoDetails), method.present
        return Answer(
            result.p_value,
            result.p_value_se or 0.0,
            options.n_resamples,
            where,
            (lambda: present(result, options).figures[0]) if is_drawn else None,
            result.warnings,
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
        # The check ends with a guess at a better model, where the checkup fits one.
        where = found.where.rpartition(" Try ")[0]
        return Answer(found.p_value, found.p_value_se, n_resamples, where, lambda: found.figure)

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

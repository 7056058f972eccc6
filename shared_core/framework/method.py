"""What a test must supply to enter the catalogue."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Generic, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from pydantic import Field

from shared_core.base.arrays import Matrix
from shared_core.base.plots import Presentation
from shared_core.base.schema import Input
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.framework.results import DetailsT, Finding, Result

OptionsT = TypeVar("OptionsT", bound=Input)
PreparedT = TypeVar("PreparedT")

Calibration = Annotated[
    Literal["robust", "published"],
    Field(
        description="`robust` keeps its level on untidy data. `published` keeps the paper's "
        "statistic and assumptions, with departures that the manual lists for each method."
    ),
]
Deference = Annotated[
    Literal["robust", "published"],
    Field(
        description="Under `robust`, a test that assumes less gives the verdict where the data "
        "contradicts this one. `published` always gives the paper's."
    ),
]
OwnPValue = Annotated[
    float | None,
    Field(description="This test's own p-value, if the result's is `answered_by` another."),
]
Resamples = Annotated[int, Field(ge=19, description="How many resamples calibrate the test.")]

Progress: TypeAlias = Callable[[int, int], None]
"""Told the work done and the total. It stops the run by raising."""
TICKS = 1000
# Censored rows take more rounds, and their curves share no factorisation.
CENSORED_COST = 4


@dataclass(frozen=True)
class Context:
    """What a computation may know of its run."""

    alpha: float
    seed: int
    progress: Progress


def extra_terms(options: Input) -> Sequence[str]:
    """Return the terms that options name, through their property `extra_terms` if they have one."""
    return getattr(options, "extra_terms", ())


def _n_resamples(options: Any) -> int:
    return int(options.n_resamples)


def _rows_block_size(curves: Curves) -> int:
    """Keep an array of rows by resamples near 2 MB where possible, and under 32 MB."""
    return max(2, min(250, max(2**18 // curves.n_rows, min(32, 2**22 // curves.n_rows))))


@dataclass(frozen=True)
class Resampling(Generic[OptionsT, PreparedT, DetailsT]):
    """A computation in three steps, whose middle one the runner repeats block by block.

    `prepare` does all that depends on the data alone, and draws nothing. `resample(prepared, rng,
    size)` returns shape (size, statistics). `finish(prepared, draws, alpha)` gets all the blocks,
    stacked. `count` may be zero, for options that need no resamples. `block_size` is part of what
    a seed means, so it may depend on the curves and nothing else.
    """

    prepare: Callable[[Curves, OptionsT], PreparedT]
    resample: Callable[[PreparedT, np.random.Generator, int], Matrix]
    finish: Callable[[PreparedT, Matrix, float], Finding[DetailsT]]
    count: Callable[[OptionsT], int] = _n_resamples
    block_size: Callable[[Curves], int] = _rows_block_size


class Subtasks(Protocol[DetailsT]):
    """Parts of one computation that other processes may do ahead of it. They change no result."""

    @property
    def sizes(self) -> Sequence[int]:
        """Each subtask's units of progress, out of the `TICKS` that `finish` counts in."""

    def run(self, index: int) -> bytes:
        """Return what the subtask found, as lines of JSON."""

    def take(self, found: bytes) -> None:
        """Learn what some subtasks found, here or elsewhere."""

    def finish(self, progress: Progress) -> Finding[DetailsT]:
        """Do whatever the subtasks have left."""


@dataclass(frozen=True)
class StandIn:
    """The test that answers where the data contradicts another's assumptions.

    It is named, since no method imports another, and the catalogue supplies `find`. `settings`
    takes the curves and the first test's options to its own. `causes` gives a clause for each of
    the first test's own warnings that calls for it, beside those about what that test `assumes`.
    """

    name: str
    in_words: str
    settings: Callable[[Curves, Any], Mapping[str, Any]]
    causes: Mapping[str, str] = field(default_factory=dict)
    find: Callable[[str], "AnyMethod"] | None = None

    @property
    def method(self) -> "AnyMethod":
        assert self.find, "A test with a stand-in must be taken from the catalogue."
        return self.find(self.name)

    def options(self, curves: Curves, asked: Input) -> Any:
        return self.method.options(**self.settings(curves, asked))


@dataclass(frozen=True, kw_only=True)
class Method(Generic[OptionsT, DetailsT]):
    """One test. Every front end builds its requests and forms from these fields.

    `check` runs at submission, so it must be quick. It raises `DataError` for any fault that shows
    without fitting, and returns the options with every default that depends on the data
    filled in; checking its own output changes nothing. `cost` estimates the seconds on one core.
    `example` holds the `columns` and `options` of a request that works on the bundled example.
    A test whose results hold no p-value clears `has_p_value`, and studies then refuse it.
    `assumes` gives what a test that is not robust takes for granted, so that results can warn.
    One with a `stand_in` has the option `calibration`, and `own_p_value` in its details.
    `subtasks(curves, options, alpha, seed)` lets workers share a `compute` that is one function.
    """

    name: str
    question: str
    citations: tuple[str, ...]
    needs: Needs
    options: type[OptionsT]
    details: type[DetailsT]
    check: Callable[[Curves, OptionsT], OptionsT]
    compute: (
        Resampling[OptionsT, Any, DetailsT]
        | Callable[[Curves, OptionsT, Context], Finding[DetailsT]]
    )
    cost: Callable[[Curves, OptionsT], float]
    present: Callable[[Result[DetailsT], OptionsT], Presentation]
    example: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    has_p_value: bool = True
    assumes: Callable[[OptionsT], Assumptions | None] = lambda _: None
    stand_in: StandIn | None = None
    subtasks: Callable[[Curves, OptionsT, float, int], Subtasks[DetailsT]] | None = None

    @property
    def result_type(self) -> type[Result[DetailsT]]:
        return Result[self.details]  # type: ignore[name-defined]


AnyMethod: TypeAlias = Method[Any, Any]


def with_bounds_costed(method: AnyMethod) -> AnyMethod:
    """Return the test with a cost that allows for censored values, which its own need not."""

    def cost(curves: Curves, options: Any) -> float:
        return method.cost(curves, options) * (1 if curves.censoring is None else CENSORED_COST)

    return replace(method, cost=cost) if method.needs.censored else method

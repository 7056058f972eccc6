"""The block runner: the one place that knows of seeds, progress and cancellation."""

import hashlib
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError
from shared_core.base.schema import Notice
from shared_core.data.checks import check_curves
from shared_core.data.curves import Curves
from shared_core.framework.cautions import assumption_notices, few_resamples_notices
from shared_core.framework.method import (
    TICKS,
    Context,
    Method,
    OptionsT,
    Progress,
    Resampling,
    Subtasks,
)
from shared_core.framework.results import DetailsT, Finding, Provenance, Result, Sample
from shared_core.framework.stand_in import answered, causes, unanswered

OutcomeT = TypeVar("OutcomeT")
OutcomeT_co = TypeVar("OutcomeT_co", covariant=True)

# The largest integer that R and JavaScript read from JSON without rounding.
LARGEST_SEED = 2**53 - 1


class Work(Protocol[OutcomeT_co]):
    """Work in blocks that any process can compute, in any order, with the same outcome."""

    @property
    def block_sizes(self) -> Sequence[int]:
        """The units of progress in each block."""

    def block(self, index: int) -> Matrix:
        """Compute one block. Blocks must join along their first axis."""

    def finish(self, blocks: Sequence[Matrix], progress: Progress, spent: float) -> OutcomeT_co:
        """Return the outcome, given the blocks in order (some maybe joined) and their seconds."""


def no_progress(done: int, total: int) -> None:
    """Ignore progress."""


def check_alpha_and_seed(alpha: float, seed: int | None) -> None:
    if not 0 < alpha < 1:
        raise DataError("invalid_request", "alpha must lie between 0 and 1.", "alpha")
    if seed is not None and not 0 <= seed <= LARGEST_SEED:
        raise DataError("invalid_request", f"seed must lie from 0 to {LARGEST_SEED}.", "seed")


def draw_seed() -> int:
    return secrets.randbelow(2**31)


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the random stream that belongs to one part of one seed's work."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def split_evenly(total: int, size: int) -> list[int]:
    """Return block sizes that add up to `total`, all but the last equal to `size`."""
    return [min(size, total - start) for start in range(0, total, size)]


@dataclass(frozen=True)
class FirstLook(Generic[OutcomeT]):
    """Ends a run at the first block that reaches `units`, if the outcome so far `is_settled`."""

    units: int
    is_settled: Callable[[OutcomeT], bool]


def run_blocks(
    work: Work[OutcomeT], progress: Progress = no_progress, look: FirstLook[OutcomeT] | None = None
) -> OutcomeT:
    """Do the work in this process. A `look` is taken only while half of the work is left."""
    started = time.perf_counter()
    sizes = work.block_sizes
    total, done, blocks = sum(sizes), 0, []
    with one_thread():
        for index, size in enumerate(sizes):
            progress(done, total)
            blocks.append(work.block(index))
            done += size
            if look and done - size < look.units <= done < total / 2:
                outcome = work.finish(blocks, progress, time.perf_counter() - started)
                if look.is_settled(outcome):
                    return outcome
        if sizes:
            progress(done, total)
        return work.finish(blocks, progress, time.perf_counter() - started)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: workers fill the cores, and sums then round alike everywhere."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    # Freeing one large, untouched array makes glibc keep large temporaries for reuse from then on,
    # where it would fault each one's pages in anew. That saves up to a third of a test's time.
    np.empty(30 << 20, np.uint8)
    return ThreadpoolController()


@dataclass(frozen=True)
class Analysis(Generic[OptionsT, DetailsT]):
    """One test of one set of curves, as `Work`. `options` must have passed `method.check`."""

    method: Method[OptionsT, DetailsT]
    curves: Curves
    options: OptionsT
    alpha: float
    seed: int
    data_sha256: str | None = None

    @cached_property
    def block_sizes(self) -> list[int]:
        steps = self.method.compute
        if not isinstance(steps, Resampling):
            return []
        return split_evenly(steps.count(self.options), steps.block_size(self.curves))

    def block(self, index: int) -> Matrix:
        steps = self.method.compute
        assert isinstance(steps, Resampling)
        size = self.block_sizes[index]
        with _explained_failures():
            draws = steps.resample(self._prepared, generator(self.seed, index), size)
        return draws.reshape(size, -1)

    def finish(
        self, blocks: Sequence[Matrix], progress: Progress, spent: float
    ) -> Result[DetailsT]:
        started = time.perf_counter()
        steps = self.method.compute
        with _explained_failures():
            if isinstance(steps, Resampling):
                draws = np.concatenate(blocks) if blocks else np.empty((0, 0))
                finding = steps.finish(self._prepared, draws, self.alpha)
            else:
                finding = steps(self.curves, self.options, Context(self.alpha, self.seed, progress))
        result = self._result(finding, spent + time.perf_counter() - started)
        if not (found := causes(self.method, self.options, result.warnings)):
            return result
        total = sum(self.block_sizes) or TICKS
        try:
            other = run_blocks(self.by_stand_in(), lambda *_: progress(total, total))
        except DataError as refusal:
            raise unanswered(self.method, found, refusal) from refusal
        return answered(result, other, found)

    def by_stand_in(self) -> "Analysis[Any, Any]":
        """Return the same question as the stand-in asks it, or raise `DataError`."""
        assert self.method.stand_in
        method, curves = self.method.stand_in.method, self.curves
        check_curves(curves, method.needs)
        options = method.check(curves, self.method.stand_in.options(curves, self.options))
        return Analysis(method, curves, options, self.alpha, self.seed, self.data_sha256)

    @cached_property
    def _prepared(self) -> Any:
        assert isinstance(self.method.compute, Resampling)
        return self.method.compute.prepare(self.curves, self.options)

    def _result(self, finding: Finding[DetailsT], seconds: float) -> Result[DetailsT]:
        curves = finding.curves or self.curves
        p_value = finding.p_value
        return self.method.result_type(
            test=self.method.name,
            statistic=finding.statistic,
            p_value=p_value,
            p_value_se=finding.p_value_se,
            reject=None if p_value is None else bool(p_value <= self.alpha),
            conclusion=finding.conclusion,
            effects=sorted(finding.effects, key=lambda each: each.estimate is None),
            answered_by=finding.answered_by,
            warnings=[
                *curves.warnings,
                *assumption_notices(curves, self.method.assumes(self.options)),
                *finding.warnings,
                *self._resolution_notices(finding),
            ],
            sample=Sample.of(curves),
            variables=curves.variables,
            details=finding.details,
            provenance=Provenance.of(
                seed=self.seed,
                data_sha256=self.data_sha256 or _digest(self.curves),
                compute_seconds=seconds,
            ),
        )

    def _resolution_notices(self, finding: Finding[DetailsT]) -> Iterator[Notice]:
        resamples, p_value, error = sum(self.block_sizes), finding.p_value, finding.p_value_se
        if resamples and (coarse := few_resamples_notices(resamples, self.alpha)):
            yield from coarse
        elif p_value is not None and error and abs(p_value - self.alpha) < 2 * error:
            yield Notice(
                code="borderline",
                message="The p-value is within two Monte Carlo standard errors of alpha, so "
                "another seed could change the decision. Raise n_resamples.",
            )


@dataclass(frozen=True)
class Subtasked(Generic[DetailsT]):
    """An analysis as `Work` whose blocks are its subtasks. The result is the analysis's own."""

    analysis: Analysis[Any, DetailsT]
    subtasks: Subtasks[DetailsT]

    @property
    def block_sizes(self) -> Sequence[int]:
        return self.subtasks.sizes

    def block(self, index: int) -> Matrix:
        with _explained_failures():
            return as_block(self.subtasks.run(index))

    def take(self, blocks: Sequence[Matrix]) -> None:
        """Blocks that are done elsewhere save the later ones work, and tell them what to do."""
        self.subtasks.take(b"".join(block.tobytes() for block in blocks))

    def finish(
        self, blocks: Sequence[Matrix], progress: Progress, spent: float
    ) -> Result[DetailsT]:
        self.take(blocks)
        method = replace(self.analysis.method, compute=lambda *_: self.subtasks.finish(progress))
        return replace(self.analysis, method=method).finish([], progress, spent)


def for_workers(work: Work[Any]) -> tuple[Work[Any], int]:
    """Return the work in the form that several processes can share, and its units of progress."""
    if isinstance(work, Analysis) and (plan := work.method.subtasks):
        return Subtasked(work, plan(work.curves, work.options, work.alpha, work.seed)), TICKS
    return work, sum(work.block_sizes)


def as_block(text: bytes) -> Matrix:
    """Return a block that holds text. `tobytes` gives it back."""
    return cast(Matrix, np.frombuffer(text, np.uint8))


@contextmanager
def _explained_failures() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            "degenerate_data",
            "The model cannot be fitted, because the data leaves part of it undetermined. That "
            "happens with very few subjects or times, or with curves that are free of noise.",
        ) from error


def _digest(curves: Curves) -> str:
    """Hash the analysed values, for data that came from no file."""
    digest = hashlib.sha256()
    arrays = (curves.curve, curves.cluster, curves.group, curves.time, curves.response)
    for array in (*arrays, *(column.values for column in curves.covariates.values())):
        digest.update(array.astype("<f8").tobytes())
    if curves.censoring is not None:
        digest.update(curves.censoring.astype("<f8").tobytes())
    return digest.hexdigest()

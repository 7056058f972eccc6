"""A study as work in blocks: one test, run on many data sets for each row of a table."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.base.plots import with_gaps
from shared_core.base.schema import Input, Notice
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod, Progress
from shared_core.framework.results import Provenance, Sample
from shared_core.framework.runner import split_evenly
from shared_core.simulation.sources import Sampler
from shared_core.studies.findings import conclusion, notices
from shared_core.studies.pilot_mean import is_own_model
from shared_core.studies.protocol import Protocol
from shared_core.studies.replicates import RejectionRate, analyse_replicate, run_replicate
from shared_core.studies.sample_sizes import line_of, power_findings, sample_sizes
from shared_core.studies.schema import (
    PowerFindings,
    StudyDetails,
    StudyKind,
    StudyRate,
    StudyResult,
)

BLOCK_SECONDS = 0.1
LEVELS = np.concatenate([[1, 5], np.arange(10, 100, 10), np.arange(100, 1001, 50)]) / 1000


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One row of the table. Its functions may search or fit, so they are called only for work."""

    subjects: Callable[[], int]
    visits: float
    effect: float
    calibration: Literal["robust", "published"] | None
    options: Input
    sampler: Callable[[int], Sampler]
    """Takes the number of subjects."""
    seconds: float
    """The estimated cost of one replicate."""


@dataclass(frozen=True, kw_only=True)
class Study:
    """Satisfies `Work`. A block holds the p-value and the size of some of one cell's replicates.

    A replicate depends on the seed and its own number alone. So neither the blocks nor the other
    cells can move it, and cells that differ only in calibration see the same data sets.
    """

    kind: StudyKind
    source: str
    description: str
    method: AnyMethod
    cells: Sequence[Cell]
    replicates: int
    alpha: float
    seed: int
    curves: Callable[[], Curves]
    """Returns the user's data, or one data set of the first cell."""
    data_sha256: str
    warnings: Sequence[Notice] = ()
    protocol: Protocol | None = None
    _samplers: dict[int, Sampler] = field(default_factory=dict, init=False)

    @property
    def cost(self) -> float:
        """The estimated seconds on one core."""
        return self.replicates * sum(cell.seconds for cell in self.cells)

    @cached_property
    def block_sizes(self) -> list[int]:
        return [len(replicates) for _, replicates in self._blocks]

    def block(self, index: int) -> Matrix:
        number, replicates = self._blocks[index]
        sampler, options = self._sampler(number), self.cells[number].options
        results = (
            run_replicate(sampler, self.method, options, self.alpha, self.seed, replicate)
            for replicate in replicates
        )
        subjects = self.cells[number].subjects()
        return np.array([[result and result.p_value, subjects] for result in results], dtype=float)

    def finish(self, blocks: Sequence[Matrix], progress: Progress, spent: float) -> StudyResult:
        started, curves, options = time.perf_counter(), self.curves(), self.cells[0].options
        p_values, sizes = np.concatenate(blocks).T.reshape(2, len(self.cells), self.replicates)
        rates = list(map(self._rate, self.cells, sizes[:, 0], p_values))
        details = StudyDetails(
            kind=self.kind,
            source=self.source,
            description=self.description,
            alpha=self.alpha,
            n_resamples=None if is_own_model(options) else getattr(options, "n_resamples", None),
            rates=rates,
            levels=LEVELS.tolist(),
            rates_by_level=[_rates_by_level(row) for row in p_values],
            power=self._power(rates),
        )
        return StudyResult(
            test=self.method.name,
            statistic=None,
            p_value=None,
            p_value_se=None,
            reject=None,
            conclusion=conclusion(self.method.name, details, curves.variables),
            warnings=[
                *self.warnings,
                *(self.protocol.pilot.fit_notices() if self.protocol else ()),
                *notices(details),
                *self._refusal_notices(p_values),
            ],
            sample=Sample.of(curves),
            variables=curves.variables,
            details=details,
            provenance=Provenance.of(
                seed=self.seed,
                data_sha256=self.data_sha256,
                compute_seconds=spent + time.perf_counter() - started,
            ),
        )

    @cached_property
    def _blocks(self) -> list[tuple[int, range]]:
        """Each block's cell and replicates. Blocks cost about the same, so that parts do too."""
        blocks = []
        for number, cell in enumerate(self.cells):
            size = max(1, int(BLOCK_SECONDS / cell.seconds))
            for place, length in enumerate(split_evenly(self.replicates, size)):
                blocks.append((number, range(place * size, place * size + length)))
        return blocks

    def _sampler(self, number: int) -> Sampler:
        if number not in self._samplers:
            self._samplers.clear()
            self._samplers[number] = self.cells[number].sampler(self.cells[number].subjects())
        return self._samplers[number]

    def _rate(self, cell: Cell, subjects: float, p_values: Vector) -> StudyRate:
        return StudyRate(
            subjects=int(subjects),
            visits=cell.visits,
            effect=cell.effect,
            calibration=cell.calibration,
            **RejectionRate.of(p_values, self.alpha).model_dump(),
        )

    def _power(self, rates: Sequence[StudyRate]) -> PowerFindings | None:
        if (protocol := self.protocol) is None:
            return None
        asked, options, own = protocol.asked, self.cells[0].options, None
        if asked.difference is None:
            own = run_replicate(
                lambda _: self.curves(),
                self.method,
                options,
                self.alpha,
                self.seed,
                self.replicates,
            )
        p_value = None if own is None else own.p_value
        found = power_findings(rates, asked.wanted_power, p_value, protocol.pilot.covariance_basis)
        sizes = sample_sizes(rates, asked.wanted_power, protocol.step, protocol.arms)
        visits = min((row.visits for row in rates), key=lambda each: abs(each - protocol.visits))
        main, hypothesis = (visits, found.effect, rates[0].calibration), protocol.hypothesis
        return found.model_copy(
            update={
                "sample_size": next((each for each in sizes if line_of(each) == main), None),
                "sample_sizes": sizes,
                "assumed": protocol.assumed(),
                "dropout": asked.dropout,
                "dropout_after": asked.dropout_after,
                "sides": hypothesis.sides,
                "null_hypothesis": None if hypothesis.is_usual else hypothesis.of_arms,
                "formula": protocol.formula,
                "covariates": protocol.covariates,
                "searched": asked.is_search,
            }
        )

    def _refusal_notices(self, p_values: Matrix) -> Iterator[Notice]:
        """Blocks hold only numbers, so the first refused replicate is repeated for its reason."""
        refused = np.argwhere(np.isnan(p_values))
        if not len(refused):
            return
        number, replicate = map(int, refused[0])
        sampler, options, reason = self._sampler(number), self.cells[number].options, ""
        try:
            analyse_replicate(sampler, self.method, options, self.alpha, self.seed, replicate)
        except DataError as error:
            reason = f" The first refusal was: {error.message}"
        yield Notice(
            code="replicates_refused",
            message=f"The test refused {len(refused):,} of {p_values.size:,} simulated data sets. "
            f"The rates count only the others, which may not be typical.{reason}",
        )


def _rates_by_level(p_values: Vector) -> list[float | None]:
    given = np.sort(p_values[~np.isnan(p_values)])
    if not len(given):
        return [None] * len(LEVELS)
    return with_gaps(np.searchsorted(given, LEVELS, side="right") / len(given))

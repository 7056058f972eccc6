"""A screen as work in blocks: one test of each outcome, and an allowance for their number."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import ValidationError
from scipy.stats import false_discovery_control

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError
from shared_core.base.schema import Fix, Input, Notice
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod, Progress, Resampling
from shared_core.framework.results import Provenance, Sample
from shared_core.framework.runner import Analysis, as_block, run_blocks
from shared_core.inference.effects import determined
from shared_core.inference.multiplicity import holm
from shared_core.studies import screen_report
from shared_core.studies.screen_outcomes import Outcome
from shared_core.studies.screen_schema import (
    MAX_PLOTS,
    Adjustment,
    OutcomeError,
    ScreenDetails,
    ScreenResult,
    ScreenRow,
)
from shared_core.tables.anonymous import without_labels

# A p-value is refined if it rests on no more resamples than this at or beyond the observed value,
FEW = 5
# and then with so many that the strictest threshold, alpha over the outcomes, rests on this many.
ENOUGH = 10
MAX_REFINED = 999_999
# To build one outcome's curves: a fixed part, and a part for each value.
BUILD_SECONDS = 0.005, 1e-6

NO_P_VALUE = OutcomeError(
    code="no_p_value",
    message="The test gave no p-value for this outcome. Name a group to compare.",
    field="columns.group",
)


@dataclass(frozen=True, kw_only=True)
class Screen:
    """Satisfies `Work`. A block is one outcome's row, as the bytes of a line of JSON.

    Every outcome is tested with the screen's own seed, so it gets its single job's p-value.
    """

    method: AnyMethod
    columns: Columns
    options: Input
    outcomes: Sequence[Outcome]
    by: str | None
    adjust: Adjustment
    alpha: float
    seed: int
    largest: Curves
    """Those of the largest outcome that the test can take."""
    data_sha256: str
    warnings: Sequence[Notice] = ()

    @property
    def cost(self) -> float:
        """The estimated seconds on one core, if few outcomes need refining."""
        checked = self.method.check(self.largest, self.options)
        seconds = self.method.cost(self.largest, checked)
        if refined := self.refined_resamples:
            finer = checked.model_copy(update={"n_resamples": refined})
            seconds += FEW / (1 + checked.n_resamples) * self.method.cost(self.largest, finer)
        seconds += BUILD_SECONDS[0] + BUILD_SECONDS[1] * self.largest.n_rows
        sizes = [outcome.size for outcome in self.outcomes]
        return seconds * sum(sizes) / max(sizes)

    @property
    def n_resamples(self) -> int | None:
        """The resamples behind a p-value. Those of `mixed-model` serve only its checks."""
        steps = self.method.compute
        return (steps.count(self.options) or None) if isinstance(steps, Resampling) else None

    @cached_property
    def refined_resamples(self) -> int | None:
        """The resamples for small p-values, or None if the options' own can well reach alpha."""
        reaching = len(self.outcomes) / self.alpha
        if self.n_resamples is None or 1 + self.n_resamples >= 2 * reaching:
            return None
        count = min(math.ceil(ENOUGH * reaching), 1 + MAX_REFINED) - 1
        # A test may have a lower limit of its own.
        while count > self.n_resamples:
            try:
                self.method.options.model_validate(
                    self.options.model_dump() | {"n_resamples": count}
                )
                return count
            except ValidationError:
                count //= 2
        return None

    @cached_property
    def block_sizes(self) -> list[int]:
        return [1] * len(self.outcomes)

    def block(self, index: int) -> Matrix:
        outcome = self.outcomes[index]
        try:
            row = self._test(outcome)
        except MemoryError:
            raise
        except DataError as error:
            outcome.complete(error)
            row = ScreenRow(label=outcome.label, error=self._refusal(error))
        except Exception as error:
            row = ScreenRow(label=outcome.label, error=_reason(error))
        return as_block(f"{row.model_dump_json()}\n".encode())

    def finish(self, blocks: Sequence[Matrix], progress: Progress, spent: float) -> ScreenResult:
        started = time.perf_counter()
        lines = np.concatenate(blocks).tobytes().splitlines()
        rows = adjusted(list(map(ScreenRow.model_validate_json, lines)), self.adjust, self.alpha)
        is_refined = any(row.p_refined is not None for row in rows)
        details = ScreenDetails(
            rows=rows,
            by=self.by,
            adjust=self.adjust,
            alpha=self.alpha,
            tested=sum(row.error is None for row in rows),
            alarms=sum(bool(row.reject) for row in rows),
            n_resamples=self._drawing.n_resamples if is_refined else self.n_resamples,
            refined_resamples=self._drawing.refined_resamples if is_refined else None,
        )
        if not details.tested:
            first = rows[0].error or NO_P_VALUE
            raise screen_report.nothing_tested(rows[0].label, DataError(**first.model_dump()))
        most = self.refined_resamples or self.n_resamples
        return ScreenResult(
            test=self.method.name,
            statistic=None,
            p_value=None,
            p_value_se=None,
            reject=None,
            conclusion=screen_report.conclusion(self.method.name, details),
            warnings=[*self.warnings, *screen_report.notices(details, self.largest, most)],
            sample=Sample.of(self.largest),
            variables=self.largest.variables.model_copy(update={"measure": None}),
            details=details,
            provenance=Provenance.of(
                seed=self.seed,
                data_sha256=self.data_sha256,
                compute_seconds=spent + time.perf_counter() - started,
            ),
        )

    @cached_property
    def _drawing(self) -> "Screen":
        """The screen whose test draws the resamples: this one, or else its stand-in's."""
        if self.n_resamples or not (stand_in := self.method.stand_in):
            return self
        return replace(self, method=stand_in.method, options=stand_in.method.options())

    def _refusal(self, error: DataError) -> OutcomeError:
        parts = self.columns.model_dump(include={"subject", "cluster", "time", "group", "response"})
        fixes = [
            Fix(**each)
            for each in error.fixes
            if (settings := parts | each["columns"]) == without_labels(settings, self.by)
        ]
        return OutcomeError(code=error.code, message=error.message, field=error.field, fixes=fixes)

    def _test(self, outcome: Outcome) -> ScreenRow:
        curves = outcome.curves()
        options = self.method.check(curves, self.options)
        analysis = Analysis(self.method, curves, options, self.alpha, self.seed)
        result = run_blocks(analysis)
        if result.p_value is None:
            return ScreenRow(label=outcome.label, error=NO_P_VALUE)
        p_refined = None
        if result.answered_by and self.method.stand_in:
            analysis = analysis.by_stand_in()
        count = self._drawing.refined_resamples
        # A p-value with no Monte Carlo error is exact already.
        if (
            count
            and result.p_value_se
            and result.p_value <= FEW / (1 + analysis.options.n_resamples)
        ):
            finer = analysis.options.model_copy(update={"n_resamples": count})
            p_refined = run_blocks(replace(analysis, options=finer)).p_value
        return ScreenRow(
            label=outcome.label,
            p_value=result.p_value,
            p_refined=p_refined,
            effect=next(iter(determined(result.effects)), None),
            subjects=result.sample.subjects,
            observations=result.sample.observations,
            conclusion=result.conclusion,
            # The decision is the screen's, so it does not matter how near alpha this p-value is.
            warnings=[notice for notice in result.warnings if notice.code != "borderline"],
            means=screen_report.observed_means(curves),
        )


def adjusted(rows: Sequence[ScreenRow], adjust: Adjustment, alpha: float) -> list[ScreenRow]:
    """Rank the rows that have a p-value, and allow for their number.

    Putting refined p-values in keeps the level: one that is refined was small in the first place,
    so a p-value falls below any threshold only if its first or its refined value alone would.
    """
    done = list(rows)
    own = {k: row.p_value for k, row in enumerate(rows) if row.p_value is not None}
    best = {k: rows[k].p_refined or p_value for k, p_value in own.items()}
    # Many real effects share the smallest p-value that resampling can give.
    ranked = sorted(best, key=lambda k: (best[k], getattr(rows[k].effect, "p_value", 1)))
    if not ranked:
        return done
    rising = [best[k] for k in ranked]
    p_values = holm(rising) if adjust == "holm" else false_discovery_control(rising).tolist()
    for rank, (k, p_adjusted) in enumerate(zip(ranked, p_values, strict=True), 1):
        row, p_adjusted = rows[k], max(p_adjusted, own[k])
        changes = {
            "rank": rank,
            "p_adjusted": p_adjusted,
            "reject": p_adjusted <= alpha,
            "conclusion": screen_report.row_conclusion(row, p_adjusted, len(ranked), alpha),
            "means": row.means if rank <= MAX_PLOTS else [],
        }
        done[k] = row.model_copy(update=changes)
    return done


def _reason(error: Exception) -> OutcomeError:
    """An unexpected exception's text may hold cells of the data, so only its type is told."""
    message = f"The test stopped on a fault in curvecheck ({type(error).__name__})."
    return OutcomeError(code="test_failed", message=message, field=None)

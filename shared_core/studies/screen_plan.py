"""Check a screen against its table."""

from collections.abc import Sequence

import pandas as pd

from shared_core.base.errors import DataError, listed
from shared_core.base.schema import Input, Notice
from shared_core.catalogue import METHODS, find_method
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod, extra_terms
from shared_core.studies.screen import Screen
from shared_core.studies.screen_outcomes import Outcome, find_outcomes
from shared_core.studies.screen_report import nothing_tested
from shared_core.studies.screen_schema import ScreenSettings

# Faults of the request, which every outcome would meet alike unless they concern its response.
_OF_THE_REQUEST = ("missing_column", "ambiguous_column", "column_needed", "column_unused")
# A screen whose largest outcomes are all refused is given up, in a time that suits its table.
MIN_TRIES, CELLS_A_TRY = 60, 50
# In a wide table each try reads every heading.
MIN_WIDE_TRIES, MAX_HEADINGS_READ, CELLS_A_HEADING = 3, 5000, 20


def plan_screen(
    asked: ScreenSettings,
    table: pd.DataFrame,
    alpha: float,
    seed: int,
    data_sha256: str = "",
    warnings: Sequence[Notice] = (),
) -> Screen:
    """Return the work, or raise `DataError` if the test can take no outcome at all."""
    method = find_method(asked.test)
    if not method.has_p_value:
        others = listed((name for name, other in METHODS.items() if other.has_p_value), 20)
        message = f"{asked.test} gives no single p-value to adjust. Screen with one of {others}."
        raise DataError("no_p_value", f"{message} Then run {asked.test} on the alarms.", "test")
    options = method.options.model_validate(asked.options)
    outcomes, notices = find_outcomes(table, asked, method.needs, extra_terms(options))
    tries = max(MIN_TRIES, table.size // CELLS_A_TRY)
    if asked.columns.wide:
        affordable = (MAX_HEADINGS_READ + table.size // CELLS_A_HEADING) // len(table.columns)
        tries = min(tries, max(MIN_WIDE_TRIES, affordable))
    return Screen(
        method=method,
        columns=asked.columns,
        options=options,
        outcomes=outcomes,
        by=asked.by,
        adjust=asked.adjust,
        alpha=alpha,
        seed=seed,
        largest=_largest(outcomes, method, options, tries),
        data_sha256=data_sha256,
        warnings=[*warnings, *notices],
    )


def _largest(outcomes: Sequence[Outcome], method: AnyMethod, options: Input, tries: int) -> Curves:
    refusals = []
    for outcome in sorted(outcomes, key=lambda outcome: -outcome.size)[:tries]:
        try:
            curves = outcome.curves()
            method.check(curves, options)
        except DataError as error:
            if error.code in _OF_THE_REQUEST and error.field != "columns.response":
                raise
            refusals.append((outcome, error))
            if not outcome.size:
                break
        else:
            return curves
    first, refusal = refusals[0]
    first.complete(refusal)
    raise nothing_tested(first.label, refusal)

"""A screen's sentences and warnings, and the means that its rows carry for plotting."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.plots import Series
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.results import format_p
from shared_core.inference.flips import patterns
from shared_core.studies.screen_schema import ScreenDetails, ScreenRow

MAX_TIMES = 12
MAX_GROUPS = 6
ALLOWANCES = {"holm": "Holm's adjustment", "fdr": "the adjustment for the false discovery rate"}


def ranked(details: ScreenDetails) -> list[ScreenRow]:
    """Return the rows that were tested, the strongest evidence first."""
    return sorted((row for row in details.rows if row.rank), key=lambda row: row.rank or 0)


def conclusion(test: str, details: ScreenDetails) -> str:
    rows, allowance = ranked(details), ALLOWANCES[details.adjust]
    among = f"{details.tested:,} outcome{'s' * (details.tested != 1)}"
    if details.alarms:
        alarms = listed((row.label for row in rows if row.reject), 6)
        return f"After {allowance}, {test} rejects for {details.alarms:,} of {among}: {alarms}."
    assert rows[0].p_adjusted is not None
    return (
        f"After {allowance}, {test} rejects for none of {among}. The nearest is "
        f"{quoted(rows[0].label)} (adjusted {format_p(rows[0].p_adjusted)})."
    )


def row_conclusion(row: ScreenRow, p_adjusted: float, tested: int, alpha: float) -> str:
    """Qualify the test's own sentence, which knows nothing of the other outcomes."""
    if tested == 1 or row.p_value is None or row.p_value > alpha:
        return str(row.conclusion)
    verdict = "That stands" if p_adjusted <= alpha else "That could be chance"
    return (
        f"{row.conclusion} {verdict} among {tested:,} outcomes (adjusted {format_p(p_adjusted)})."
    )


def nothing_tested(label: str, error: DataError) -> DataError:
    message = f"No outcome can be tested. For {quoted(label)}: {error.message}"
    return DataError(error.code, message, error.field, error.fixes)


def notices(details: ScreenDetails, largest: Curves, resamples: int | None) -> Iterator[Notice]:
    """Warn of outcomes that were not tested, of the rows' warnings, and of a test too coarse."""
    if refused := [row.label for row in details.rows if row.error]:
        yield Notice(
            code="outcomes_refused",
            message=f"{len(refused):,} of {len(details.rows):,} outcomes could not be tested: "
            f"{listed(refused, 6)}. Their rows say why. The adjustment counts only the others.",
        )
    rows = ranked(details)
    for code, count in Counter(c for row in rows for c in _codes(row)).items():
        warned = [row for row in rows if code in _codes(row)]
        first = next(notice for notice in warned[0].warnings if notice.code == code)
        others = f" and {count - 1:,} more" if count > 1 else ""
        yield Notice(code=code, message=f"For {quoted(warned[0].label)}{others}: {first.message}")
    if resamples is None or details.alarms:
        return
    threshold = details.alpha / details.tested
    needs = f"Among {details.tested:,} outcomes, a lone effect needs a p-value of {threshold:.2g}"
    if (least := 1 / patterns(largest.n_clusters)) > threshold:
        yield Notice(
            code="few_clusters",
            message=f"{needs}, and changing the signs of {largest.n_clusters} independent units "
            f"gives none below {least:.2g}. Screen fewer outcomes, or add subjects.",
        )
    elif (least := 1 / (1 + resamples)) > threshold:
        yield Notice(
            code="too_few_resamples",
            message=f"{needs}, and {resamples:,} resamples give none below {least:.2g}. Screen "
            "fewer outcomes, or raise alpha.",
        )


def observed_means(curves: Curves) -> list[Series]:
    """Return each group's mean at a few times, with only the digits that a small plot shows."""
    place = curves.grid_index
    if len(curves.grid) > MAX_TIMES:
        place = np.round((curves.scaled_time + 1) / 2 * (MAX_TIMES - 1)).astype(np.intp)
    by_group = 1 < len(curves.group_labels) <= MAX_GROUPS
    exposure = np.ones(curves.n_rows) if curves.exposure is None else curves.exposure
    means = []
    for level, label in enumerate(curves.group_labels if by_group else ("mean",)):
        rows = curves.group == level if by_group else slice(None)
        counts, times, totals, at_risk = (
            np.bincount(place[rows], values[rows])[np.unique(place[rows])]
            for values in (np.ones(curves.n_rows), curves.time, curves.response, exposure)
        )
        x, y = _rounded(times / counts, curves.time), totals / at_risk
        means.append(Series.of(label, x, _rounded(y, curves.response / exposure)))
    return means


def _rounded(means: Vector, values: Vector) -> Vector:
    return means.round(4 - int(np.log10(values.std() or 1)))


def _codes(row: ScreenRow) -> list[str]:
    return list(dict.fromkeys(notice.code for notice in row.warnings))

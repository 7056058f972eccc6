"""The figures and tables that the tests of covariates share."""

from collections.abc import Sequence, Sized
from typing import Any

from shared_core.base.plots import Figure, Grid, LinePanel, Series
from shared_core.framework.results import Result
from shared_core.methods.covariates.completion import Denoised
from shared_core.methods.covariates.hypotheses import TermTest

MAX_PANELS = 12


def effects_figure(result: Result[Any], effects: Sequence[Series], level: float) -> Figure:
    """Return one panel for each coefficient curve."""
    names = result.variables
    shown = f" Only the first {MAX_PANELS} are drawn." if len(effects) > MAX_PANELS else ""
    what = names.contrast_label if names.link else f"change in {names.response_label}"
    return Figure(
        title="The effect of each term over time",
        caption=f"Each curve is the {what} for one unit of the term, or "
        f"for a level beside the first, with pointwise {100 * level:g}% intervals. Some of those "
        f"exclude {'one' if names.link else 'zero'} by chance; the p-value judges the whole "
        f"curve.{shown}",
        panels=[
            LinePanel(
                title=series.label,
                x_label=names.time_label,
                y_label=what if names.link else f"effect on {names.response_label}",
                series=[series],
                style="line" if len(series.x) > 1 else "points",
                reference=1.0 if names.link else 0.0,
                log_y=bool(names.link),
            )
            for series in effects[:MAX_PANELS]
        ],
    )


def terms_tables(terms: Sequence[TermTest], statistic_name: str) -> list[Grid]:
    """Return the table of terms, unless it would only repeat the main result."""
    if len(terms) < 2:
        return []
    return [
        Grid(
            title="Each term, given the others",
            header=["Term", statistic_name, "p", "p (Holm)"],
            rows=[[row.term, row.statistic, row.p_value, row.p_holm] for row in terms],
        )
    ]


def holm_sentence(terms: Sized) -> str:
    """Return what the methods paragraph says of the table of terms, if there is one."""
    sentence = " The tests of single terms were adjusted by the procedure of Holm (1979)."
    return sentence if len(terms) > 1 else ""


def denoising_sentence(denoised: Sequence[Denoised]) -> str:
    """Return the methods paragraph's last sentence, if any covariate was smoothed."""
    if not denoised:
        return ""
    return (
        f" Each subject's values of {', '.join(each.column for each in denoised)} were first "
        "replaced by their conditional expectation under a model of random splines plus noise."
    )

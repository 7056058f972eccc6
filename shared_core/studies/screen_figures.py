"""A screen's tables, figures and methods paragraph."""

import math

from shared_core.base.plots import Figure, Grid, LinePanel, Presentation, Series
from shared_core.catalogue import METHODS
from shared_core.framework.citations import in_short
from shared_core.studies.screen_report import ranked
from shared_core.studies.screen_schema import ScreenDetails, ScreenResult, ScreenRow

MAX_PANELS = 6
_PROCEDURES = {
    "holm": "the procedure of Holm (1979), which keeps the chance of any false alarm at {:g} "
    "however the outcomes depend on each other",
    "fdr": "the procedure of Benjamini and Hochberg (1995), which keeps the expected share of "
    "false ones among the alarms at {:g} for independent or positively dependent outcomes",
}


def present_screen(result: ScreenResult) -> Presentation:
    """The first table has a row for each of `ranked(result.details)`."""
    details = result.details
    refused = Grid(
        title="Outcomes that could not be tested",
        header=["Outcome", "Reason"],
        rows=[[row.label, row.error.message] for row in details.rows if row.error],
        lead=True,
    )
    return Presentation(
        figures=[_strongest(result), _evidence(details)],
        tables=[_ranking(details), *([refused] if refused.rows else [])],
        methods=_methods(result),
    )


def _ranking(details: ScreenDetails) -> Grid:
    rows = ranked(details)
    columns: dict[str, list[str | float | None]] = {"Outcome": [row.label for row in rows]}
    effects = [row.effect for row in rows]
    if first := next(filter(None, effects), None):
        measure, level = first.measure.replace("_", " ").capitalize(), f"{100 * first.level:g}%"
        if all(effect.label == first.label for effect in filter(None, effects)):
            measure = f"{measure}, {first.label}"
        else:
            columns["Comparison"] = [effect.label if effect else None for effect in effects]
        columns[measure] = [effect.estimate if effect else None for effect in effects]
        columns[f"Lower {level}"] = [effect.lower if effect else None for effect in effects]
        columns[f"Upper {level}"] = [effect.upper if effect else None for effect in effects]
    columns["Adjusted p"] = [row.p_adjusted for row in rows]
    columns["p"] = [_p_value(row) for row in rows]
    columns["Subjects"] = [row.subjects for row in rows]
    if any(row.warnings for row in rows):
        codes = (dict.fromkeys(notice.code for notice in row.warnings) for row in rows)
        columns["Warnings"] = [", ".join(each).replace("_", " ") for each in codes]
    return Grid(
        title="The outcomes, strongest evidence first",
        header=list(columns),
        rows=[list(row) for row in zip(*columns.values(), strict=True)],
        note="Alarms are in bold. A small plot shows the mean of those seen at each time, with any "
        "censored value at its limit.",
        strong=[place for place, row in enumerate(rows) if row.reject],
        plots=[row.means for row in rows if row.means],
        lead=True,
    )


def _strongest(result: ScreenResult) -> Figure:
    names, is_split = result.variables, result.details.by is not None
    panels = [
        LinePanel(
            title=row.label,
            series=row.means,
            x_label=names.time_label,
            y_label=(
                names
                if is_split
                else names.model_copy(update={"response": row.label, "event": None})
            ).mean_label,
        )
        for row in ranked(result.details)[:MAX_PANELS]
    ]
    caption = (
        "Each line is the mean of those seen at each time, with any censored value at its limit. "
        "So dropout or a limit can move it where the test finds nothing. Run the test on one "
        "outcome for its fitted curves."
    )
    return Figure(title="The outcomes with the most evidence", caption=caption, panels=panels)


def _evidence(details: ScreenDetails) -> Figure:
    rows = ranked(details)
    series = [
        Series(
            label=label,
            x=[row.rank for row in chosen],
            y=[-math.log10(max(row.p_adjusted or 0, 1e-300)) for row in chosen],
        )
        for label, is_alarm in (("alarm", True), ("no alarm", False))
        if (chosen := [row for row in rows if row.reject == is_alarm])
    ]
    panel = LinePanel(
        series=series,
        style="points",
        reference=-math.log10(details.alpha),
        x_label="rank",
        y_label="−log₁₀ of the adjusted p-value",
    )
    return Figure(
        title="The evidence in every outcome",
        caption=f"Each point is an outcome. One on or above the line is an alarm at the level "
        f"{details.alpha:g}.",
        panels=[panel],
    )


def _methods(result: ScreenResult) -> str:
    details = result.details
    which = f"levels of {details.by}" if details.by else "responses"
    paper = in_short(METHODS[result.test].citations[0])
    text = (
        f"The test {result.test} ({paper}) was run on each of {details.tested:,} {which}. "
        f"Their p-values were adjusted by {_PROCEDURES[details.adjust].format(details.alpha)}."
    )
    if details.refined_resamples:
        text += (
            f" The smallest p-values, for which {details.n_resamples:,} resamples were too few, "
            f"were computed again with {details.refined_resamples:,}."
        )
    if any(row.effect for row in details.rows):
        text += (
            " Intervals hold for each outcome alone, and the effects that rank highest are likely "
            "to be overstated."
        )
    return text


def _p_value(row: ScreenRow) -> float | None:
    return row.p_refined or row.p_value

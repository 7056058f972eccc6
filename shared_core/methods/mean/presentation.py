"""The conclusion, the figure and the table that the tests of a mean share."""

from collections.abc import Sequence

from shared_core.base.plots import Figure, Grid, LinePanel, Panel, Series
from shared_core.data.curves import Variables
from shared_core.inference.effects import AnyEffect, determined, led_by_effect, time_in_words
from shared_core.methods.mean.estimates import MeanCurves
from shared_core.methods.mean.question import Shape, shape_conclusion


def sized_conclusion(
    names: Variables,
    shape: Shape,
    p_value: float,
    alpha: float,
    found: Sequence[AnyEffect],
    summary: MeanCurves,
) -> str:
    """Curves can differ where one number shows nothing. Then say where they part most."""
    verdict, effects = shape_conclusion(names, shape, p_value, alpha), determined(found)
    if effects and p_value <= alpha < min(effect.p_value for effect in effects):
        widest = max(summary.effects, key=lambda each: abs(each.largest))
        verdict += (
            " That one number does not show it: the curves part most at "
            f"{time_in_words(names, widest.largest_at)}."
        )
    return led_by_effect(verdict, effects, names, alpha)


def contrast_panel(names: Variables, title: str, series: list[Series]) -> LinePanel:
    """Return differences about zero, or ratios about one."""
    return LinePanel(
        title=title,
        series=series,
        reference=1.0 if names.link else 0.0,
        log_y=bool(names.link),
        x_label=names.time_label,
        y_label=names.contrast_label,
    )


def curves_figure(details: MeanCurves, names: Variables) -> Figure:
    axes = {"x_label": names.time_label, "y_label": names.mean_label}
    panels: list[Panel] = [LinePanel(title="Mean", series=details.means, **axes)]
    if details.differences:
        title = "Ratio" if names.link else "Difference"
        panels.append(contrast_panel(names, title, details.differences))
    return Figure(
        title="The mean curves" if details.differences else "The mean curve",
        caption=f"The bands are {level_text(details)} confidence intervals for each time alone, "
        "so a few times can fall outside them by chance.",
        panels=panels,
    )


def effects_table(details: MeanCurves, names: Variables, null: str) -> Grid:
    return Grid(
        title=f"The curves in numbers, in units of {names.linear_label}",
        header=[
            "Curve",
            "Average over the range of time",
            "Standard error",
            f"Root mean square distance from {null}",
            "Largest departure",
            f"At {names.time_label}",
        ],
        rows=[
            [row.label, row.average, row.average_se, row.distance, row.largest, row.largest_at]
            for row in details.effects
        ],
    )


def level_text(details: MeanCurves) -> str:
    return f"{100 * details.level:g}%"

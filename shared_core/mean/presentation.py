"""The figure and the table that the tests of a mean share."""

from shared_core.data.curves import Variables
from shared_core.mean.estimates import MeanCurves
from shared_core.plots import Figure, Grid, LinePanel, Panel


def curves_figure(details: MeanCurves, names: Variables) -> Figure:
    axes = {"x_label": names.time_label, "y_label": names.response_label}
    panels: list[Panel] = [LinePanel(title="Mean", series=details.means, **axes)]
    if details.differences:
        panels.append(
            LinePanel(title="Difference", series=details.differences, reference=0.0, **axes)
        )
    return Figure(
        title="The mean curves" if details.differences else "The mean curve",
        caption=f"The bands are {level_text(details)} confidence intervals for each time alone, "
        "so a few times can fall outside them by chance.",
        panels=panels,
    )


def effects_table(details: MeanCurves, names: Variables, null: str) -> Grid:
    return Grid(
        title=f"Effect size, in units of {names.response_label}",
        header=[
            "Curve",
            "Average",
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

"""A figure as matplotlib's own, for a program to show, change or save."""

import math
from collections.abc import Mapping

from matplotlib.artist import Artist
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from services.reports.colours import GRID
from services.reports.drawing import ACROSS, MAX_PANELS, layout_of
from services.reports.marks import draw_marks
from services.reports.svg import Key, showable
from shared_core.base.plots import Figure, ForestPanel, LinePanel, MapPanel


def matplotlib_figure(
    figure: Figure, colours: Mapping[str, str], into: Canvas | None = None
) -> Canvas:
    """Draw a figure in its presentation's `colours`, on a new canvas or `into` an empty one."""
    panels = figure.panels[:MAX_PANELS]
    across = max(1, min(len(panels), ACROSS[layout_of(panels)]))
    down = max(1, math.ceil(len(panels) / across))
    canvas = Canvas() if into is None else into
    canvas.set_size_inches(3.5 + 3.2 * across, 0.8 + 3.2 * down)
    canvas.set_layout_engine("constrained")
    canvas.suptitle(_plain(figure.title))
    for place, panel in enumerate(panels, 1):
        axes = canvas.add_subplot(down, across, place)
        keys, scale = draw_marks(axes, panel, colours)
        axes.set_title(_plain(panel.title), fontsize="medium")
        axes.set(xlabel=_plain(panel.x_label), ylabel=_plain(panel.y_label))
        axes.spines[["top", "right"]].set_visible(False)
        if isinstance(panel, LinePanel):
            axes.grid(axis="y", color=GRID, linewidth=0.6)
            if panel.x_ticks:
                axes.set_xticks(list(panel.x_ticks.values()), list(map(_plain, panel.x_ticks)))
        if isinstance(panel, ForestPanel):
            axes.set_yticks(range(len(panel.rows)), [_plain(row.label) for row in panel.rows])
        if scale is not None and isinstance(panel, MapPanel):
            canvas.colorbar(scale, ax=axes, label=_plain(panel.value_label))
        if keys:
            legend = axes.legend(list(map(_handle, keys)), [" "] * len(keys), fontsize="small")
            # Given to `legend`, a label that starts with an underscore would be hidden.
            for text, key in zip(legend.get_texts(), keys, strict=True):
                text.set_text(_plain(key.label))
    return canvas


def _plain(text: str) -> str:
    """Keep a dollar sign from starting a formula."""
    return showable(text).replace("$", r"\$")


def _handle(key: Key) -> Artist:
    if key.shape == "box":
        return Patch(facecolor=key.colour, edgecolor="grey", linewidth=0.5)
    if key.shape == "dot":
        return Line2D([], [], color=key.colour, linestyle="", marker="o")
    return Line2D([], [], color=key.colour, linestyle=(0, key.dashes) if key.dashes else "-")

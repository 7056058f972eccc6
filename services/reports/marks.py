"""Draw what each kind of panel holds, in colours that colour-blind readers can tell apart."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from services.reports.numbers import number_text
from shared_core.arrays import Vector
from shared_core.plots import HistogramPanel, LinePanel, MapPanel, Series

# Okabe and Ito's colours, less the yellow, which is too faint for a line.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
# Past two lines, dashes help where colours are alike or lines lie on each other.
DASHES = ((), (), (3, 2.5), (0.5, 2), (6, 2.5), (4, 2, 0.5, 2))
SIGNS = ("#0072b2", "#f4f4f1", "#e69f00")
CONTEXT, GAP, BARS, SHADE, RULE = "#8b949e", "#b9bec4", "#9dbfd8", "#fdf3d6", "#4a535c"
# An observed value further than this many widths from the histogram would flatten it to a line.
FURTHEST_OBSERVED = 2.0


@dataclass(frozen=True)
class Key:
    """One entry of a legend. The page sets legends, since it can wrap them to any width."""

    label: str
    colour: str
    shape: Literal["line", "box", "dot"] = "line"
    dashes: tuple[float, ...] = ()


def draw_lines(axes: Axes, panel: LinePanel) -> list[Key]:
    keys = [
        Key(
            series.label,
            COLOURS[place % len(COLOURS)],
            "dot" if panel.style == "points" or len(series.x) == 1 else "line",
            DASHES[place % len(DASHES)],
        )
        for place, series in enumerate(panel.series)
    ]
    for start, end in panel.highlights:
        axes.axvspan(start, end, facecolor=SHADE, edgecolor=SHADE, linewidth=2, zorder=0)
    if panel.reference is not None:
        axes.axhline(panel.reference, color=RULE, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1.8)
    colours = {key.label: key.colour for key in keys}
    step = panel.style == "step"
    for series in panel.background:
        _line(axes, series, colours.get(series.label, CONTEXT), step, linewidth=0.7, alpha=0.4)
    for series, key in zip(panel.series, keys, strict=True):
        if key.shape == "dot":
            _points(axes, series, key.colour)
            continue
        if series.lower is not None and series.upper is not None:
            band = _values(series.lower), _values(series.upper)
            axes.fill_between(
                series.x,
                *band,
                facecolor=key.colour,
                alpha=0.18 if len(keys) <= 3 else 0.08,
                linewidth=0,
                step="post" if step else None,
            )
        _line(axes, series, key.colour, step, linewidth=2, alpha=1, dashes=key.dashes)
    axes.grid(axis="y", color="#e8ebee", linewidth=0.6)
    if [key.label for key in keys] == [panel.title]:
        return []
    return [key for key in keys if key.label]


def draw_histogram(axes: Axes, panel: HistogramPanel) -> list[Key]:
    edges, observed = panel.histogram.edges, panel.observed
    axes.stairs(panel.histogram.counts, edges, fill=True, color=BARS)
    width, label = edges[-1] - edges[0], f"observed: {number_text(observed)}"
    if max(observed - edges[-1], edges[0] - observed) <= FURTHEST_OBSERVED * width:
        axes.axvline(observed, color=COLOURS[1], linewidth=2)
    else:
        tail, head = (0.82, 0.99) if observed > edges[-1] else (0.18, 0.01)
        arrow = {"arrowstyle": "-|>", "color": COLOURS[1], "linewidth": 2}
        axes.annotate("", (head, 0.5), (tail, 0.5), xycoords="axes fraction", arrowprops=arrow)
        before, after = (0.03, 0.3) if observed > edges[-1] else (0.3, 0.03)
        axes.set_xlim(edges[0] - before * width, edges[-1] + after * width)
        label += ", far off the scale"
    return [Key("by chance alone", BARS, "box"), Key(label, COLOURS[1])]


def draw_map(axes: Axes, panel: MapPanel) -> tuple[list[Key], QuadMesh]:
    values = np.ma.masked_invalid(np.array(panel.values, float))
    x, y = np.array(panel.x), np.array(panel.y)
    rows = np.exp(_cell_edges(np.log(y))) if panel.log_y else _cell_edges(y)
    colours, low, high = _colour_scale(panel, values.compressed())
    # As a bitmap, a map takes a few kilobytes; as shapes, a megabyte.
    mesh = axes.pcolormesh(
        _cell_edges(x),
        rows,
        values,
        cmap=colours.with_extremes(bad=GAP),
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    if panel.log_y:
        axes.set_yscale("log")
        span = rows[-1] / rows[0]
        steps = range(1, 10) if span < 6 else (1, 2, 5) if span < 300 else (1,)
        axes.yaxis.set_major_locator(LogLocator(subs=tuple(steps)))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    keys = []
    if panel.scale == "signs":
        labels = panel.sign_labels or ("negative", "zero", "positive")
        keys = [Key(label, colour, "box") for label, colour in zip(labels, SIGNS, strict=True)]
    if np.ma.is_masked(values):
        keys.append(Key(panel.gap_label, GAP, "box"))
    return keys, mesh


def _values(values: list[float | None]) -> Vector:
    return np.array(values, float)


def _line(
    axes: Axes,
    series: Series,
    colour: str,
    step: bool,
    linewidth: float,
    alpha: float,
    dashes: tuple[float, ...] = (),
) -> None:
    y = _values(series.y)
    # A value with a gap on both sides has no line to show it.
    beside = np.pad(np.isfinite(y), 1)
    alone = beside[1:-1] & ~beside[:-2] & ~beside[2:]
    axes.plot(
        series.x,
        y,
        color=colour,
        linewidth=linewidth,
        alpha=alpha,
        linestyle=(0, dashes) if dashes else "-",
        drawstyle="steps-post" if step else "default",
        marker="o" if alone.any() else "",
        markevery=alone.tolist(),
        markersize=2 + linewidth,
    )


def _points(axes: Axes, series: Series, colour: str) -> None:
    if series.lower is not None and series.upper is not None:
        axes.vlines(series.x, _values(series.lower), _values(series.upper), color=colour, lw=1)
    axes.plot(series.x, _values(series.y), "o", color=colour, markersize=3.5)


def _cell_edges(centres: Vector) -> Vector:
    if len(centres) == 1:
        half = abs(centres[0]) / 2 or 0.5
        return np.array([centres[0] - half, centres[0] + half])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _colour_scale(panel: MapPanel, seen: Vector) -> tuple[Colormap, float, float]:
    if panel.scale == "signs":
        return ListedColormap(SIGNS), -1.5, 1.5
    low, high = panel.limits or ((seen.min(), seen.max()) if len(seen) else (0.0, 1.0))
    if panel.scale == "sequential":
        return colormaps["viridis"], low, high
    reach = max(abs(low), abs(high)) or 1.0
    return colormaps["RdBu_r"], -reach, reach

"""Draw what each kind of panel holds."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from services.reports.colours import BARS, CONTEXT, GAP, HUES, INK, RULE, SHADE, SIGNS
from services.reports.numbers import number_text
from services.reports.svg import Key
from shared_core.base.arrays import Vector
from shared_core.base.plots import (
    MAX_DOTS,
    ForestPanel,
    HistogramPanel,
    LinePanel,
    MapPanel,
    Panel,
    Series,
)

# Past two lines, dashes help where colours are alike or lines lie on each other.
DASHES = ((), (), (3, 2.5), (0.5, 2), (6, 2.5), (4, 2, 0.5, 2))
# An observed value further than this many widths from the histogram would flatten it to a line.
FURTHEST_OBSERVED = 2.0


def draw_marks(
    axes: Axes, panel: Panel, colours: Mapping[str, str]
) -> tuple[list[Key], QuadMesh | None]:
    """Return the legend, and the map that needs a colour bar if there is one."""
    if isinstance(panel, LinePanel):
        return draw_lines(axes, panel, colours), None
    if isinstance(panel, HistogramPanel):
        return draw_histogram(axes, panel), None
    if isinstance(panel, ForestPanel):
        return draw_forest(axes, panel), None
    keys, mesh = draw_map(axes, panel)
    return keys, None if panel.scale == "signs" else mesh


def draw_lines(axes: Axes, panel: LinePanel, colours: Mapping[str, str]) -> list[Key]:
    keys = _keys(panel, colours)
    for start, end in panel.highlights:
        axes.axvspan(start, end, facecolor=SHADE, edgecolor=SHADE, linewidth=2, zorder=0)
    if panel.reference is not None:
        axes.axhline(panel.reference, color=RULE, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1.8)
    if cloud := panel.cloud:
        _dots(axes, np.array(cloud.x), np.array(cloud.y), CONTEXT, size=3, alpha=0.6)
    if bounds := panel.bounds:
        for side, marker in ((-1, "v"), (1, "^")):
            x, y = np.array([bounds.x, bounds.y])[:, np.equal(bounds.side, side)]
            axes.plot(x, y, marker, color=INK, markerfacecolor="white", markersize=6, zorder=3)
    step = panel.style == "step"
    for series in panel.background:
        _line(axes, series, colours.get(series.label, CONTEXT), step, linewidth=0.7, alpha=0.4)
    for series, key, shift in zip(panel.series, keys, _shifts(panel), strict=True):
        if key.shape == "dot":
            _points(axes, series, key.colour, shift, panel.joined)
            continue
        if series.lower is not None and series.upper is not None:
            band = _values(series.lower), _values(series.upper)
            axes.fill_between(
                series.x,
                *band,
                facecolor=key.colour,
                alpha=0.15 if len(keys) <= 3 else 0.08,
                linewidth=0,
                step="post" if step else None,
            )
        _line(axes, series, key.colour, step, linewidth=2, alpha=1, dashes=key.dashes)
    if panel.log_y and axes.dataLim.ymin > 0:
        _log_y(axes, axes.dataLim.ymax / axes.dataLim.ymin)
    if [key.label for key in keys] == [panel.title]:
        return []
    return [key for key in keys if key.label]


def _keys(panel: LinePanel, colours: Mapping[str, str]) -> list[Key]:
    keys: list[Key] = []
    for place, series in enumerate(panel.series):
        colour = colours.get(series.label, INK)
        is_dot = panel.style == "points" or len(series.x) == 1
        # Curves that the hues did not last for are all black, and only dashes tell them apart.
        turn = place if colour in HUES else 1 + sum(key.colour == colour for key in keys)
        keys.append(
            Key(series.label, colour, "dot" if is_dot else "line", DASHES[turn % len(DASHES)])
        )
    return keys


def _shifts(panel: LinePanel) -> Vector:
    """Move each series' intervals aside, so that those at one time do not hide each other."""
    count, times = len(panel.series), np.unique([x for series in panel.series for x in series.x])
    if panel.style != "points" or len(times) < 2 or not any(s.lower for s in panel.series):
        return np.zeros(count)
    step = min(0.015 * np.ptp(times), 0.6 * np.diff(times).min() / count)
    return np.asarray(step * (np.arange(count) - (count - 1) / 2))


def draw_histogram(axes: Axes, panel: HistogramPanel) -> list[Key]:
    edges, observed = panel.histogram.edges, panel.observed
    axes.stairs(panel.histogram.counts, edges, fill=True, color=BARS)
    width, label = edges[-1] - edges[0], f"observed: {number_text(observed)}"
    if max(observed - edges[-1], edges[0] - observed) <= FURTHEST_OBSERVED * width:
        axes.axvline(observed, color=INK, linewidth=2)
    else:
        tail, head = (0.82, 0.99) if observed > edges[-1] else (0.18, 0.01)
        arrow = {"arrowstyle": "-|>", "color": INK, "linewidth": 2}
        axes.annotate("", (head, 0.5), (tail, 0.5), xycoords="axes fraction", arrowprops=arrow)
        before, after = (0.03, 0.3) if observed > edges[-1] else (0.3, 0.03)
        axes.set_xlim(edges[0] - before * width, edges[-1] + after * width)
        label += ", far off the scale"
    return [Key("by chance alone", BARS, "box"), Key(label, INK)]


def draw_forest(axes: Axes, panel: ForestPanel) -> list[Key]:
    """Row k lies at the height k. The caller writes the labels."""
    axes.axvline(panel.reference, color=RULE, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1.8)
    for place, row in enumerate(panel.rows):
        if row.outer:
            axes.plot(row.outer, [place] * 2, "|-", color=CONTEXT, linewidth=1, markersize=7)
        if row.estimate is not None:
            axes.plot(_values([row.lower, row.upper]), [place] * 2, color=INK, linewidth=2)
            axes.plot(row.estimate, place, "s", color=INK, markersize=6)
    axes.set_ylim(len(panel.rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    if panel.log_x and axes.dataLim.xmin > 0:
        axes.set_xscale("log")
        _log_ticks(axes.xaxis, axes.dataLim.xmax / axes.dataLim.xmin)
    return []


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
        _log_y(axes, rows[-1] / rows[0])
    keys = []
    if panel.scale == "signs":
        labels = panel.sign_labels or ("negative", "zero", "positive")
        keys = [Key(label, colour, "box") for label, colour in zip(labels, SIGNS, strict=True)]
    if np.ma.is_masked(values):
        keys.append(Key(panel.gap_label, GAP, "box"))
    return keys, mesh


def _log_y(axes: Axes, span: float) -> None:
    axes.set_yscale("log")
    _log_ticks(axes.yaxis, span)


def _log_ticks(axis: Axis, span: float) -> None:
    ticks = LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]) if span < 6 else ticks)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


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


def _points(axes: Axes, series: Series, colour: str, shift: float, joined: bool) -> None:
    x, y = np.array(series.x) + shift, _values(series.y)
    if series.lower is not None and series.upper is not None:
        axes.vlines(x, _values(series.lower), _values(series.upper), color=colour, lw=1.2)
    if joined:
        axes.plot(x, y, color=colour, linewidth=1)
    _dots(axes, x, y, colour, size=5.5 if len(x) < 50 else 3.5, alpha=1)


def _dots(axes: Axes, x: Vector, y: Vector, colour: str, size: float, alpha: float) -> None:
    is_many = len(x) > MAX_DOTS
    axes.plot(x, y, "o", color=colour, markersize=size, mew=0, alpha=alpha, rasterized=is_many)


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
    return LinearSegmentedColormap.from_list("signs", SIGNS), -reach, reach

"""Lay out and draw a figure: one SVG for each panel, so that the page can stack them."""

import io
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import Affine2D

from services.reports.colours import GRID, RULE
from services.reports.marks import draw_marks
from services.reports.numbers import number_text
from services.reports.svg import (
    LETTER_WIDTH,
    LINE_HEIGHT,
    Drawing,
    Key,
    Side,
    text_width,
    wrap,
)
from shared_core.base.arrays import Vector
from shared_core.base.plots import Figure, ForestPanel, LinePanel, MapPanel, Panel

Arrangement = Literal["single", "stack", "halves", "thirds"]

MAX_PANELS = 24
ACROSS: dict[Arrangement, int] = {"single": 1, "stack": 1, "halves": 2, "thirds": 3}
# A panel's width, and the height of its axes, in points.
_SIZES: dict[Arrangement, tuple[int, int]] = {
    "single": (520, 200),
    "stack": (520, 150),
    "halves": (340, 190),
    "thirds": (250, 180),
}
_TOP, _RIGHT, _TICKS, _BAR = 16, 16, 22, 9
# Room enough for most labels, so that stacked panels line up.
_STACK_LEFT = 100
_FOREST_ROW, _TICK = 24, 3.5
_STYLE = {
    "svg.hashsalt": "curvecheck",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": RULE,
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 6,
    "axes.titley": 1.0,
    "lines.solid_capstyle": "round",
}
# Matplotlib's settings are global, so threads take turns.
_TURN = threading.Lock()


@dataclass(frozen=True)
class DrawnPanel:
    title: str
    svg: Markup
    legend: list[Key]
    width: float
    height: float


@dataclass(frozen=True)
class DrawnFigure:
    title: str
    caption: str
    layout: Arrangement
    panels: list[DrawnPanel]
    left_out: int


def draw_figure(figure: Figure, name: str, colours: Mapping[str, str]) -> DrawnFigure:
    """Draw a figure. `name` must be unique in its page."""
    panels = figure.panels[:MAX_PANELS]
    layout = layout_of(panels)
    with _TURN, matplotlib.style.context(["default", _STYLE]):
        drawn = [
            _draw_panel(panel, layout, f"{name}-{k}", colours) for k, panel in enumerate(panels)
        ]
    return DrawnFigure(figure.title, figure.caption, layout, drawn, len(figure.panels) - len(drawn))


def layout_of(panels: list[Panel]) -> Arrangement:
    if len(panels) == 1:
        return "halves" if isinstance(panels[0], MapPanel) and _is_square(panels[0]) else "single"
    if any(isinstance(panel, ForestPanel) for panel in panels):
        return "single"
    if any(isinstance(panel, MapPanel) and not _is_square(panel) for panel in panels):
        return "stack"
    return "thirds" if len(panels) == 3 else "halves"


def _is_square(panel: MapPanel) -> bool:
    return panel.x == panel.y


def _is_at_whole_numbers(panel: Panel) -> bool:
    places = [x for s in panel.series for x in s.x] if isinstance(panel, LinePanel) else []
    return bool(places) and all(place.is_integer() for place in places)


def _draw_panel(
    panel: Panel, layout: Arrangement, name: str, colours: Mapping[str, str]
) -> DrawnPanel:
    width, height = _SIZES[layout]
    if isinstance(panel, MapPanel) and _is_square(panel):
        height = width - 70
    is_wide = layout in ("single", "stack")
    canvas = Canvas()
    axes = canvas.add_axes((0, 0, 1, 1))
    for axis, bins in ((axes.xaxis, 7 if is_wide else 5), (axes.yaxis, 5)):
        is_whole = axis is axes.xaxis and _is_at_whole_numbers(panel)
        ticks = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3 - is_whole, integer=is_whole)
        axis.set_major_locator(ticks)
    axes.margins(x=0 if layout == "stack" else 0.03)
    keys, scale = draw_marks(axes, panel, colours)

    # A narrow screen shrinks a wide panel, and the page then enlarges its text.
    slack = 1.45 if is_wide else 1.0
    _thin_ticks(axes, (width - 70) / slack)
    y_lines = wrap(panel.y_label, (height + 2 * _TOP) / slack)
    numbers = max(2, _longest_tick(axes, "y")) * LETTER_WIDTH * slack + 14
    left = max(len(y_lines) * LINE_HEIGHT + numbers, _STACK_LEFT if layout == "stack" else 0)
    rows = []
    if isinstance(panel, ForestPanel):
        rows = [_shortened(row.label, width / 2 / slack) for row in panel.rows]
        height, left = _FOREST_ROW * len(rows), max(map(text_width, rows)) * slack + 14
    across = width - left - _RIGHT
    x_ticks = _visit_ticks(axes, panel, across / slack) or _ticks(axes, "x")
    y_ticks = {float(place): row for place, row in enumerate(rows)} or _ticks(axes, "y")
    if isinstance(panel, LinePanel):
        _grid(axes, list(y_ticks))
    x_lines = wrap(panel.x_label, (across + _RIGHT) / slack)
    x_place = _TOP + height + _TICKS + 12 + 12 * bool(axes.xaxis.get_major_formatter().get_offset())
    bottom = x_place + (len(x_lines) - 1) * LINE_HEIGHT + 6
    bar_top, bar_lines = bottom + 6, []
    if scale is not None and isinstance(panel, MapPanel):
        bar_lines = wrap(panel.value_label, (across + _RIGHT) / slack)
        bottom = bar_top + _BAR + _TICKS + len(bar_lines) * LINE_HEIGHT + 4

    def box(top: float, tall: float) -> tuple[float, float, float, float]:
        return left / width, 1 - (top + tall) / bottom, across / width, tall / bottom

    canvas.set_size_inches(width / 72, bottom / 72)
    axes.set_position(box(_TOP, height))
    if scale is not None:
        _colour_bar(canvas.add_axes(box(bar_top, _BAR)), scale)
    for each in canvas.axes:
        each.xaxis.set_visible(False)
        each.yaxis.set_visible(False)
    source = io.StringIO()
    canvas.savefig(source, format="svg", dpi=144, transparent=True)
    description = f"{panel.title or 'Plot'}: {panel.y_label or 'rows'} against {panel.x_label}"
    drawing = Drawing(source.getvalue(), name, description)
    _draw_ticks(drawing, axes, "x", x_ticks)
    _draw_ticks(drawing, axes, "y", y_ticks, 0 if rows else _TICK)
    for bar in canvas.axes[1:]:
        _draw_ticks(drawing, bar, "x", _ticks(bar, "x"))
    drawing.label(x_lines, left + across / 2, x_place)
    drawing.label(
        y_lines, left - numbers - len(y_lines) * LINE_HEIGHT + 13, _TOP + height / 2, upright=False
    )
    if bar_lines:
        drawing.label(bar_lines, left + across / 2, bar_top + _BAR + _TICKS + 11)
    return DrawnPanel(panel.title, drawing.markup(), keys, width, bottom)


def _shortened(label: str, room: float) -> str:
    """Cut out the middle, since labels of one column differ at their ends."""
    kept = int(room / text_width(label or " ") * len(label)) // 2
    return label if text_width(label) <= room else f"{label[: kept - 1]}…{label[-kept:]}"


def _visit_ticks(axes: Axes, panel: Panel, room: float) -> dict[float, str]:
    """Return the panel's labelled places and bring them into view, if the labels all fit."""
    if not isinstance(panel, LinePanel) or not panel.x_ticks:
        return {}
    places, labels = zip(*sorted((x, label) for label, x in panel.x_ticks.items()), strict=True)
    halves = np.array([text_width(label) for label in labels]) / 2
    shown = [*axes.get_xlim(), *places]
    gaps = np.diff(places) / np.ptp(shown) * room
    if (gaps < halves[1:] + halves[:-1]).any() or halves[-1] > 3 * _RIGHT:
        return {}
    axes.set_xlim(min(shown), max(shown))
    axes.xaxis.set_major_formatter(NullFormatter())
    return dict(zip(places, labels, strict=True))


def _grid(axes: Axes, heights: list[float]) -> None:
    lines = [[(0, height), (1, height)] for height in heights]
    rules = LineCollection(lines, colors=GRID, linewidths=0.6, zorder=0.5)
    rules.set_transform(axes.get_yaxis_transform())
    axes.add_collection(rules, autolim=False)


def _draw_ticks(
    drawing: Drawing, axes: Axes, side: Side, ticks: Mapping[float, str], length: float = _TICK
) -> None:
    """Draw them, with any factor such as 1e9 that very large or small numbers leave out."""
    to_page = axes.figure.dpi_scale_trans.inverted() + Affine2D().scale(72, -72)
    to_page += Affine2D().translate(0, 72 * axes.figure.bbox.height / axes.figure.dpi)
    (left, bottom), (right, top) = to_page.transform(axes.bbox.get_points())
    index, axis = (0, axes.xaxis) if side == "x" else (1, axes.yaxis)
    along = axes.get_xaxis_transform() if side == "x" else axes.get_yaxis_transform()
    points = np.zeros((len(ticks), 2))
    points[:, index] = list(ticks)
    places = to_page.transform(along.transform(points))[:, index].tolist()
    edge = bottom if side == "x" else left
    drawing.ticks(side, edge, dict(zip(places, ticks.values(), strict=True)), length)
    if factor := axis.get_major_formatter().get_offset():
        if side == "x":
            drawing.note(factor, right, bottom + 27, "end")
        else:
            drawing.note(factor, left, top - 3, "start")


def _colour_bar(axes: Axes, scale: QuadMesh) -> None:
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3)
    texts = FuncFormatter(lambda value, _: number_text(value, 6))
    # A pointed end shows that some cells lie beyond the range of the colours.
    values: Vector = np.ma.compressed(np.ma.asarray(scale.get_array()))
    low, high = scale.get_clim()
    ends = ("neither", "min", "max", "both")[(values < low).any() + 2 * (values > high).any()]
    bar = axes.figure.colorbar(
        scale, axes, orientation="horizontal", ticks=ticks, format=texts, extend=ends
    )
    bar.outline.set_visible(False)
    _thin_ticks(axes, 180)


def _ticks(axes: Axes, side: Side) -> dict[float, str]:
    """Return the places in view that matplotlib chooses, with their texts."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    low, high = sorted(axis.get_view_interval())
    places, slack = list(axis.get_majorticklocs()), 1e-10 * (high - low)
    pairs = zip(places, axis.get_major_formatter().format_ticks(places), strict=True)
    return {place: text for place, text in pairs if low - slack <= place <= high + slack}


def _longest_tick(axes: Axes, side: Side) -> int:
    return max(map(len, _ticks(axes, side).values()), default=0)


def _thin_ticks(axes: Axes, room: float) -> None:
    """Take fewer ticks along x where their numbers would run into each other."""
    for bins in (4, 3, 2):
        if len(_ticks(axes, "x")) * (_longest_tick(axes, "x") + 1) * LETTER_WIDTH <= room:
            return
        axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=2))

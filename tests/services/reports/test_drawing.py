import io
import re
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.reports.canvas import matplotlib_figure
from services.reports.colours import HUES, INK, colours_of
from services.reports.data_figure import MAX_CURVES, MAX_POINTS, data_figure
from services.reports.drawing import MAX_PANELS, draw_figure
from services.reports.numbers import number_text
from services.reports.svg import text_width, wrap
from shared_core.base.plots import (
    MAX_DOTS,
    Cloud,
    Figure,
    Histogram,
    HistogramPanel,
    LinePanel,
    MapPanel,
    Series,
)
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves

pytestmark = pytest.mark.filterwarnings("error")
AXES = {"x_label": "x", "y_label": "y"}
BARS = Histogram(edges=[0, 1, 2, 3, 4], counts=[1, 5, 3, 1])


def figure_of(*panels):
    return Figure(title="", caption="", panels=list(panels))


def drawn(*panels):
    return draw_figure(figure_of(*panels), "f", colours_of([figure_of(*panels)]))


def labelled(*labels, **more):
    series = [
        Series(label=label, x=[0, 1], y=[1, 2], lower=[0.5, 1], upper=[2, 3]) for label in labels
    ]
    return LinePanel(series=series, **AXES, **more)


def lines(x, y, **more):
    return LinePanel(series=[Series(label="a", x=x, y=y)], **AXES, **more)


def surface(x, y, values, scale="sequential", **more):
    return MapPanel(x=x, y=y, values=values, scale=scale, **AXES, **more)


def test_the_observed_value_stands_over_its_tick():
    panel = drawn(HistogramPanel(histogram=BARS, observed=3, **AXES)).panels[0]
    root = ElementTree.fromstring(panel.svg)
    (line,) = [path for path in root.iter("path") if path.get("stroke") == INK]
    (tick,) = [t for t in root.iter("text") if (t.text, t.get("text-anchor")) == ("3", "middle")]
    assert re.match(r"M([\d.]+) ", line.get("d"))[1] == tick.get("x")
    assert panel.legend[1].label == "observed: 3"


def test_a_distant_observed_value_does_not_flatten_the_histogram():
    panel = drawn(HistogramPanel(histogram=BARS, observed=5e4, **AXES)).panels[0]
    ticks = [float(t.text) for t in ElementTree.fromstring(panel.svg).iter("text") if t.text]
    assert max(ticks) < 10
    assert panel.legend[1].label == "observed: 50,000, far off the scale"


@pytest.mark.parametrize(
    "panel",
    [
        lines([1], [2]),
        lines([1, 2], [None, None]),
        lines([1, 2], [3, 3], style="step", reference=3, highlights=[(1, 1)]),
        lines([1.7e9, 1.7e9 + 60], [1e-9, 3e-9], style="points"),
        LinePanel(series=[], **AXES),
        LinePanel(series=[], cloud=Cloud(x=[1], y=[1]), log_y=True, **AXES),
        lines([1, 2], [0, None], log_y=True, x_ticks={"a": 1, "b": 1}),
        surface([1], [1], [[None]]),
        surface([1, 2], [1, 2], [[0, 0], [0, 0]], "diverging"),
        surface([1, 2], [1, 2], [[5, 5], [5, 5]]),
        surface([1, 2], [0.1, 0.11], [[1, None], [0, -1]], "signs", log_y=True),
    ],
)
def test_a_degenerate_panel_is_drawn_with_finite_coordinates(panel):
    svg = re.sub(r'"data:[^"]*"', '""', drawn(panel).panels[0].svg)
    assert "<text" in svg
    assert not re.search(r"\b(nan|inf)\b", svg)


def test_a_colour_belongs_to_one_label_in_every_panel():
    figure = figure_of(labelled("b", "c"), labelled("c − b"), labelled("x", "y"), labelled("c"))
    colours = colours_of([figure], ["a", "b", "c"])
    panels = draw_figure(figure, "f", colours).panels
    found = [[key.colour for key in panel.legend] for panel in panels]
    assert found == [list(HUES[1:3]), [INK], list(HUES[3:5]), [HUES[2]]]
    for panel, own in zip(panels, found, strict=True):
        assert {hue for hue in HUES if hue in panel.svg} == set(own) - {INK}


def test_curves_past_the_last_hue_differ_in_their_dashes():
    (panel,) = drawn(labelled(*"abcdefghijklm")).panels
    assert len({(key.colour, key.dashes) for key in panel.legend}) == 13


def test_intervals_at_one_visit_stand_apart():
    root = ElementTree.fromstring(drawn(labelled("a", "b", style="points")).panels[0].svg)
    bars = [path.get("d") for path in root.iter("path") if path.get("stroke") in HUES]
    assert len({re.match(r"M([\d.]+) ", bar)[1] for bar in bars}) == 4


def test_visits_are_named_along_the_axis_if_their_labels_fit():
    def texts(**visits):
        panel = drawn(lines([0, 1, 50], [1, 2, 3], x_ticks=visits)).panels[0]
        return {text.text for text in ElementTree.fromstring(panel.svg).iter("text")}

    assert {"$a$ <b>", "End"} <= texts(**{"$a$ <b>": 0, "End": 50})
    assert texts(Baseline=0, Next=1, End=50) == texts()


def test_a_cloud_is_thinned_but_keeps_its_extremes():
    x, y = np.random.default_rng(0).normal(size=(2, 50_000))
    cloud = Cloud.of(x, y)
    assert len(cloud.y) == MAX_DOTS
    assert (cloud.x[0], cloud.x[-1]) == (x[y.argmin()], x[y.argmax()])
    assert np.std(cloud.y) == pytest.approx(1, abs=0.03)


def test_matplotlibs_own_figure_takes_labels_as_text():
    figure = figure_of(labelled("_a $\\frac{$", "b"), surface([1, 2], [1, 2], [[0, 1], [1, 2]]))
    canvas = matplotlib_figure(figure, colours_of([figure]))
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        canvas.savefig(file, format="svg")
    assert ">_a $\\frac{$<" in file.getvalue()
    assert [line.get_color() for line in canvas.axes[0].lines] == list(HUES[:2])


def test_threads_and_a_users_matplotlib_settings_change_nothing():
    panels = [lines([0, 1, 2], [k, 0, 1]) for k in range(4)]
    alone = list(map(drawn, panels))
    settings = {"text.usetex": True, "svg.fonttype": "path"}
    with matplotlib.rc_context(settings), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(drawn, panels)) == alone
        assert matplotlib.rcParams["svg.fonttype"] == "path"


def test_a_figure_with_too_many_panels_counts_those_left_out():
    figure = drawn(*[LinePanel(series=[], **AXES)] * (MAX_PANELS + 3))
    assert (len(figure.panels), figure.left_out) == (MAX_PANELS, 3)


@given(st.text("ab_ $<得点é", max_size=25))
def test_wrapped_labels_fit_and_lose_nothing(text):
    wrapped = wrap(text, 160)
    assert "".join(wrapped) == text
    assert all(text_width(line.rstrip()) <= 160 for line in wrapped)


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.0, "0"), (12.3456, "12.35"), (-123456.7, "−123,457"), (2.5e-8, "2.5e-8"), (3e20, "3e20")],
)
def test_numbers_keep_their_size(value, text):
    assert number_text(value) == text


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_curves_picture_is_small_and_its_means_use_every_row(size):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(300), 150)
    time, group = 1.7e9 + rng.uniform(0, 6, len(subject)), subject % 2
    response = size * (np.sin(time - 1.7e9) + 3 * group + rng.normal(0, 0.5, len(subject)))
    curves = assemble_curves(subject, time, response, group=group, group_labels=("a", "b"))
    (panel,) = data_figure(curves).panels
    assert [series.label for series in panel.background].count("b") == MAX_CURVES // 2
    assert max(len(series.x) for series in panel.background + panel.series) == MAX_POINTS
    for level, mean in enumerate(panel.series):
        truth = np.sin(np.array(mean.x) - 1.7e9) + 3 * level
        assert np.array(mean.y) / size == pytest.approx(truth, abs=0.08)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("visits", [4, 40])
def test_events_are_drawn_as_risks_and_counts_as_rates(family, visits):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(600), visits), "t": [*range(visits)] * 600})
    table["days"] = rng.uniform(1, 30, len(table))
    is_count = family == "poisson"
    table["y"] = rng.poisson(0.2 * table.days) if is_count else rng.binomial(1, 0.2, len(table))
    exposure = "days" if is_count else None
    columns = Columns(subject="id", time="t", response="y", family=family, exposure=exposure)
    (panel,) = data_figure(build_curves(table, columns, Needs(families=True))).panels
    assert panel.y_label == ("rate of y per days" if is_count else "risk of y")
    assert panel.series[0].y == pytest.approx([0.2] * min(visits, 12), abs=0.05)
    thin = [value for series in panel.background for value in series.y]
    assert np.mean(thin) == pytest.approx(0.2, abs=0.05) if is_count else not thin

import re
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.reports.data_figure import MOST_CURVES, MOST_POINTS, data_figure
from services.reports.drawing import MOST_PANELS, draw_figure
from services.reports.marks import COLOURS
from services.reports.numbers import number_text
from services.reports.svg import text_width, wrap
from services.reports.tables import text_table
from shared_core.data.assemble import assemble_curves
from shared_core.plots import Figure, Grid, Histogram, HistogramPanel, LinePanel, MapPanel, Series

pytestmark = pytest.mark.filterwarnings("error")
AXES = {"x_label": "x", "y_label": "y"}
BARS = Histogram(edges=[0, 1, 2, 3, 4], counts=[1, 5, 3, 1])


def drawn(*panels):
    return draw_figure(Figure(title="", caption="", panels=list(panels)), "f")


def lines(x, y, **more):
    return LinePanel(series=[Series(label="a", x=x, y=y)], **AXES, **more)


def surface(x, y, values, scale="sequential", **more):
    return MapPanel(x=x, y=y, values=values, scale=scale, **AXES, **more)


def test_the_observed_value_stands_over_its_tick():
    panel = drawn(HistogramPanel(histogram=BARS, observed=3, **AXES)).panels[0]
    root = ElementTree.fromstring(panel.svg)
    (line,) = [path for path in root.iter("path") if path.get("stroke") == COLOURS[1]]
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


def test_threads_and_a_users_matplotlib_settings_change_nothing():
    panels = [lines([0, 1, 2], [k, 0, 1]) for k in range(4)]
    alone = list(map(drawn, panels))
    settings = {"text.usetex": True, "svg.fonttype": "path"}
    with matplotlib.rc_context(settings), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(drawn, panels)) == alone
        assert matplotlib.rcParams["svg.fonttype"] == "path"


def test_a_figure_with_too_many_panels_counts_those_left_out():
    figure = drawn(*[LinePanel(series=[], **AXES)] * (MOST_PANELS + 3))
    assert (len(figure.panels), figure.left_out) == (MOST_PANELS, 3)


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


def test_a_p_value_in_a_table_is_never_zero():
    table = text_table(Grid(title="", header=["t", "slope", "p (Holm)"], rows=[["a", 0, 0]]))
    assert table.rows == [["a", "0", "< 1e-300"]]


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_curves_picture_is_small_and_its_means_use_every_row(size):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(300), 150)
    time, group = 1.7e9 + rng.uniform(0, 6, len(subject)), subject % 2
    response = size * (np.sin(time - 1.7e9) + 3 * group + rng.normal(0, 0.5, len(subject)))
    curves = assemble_curves(subject, time, response, group=group, group_labels=("a", "b"))
    (panel,) = data_figure(curves).panels
    assert [series.label for series in panel.background].count("b") == MOST_CURVES // 2
    assert max(len(series.x) for series in panel.background + panel.series) == MOST_POINTS
    for level, mean in enumerate(panel.series):
        truth = np.sin(np.array(mean.x) - 1.7e9) + 3 * level
        assert np.array(mean.y) / size == pytest.approx(truth, abs=0.08)

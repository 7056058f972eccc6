"""Plot data that results carry, and figures described without any drawing library."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from shared_core.base.arrays import Vector
from shared_core.base.schema import Output

MAX_DOTS = 1000


def with_gaps(values: Vector) -> list[float | None]:
    """Return the values as a list, with None for those that are not finite."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


class Histogram(Output):
    """Counts of the statistic under the null hypothesis. `edges` is one longer than `counts`."""

    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: Vector, bins: int = 40) -> Self:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        high = max(high, low + 1e-9 * (abs(low) or 1.0))
        counts, edges = np.histogram(finite, bins, range=(low, high))
        return cls(edges=edges.tolist(), counts=counts.tolist())


class Series(Output):
    """A curve in the user's units, with a band around it if there is one. None is a gap."""

    label: str
    x: list[float]
    y: list[float | None]
    lower: list[float | None] | None = None
    upper: list[float | None] | None = None

    @classmethod
    def of(cls, label: str, x: Vector, y: Vector, margin: Vector | None = None) -> Self:
        """Make a series whose band, if any, is `y` plus and minus `margin`."""
        lower, upper = (None, None) if margin is None else map(with_gaps, (y - margin, y + margin))
        return cls(label=label, x=x.tolist(), y=with_gaps(y), lower=lower, upper=upper)


class Cloud(Output):
    """Points with no order, such as residuals."""

    x: list[float]
    y: list[float]

    @classmethod
    def of(cls, x: Vector, y: Vector) -> Self:
        """Keep at most `MAX_DOTS` points, at evenly spaced ranks of `y` with both its extremes."""
        ranks = np.linspace(0, len(y) - 1, min(len(y), MAX_DOTS)).round().astype(np.intp)
        kept = np.argsort(y, kind="stable")[ranks]
        return cls(x=x[kept].tolist(), y=y[kept].tolist())


class Bounds(Output):
    """Points whose true values lie below `y`, where `side` is -1, or above it, where that is 1."""

    x: list[float]
    y: list[float]
    side: list[int]


class Axes(Output):
    title: str = ""
    x_label: str
    y_label: str


class LinePanel(Axes):
    """Curves on shared axes."""

    kind: Literal["lines"] = "lines"
    series: list[Series]
    background: list[Series] = []
    """Thin context with no legend: subjects' curves, a family of smooths, resampled paths. One
    that has the label of a curve in `series` takes its colour."""
    style: Literal["line", "step", "points"] = "line"
    """With `points`, a band is drawn as an interval at each point."""
    joined: bool = False
    """Whether a thin line joins each series' `points`."""
    cloud: Cloud | None = None
    """Small dots behind the curves."""
    bounds: Bounds | None = None
    """Censored values, drawn as triangles that point to where the value lies."""
    x_ticks: dict[str, float] = {}
    """Labels to write along x in place of numbers, each with its place."""
    log_y: bool = False
    reference: float | None = None
    """The height of a horizontal line, such as zero."""
    highlights: list[tuple[float, float]] = []
    """Stretches of the x axis to shade."""


class HistogramPanel(Axes):
    """A null distribution with the observed value."""

    kind: Literal["histogram"] = "histogram"
    histogram: Histogram
    observed: float


class MapPanel(Axes):
    """A surface: `values[i][j]` lies at `y[i]` and `x[j]`. None is a cell with no data."""

    kind: Literal["map"] = "map"
    x: list[float]
    y: list[float]
    values: Sequence[Sequence[float | None]]
    scale: Literal["sequential", "diverging", "signs"]
    """`diverging` is centred on zero. `signs` holds only -1, 0 and 1."""
    value_label: str = ""
    limits: tuple[float, float] | None = None
    """The colour range, for panels that should share one."""
    sign_labels: tuple[str, str, str] | None = None
    """What -1, 0 and 1 mean."""
    gap_label: str = "no data"
    log_y: bool = False


class ForestRow(Output):
    """An estimate with its interval. A row with no estimate shows only its label."""

    label: str
    estimate: float | None
    lower: float | None
    upper: float | None
    outer: tuple[float, float] | None = None
    """A second interval, drawn as a thin line."""


class ForestPanel(Axes):
    """Estimates along x, one under another."""

    kind: Literal["forest"] = "forest"
    rows: list[ForestRow]
    reference: float
    """Where a vertical line marks no effect."""
    log_x: bool = False


Panel = Annotated[LinePanel | HistogramPanel | MapPanel | ForestPanel, Field(discriminator="kind")]


class Figure(Output):
    title: str
    caption: str
    """How to read the picture."""
    panels: list[Panel]


class Grid(Output):
    """A small table of estimates."""

    title: str
    header: list[str]
    rows: list[list[str | float | None]]
    lead: bool = False
    """Whether it is part of the answer, and so belongs above the figures."""
    code: bool = False
    """Whether its last column holds program code."""
    note: str = ""
    """How to read it."""
    shown_rows: int | None = None
    """How many rows to show, of a table that is meant to be saved."""
    strong: list[int] = []
    """The rows to stress, counted from zero."""
    plots: list[list[Series]] = []
    """For each of the first rows, the curves of a small plot beside it."""


class Presentation(Output):
    """How to show a result. The first figure is the one that explains the answer."""

    figures: list[Figure]
    tables: list[Grid] = []
    methods: str
    """A paragraph fit for a paper's methods section, without the seed and the version."""
    citations: list[str] = []
    """The papers that `methods` names."""
    colours: dict[str, str] = {}
    """The colour of each series' label, as `#rrggbb`, in every figure. Other series are black."""


def null_distribution(histogram: Histogram, observed: float, statistic_name: str) -> Figure:
    """Return the figure that every resampling test shares."""
    panel = HistogramPanel(
        histogram=histogram, observed=observed, x_label=statistic_name, y_label="resamples"
    )
    return Figure(
        title="The statistic under the null hypothesis",
        caption="The bars show the values that chance alone gives. "
        "The p-value is their share at or beyond the observed value.",
        panels=[panel],
    )


def bands_table(time_label: str, bands: Sequence[Series]) -> Grid:
    """Return simultaneous bands with a row for each point, to be saved."""
    return Grid(
        title="The simultaneous bands, point by point",
        header=["Curve", time_label, "Estimate", "Lower", "Upper"],
        rows=[
            [band.label, *point]
            for band in bands
            for point in zip(band.x, band.y, band.lower or (), band.upper or (), strict=True)
        ],
        shown_rows=5,
    )

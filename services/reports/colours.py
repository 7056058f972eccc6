"""What each colour means. It means that throughout a report.

A hue belongs to one label, and the groups take the first. Black is an estimate or a value that is
alone in its panel, and grey is context or chance. On every map, purple is low and yellow is high.
"""

from collections.abc import Iterable, Sequence

from shared_core.base.plots import Figure, LinePanel

# Six of Okabe and Ito's colours, which colour-blind readers can tell apart, and then darker ones.
HUES = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#882255", "#6b4423", "#0b4f4a", "#1b2a6b"),
)
INK, RULE, CONTEXT, BARS, GAP = "#1c252e", "#4a535c", "#8b949e", "#c3c9cf", "#b9bec4"
GRID = "#e8ebee"
SHADE = "#f3ecd2"
SIGNS = ("#5e3c99", "#f7f7f5", "#a89400")


def colours_of(figures: Iterable[Figure], groups: Sequence[str] = ()) -> dict[str, str]:
    """Give a hue to each group, then to each curve that shares a panel, while hues last."""
    shared = [
        series.label
        for figure in figures
        for panel in figure.panels
        if isinstance(panel, LinePanel) and len(panel.series) > 1
        for series in panel.series
    ]
    return dict(zip(dict.fromkeys([*groups, *shared]), HUES, strict=False))

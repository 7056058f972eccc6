"""A figure as one SVG file, with the titles and legends that a report sets in HTML."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from services.reports.colours import INK
from services.reports.drawing import ACROSS, DrawnFigure, DrawnPanel, draw_figure
from services.reports.svg import LINE_HEIGHT, Key, showable, swatch, text_width, wrap
from shared_core.base.plots import Figure

_MARGIN, _SWATCH = 10, 26


def figure_svg(figure: Figure, colours: Mapping[str, str]) -> str:
    """Draw a figure in its presentation's `colours`, and return the file's text."""
    return sheet_of(draw_figure(figure, "f", colours))


def sheet_of(figure: DrawnFigure) -> str:
    root = Element("svg")
    SubElement(root, "title").text = showable(figure.title)
    SubElement(root, "desc").text = showable(figure.caption)
    paper = SubElement(root, "rect", fill="#fff")
    across, right, top = ACROSS[figure.layout], 0.0, float(_MARGIN)
    for start in range(0, len(figure.panels), across):
        row = figure.panels[start : start + across]
        heading = max(len(wrap(panel.title, panel.width)) if panel.title else 0 for panel in row)
        left, heights = float(_MARGIN), []
        for panel in row:
            place = SubElement(root, "g", transform=f"translate({left:g} {top:g})")
            heights.append(_set_panel(place, panel, heading * LINE_HEIGHT))
            left += panel.width + _MARGIN
        right, top = max(right, left), top + max(heights) + _MARGIN
    paper.attrib |= {"width": f"{right:g}", "height": f"{top:g}"}
    root.attrib = {
        "xmlns": "http://www.w3.org/2000/svg",
        "xmlns:xlink": "http://www.w3.org/1999/xlink",
        "width": f"{right:g}pt",
        "height": f"{top:g}pt",
        "viewBox": f"0 0 {right:g} {top:g}",
        "font-family": "Helvetica, Arial, sans-serif",
        "font-size": "10",
        "stroke-linejoin": "round",
    }
    for element in root.iter():
        # Word processors and drawing programs know only the older spelling.
        if "href" in element.attrib:
            element.set("xlink:href", element.attrib.pop("href"))
    return tostring(root, "unicode")


def _set_panel(place: Element, panel: DrawnPanel, heading: float) -> float:
    """Set a panel under its title and over its legend, and return their height."""
    for number, line in enumerate(wrap(panel.title, panel.width) if panel.title else []):
        title = _text(place, line, panel.width / 2, 11 + number * LINE_HEIGHT)
        title.attrib |= {"text-anchor": "middle", "font-weight": "bold"}
    SubElement(place, "g", transform=f"translate(0 {heading:g})").extend(fromstring(panel.svg))
    top = heading + panel.height
    for row in _legend_rows(panel.legend, panel.width):
        left = (panel.width - sum(_key_width(lines) for _, lines in row)) / 2
        for key, lines in row:
            entry = SubElement(place, "g", transform=f"translate({left:.1f} {top + 4:.1f})")
            entry.extend(fromstring(swatch(key)))
            for number, line in enumerate(lines):
                _text(entry, line, _SWATCH, 9 + number * LINE_HEIGHT)
            left += _key_width(lines)
        top += LINE_HEIGHT * max(len(lines) for _, lines in row) + 2
    return top


def _legend_rows(keys: list[Key], width: float) -> list[list[tuple[Key, list[str]]]]:
    rows: list[list[tuple[Key, list[str]]]] = []
    room = 0.0
    for key in keys:
        lines = wrap(key.label, width - _SWATCH - _MARGIN)
        if _key_width(lines) > room:
            rows.append([])
            room = width
        rows[-1].append((key, lines))
        room -= _key_width(lines)
    return rows


def _key_width(lines: list[str]) -> float:
    return _SWATCH + max(map(text_width, lines)) + _MARGIN


def _text(parent: Element, words: str, x: float, y: float) -> Element:
    text = SubElement(parent, "text", {"font-size": "11"}, x=f"{x:g}", y=f"{y:g}", fill=INK)
    text.text = words
    return text

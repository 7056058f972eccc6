"""Make matplotlib's SVG small, and fit to stand in a page that allows no inline styles.

All text is added here, and never passes through matplotlib. So no dollar sign can start a formula,
and the browser finds the fonts for scripts that matplotlib's own fonts lack. So are the ticks, on
which matplotlib would spend half of its time.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

from markupsafe import Markup

from services.reports.colours import CONTEXT, INK, RULE
from shared_core.base.plots import Series

Side = Literal["x", "y"]

LINE_HEIGHT = 15
MAX_LINES = 4
# Generous for an 11-unit sans serif, since the reader's font is not known.
LETTER_WIDTH = 6.4

_LONG_DECIMAL = re.compile(r"-?\d+\.\d{2,}")
_REFERENCE = re.compile(r"^(url\()?#")
# Where a line may break, from the best place to the worst.
_BREAKS = tuple(map(re.compile, (r"(?<=\s)(?=\S)", r"(?<=_)", "")))
_COORDINATES = ("d", "x", "y")
_UNSHOWABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]"
)
_SMALL_WIDTH, _SMALL_HEIGHT = 90, 28


@dataclass(frozen=True)
class Key:
    """One entry of a legend. The page sets legends, since it can wrap them to any width."""

    label: str
    colour: str
    shape: Literal["line", "box", "dot"] = "line"
    dashes: tuple[float, ...] = ()


def swatch(key: Key) -> Markup:
    marks = {
        "box": '<rect x="4" y=".5" width="12" height="9" fill="{0}" stroke="{1}" '
        'stroke-width=".5"/>',
        "dot": '<circle cx="10" cy="5" r="3" fill="{0}"/>',
        "line": '<path d="M.6 2.5H9.4" stroke="{0}" stroke-width="1.2" transform="scale(2)" '
        'stroke-linecap="round" stroke-dasharray="{2}"/>',
    }
    dashes = " ".join(map(str, key.dashes)) or "none"
    picture = Markup(f'<svg viewBox="0 0 20 10" aria-hidden="true">{marks[key.shape]}</svg>')
    return picture.format(key.colour, CONTEXT, dashes)


def small_plot(curves: Sequence[Series], colours: Mapping[str, str]) -> Markup:
    """Draw curves with no axes, to stand in a table's row. Matplotlib would take too long."""
    lines = [[(x, y) for x, y in zip(c.x, c.y, strict=True) if y is not None] for c in curves]
    if not any(lines):
        return Markup()
    xs, ys = zip(*(point for line in lines for point in line), strict=True)

    def place(value: float, among: Sequence[float], size: int) -> float:
        span = max(among) - min(among)
        return 2 + (size - 4) * ((value - min(among)) / span if span else 0.5)

    picture = ElementTree.Element(
        "svg", {"viewBox": f"0 0 {_SMALL_WIDTH} {_SMALL_HEIGHT}", "aria-hidden": "true"}
    )
    for curve, line in zip(curves, lines, strict=True):
        steps = "L".join(
            f"{place(x, xs, _SMALL_WIDTH):.0f} {_SMALL_HEIGHT - place(y, ys, _SMALL_HEIGHT):.1f}"
            for x, y in line
        )
        if steps:
            # The closing step of no length gives a single point its dot.
            colour = colours.get(curve.label, INK)
            ElementTree.SubElement(picture, "path", d=f"M{steps}h0", stroke=colour)
    return Markup(ElementTree.tostring(picture, "unicode"))


def showable(text: str) -> str:
    """Spell out control characters, and those that would reverse the text around them."""
    return _UNSHOWABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def text_width(text: str) -> float:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    marks = sum(unicodedata.category(letter) == "Mn" for letter in text)
    capitals = sum(letter.isupper() for letter in text)
    return LETTER_WIDTH * (len(text) + 0.8 * wide + 0.25 * capitals - marks)


def wrap(text: str, width: float) -> list[str]:
    """Break a label into lines that join up to it again. Only a very long one is cut short."""
    lines = [""]
    pieces = [showable(text[:1000])]
    for places in _BREAKS:
        pieces = [
            part
            for piece in pieces
            for part in (places.split(piece) if text_width(piece.rstrip()) > width else [piece])
        ]
    for piece in pieces:
        if lines[-1] and text_width((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    if len(lines) > MAX_LINES:
        lines[MAX_LINES - 1 :] = [lines[MAX_LINES - 1][:-1] + "…"]
    return lines


class Drawing:
    """One picture. `name` keeps its ids apart from those of the page's other pictures."""

    def __init__(self, source: str, name: str, description: str) -> None:
        self._root = root = ElementTree.fromstring(source)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        _prune(root)
        for element in root.iter():
            _restyle(element, name)
        root.attrib = {
            "viewBox": root.attrib["viewBox"],
            "role": "img",
            "aria-label": showable(description),
        }

    def label(self, lines: Sequence[str], x: float, y: float, upright: bool = True) -> None:
        """Centre lines of text on `x`, the first at the height `y`, or turned to read upwards."""
        turn = "" if upright else " rotate(-90)"
        place = {"transform": f"translate({x:.1f} {y:.1f}){turn}", "text-anchor": "middle"}
        look = {"class": "label", "font-size": "11", "fill": INK}
        text = ElementTree.SubElement(self._root, "text", place | look)
        for number, line in enumerate(lines):
            ElementTree.SubElement(text, "tspan", x="0", y=str(number * LINE_HEIGHT)).text = line

    def ticks(self, side: Side, edge: float, ticks: Mapping[float, str], length: float) -> None:
        """Put marks and their texts outside the bottom or the left edge, each at its place."""
        marks = []
        for place, words in ticks.items():
            if side == "x":
                marks.append(f"M{place:.1f} {edge:.1f}v{length}")
                self.note(words, place, edge + length + 11.1, "middle")
            else:
                marks.append(f"M{edge:.1f} {place:.1f}h-{length}")
                self.note(words, edge - length - 3.5, place + 3.8, "end")
        if marks and length:
            look = {"stroke": RULE, "stroke-width": "0.8"}
            ElementTree.SubElement(self._root, "path", look, d="".join(marks))

    def note(self, words: str, x: float, y: float, anchor: str) -> None:
        """Write in the ticks' style."""
        place = {"x": f"{x:.1f}", "y": f"{y:.1f}", "text-anchor": anchor}
        ElementTree.SubElement(self._root, "text", place, fill=RULE).text = showable(words)

    def markup(self) -> Markup:
        return Markup(ElementTree.tostring(self._root, "unicode"))


def _prune(parent: ElementTree.Element) -> None:
    """Drop the style sheet and the spacing, and unwrap the groups that only carry a name."""
    kept = []
    for child in parent:
        _prune(child)
        child.tail = None
        if child.tag == "g":
            child.attrib.pop("id", None)
        if child.tag == "g" and not child.attrib:
            kept += list(child)
        elif child.tag not in ("style", "metadata"):
            kept.append(child)
    parent[:] = kept
    parent.text = None


def _restyle(element: ElementTree.Element, name: str) -> None:
    """Turn styles into presentation attributes."""
    attributes = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    for declaration in attributes.pop("style", "").split(";"):
        key, _, value = map(str.strip, declaration.partition(":"))
        if value:
            attributes[key] = value
    for key, value in attributes.items():
        if key in _COORDINATES:
            rounded = _LONG_DECIMAL.sub(lambda number: f"{float(number[0]):.1f}", value)
            attributes[key] = re.sub(r"\s*([A-Za-z])\s*", r"\1", rounded)
        elif key in ("href", "clip-path"):
            attributes[key] = _REFERENCE.sub(rf"\1#{name}-", value)
        elif key == "id":
            attributes[key] = f"{name}-{value}"
    element.attrib = attributes

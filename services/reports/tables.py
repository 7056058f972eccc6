"""Tables and lists of facts, as text for the page."""

import json
import re
from dataclasses import dataclass
from typing import Literal

from services.reports.numbers import number_text, p_text
from services.store.records import Json
from shared_core.plots import Grid

Facts = list[tuple[str, str]]

_P_VALUES = re.compile(r"^p($|[ _-])| p(-value)?$", re.IGNORECASE)


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    kinds: list[Literal["text", "number", "code"]]
    rows: list[list[str]]


def text_table(grid: Grid) -> TextTable:
    kinds: list[Literal["text", "number", "code"]] = [
        "number" if any(isinstance(row[k], float) for row in grid.rows) else "text"
        for k in range(len(grid.header))
    ]
    if grid.code:
        kinds[-1] = "code"
    rows = [list(map(_cell, row, grid.header)) for row in grid.rows]
    return TextTable(grid.title, grid.header, kinds, rows)


def listed_facts(values: Json) -> Facts:
    """Return the fields of a request that hold something."""
    return [
        (name, ", ".join(map(_plain, value)) if isinstance(value, list) else _plain(value))
        for name, value in values.items()
        if value not in (None, [], {})
    ]


def metadata_facts(metadata: Json) -> Facts:
    return [(name, _plain(value)) for name, value in metadata.items()]


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _cell(value: str | float | None, heading: str) -> str:
    if value is None or isinstance(value, str):
        return "–" if value is None else value
    return p_text(value) if _P_VALUES.search(heading) and 0 <= value <= 1 else number_text(value)

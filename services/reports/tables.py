"""Tables and lists of facts, as text for the page."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from markupsafe import Markup

from services.reports.numbers import column_text, p_text
from services.reports.svg import Key, small_plot
from services.store.records import Json
from shared_core.base.plots import Grid

Facts = list[tuple[str, str]]

NO_VALUE = "–"
MAX_ROWS = 500
MAX_LISTED = 30
LONG_CELL, SHORT_HEADING = 20, 12
PHONE_LETTERS, PAPER_LETTERS, WRAPPED_LETTERS = 44, 90, 12
MANY_ROWS, MANY_COLUMNS = 30, 9
_WORDED_NUMBER = re.compile(r"[-−]?[\d,.]+%?")
# A Grid does not say what a column holds, so its heading must. Each pattern is for a whole heading,
# since some end in a user's own words, as in "Difference, A − P".
_IN_ONE_UNIT = re.compile(
    r"(sandwich )?(estimate|lower|upper)( [\d.]+%)?|(difference|odds ratio|rate ratio)(, .*)?",
    re.IGNORECASE,
)
_P_VALUES = re.compile(r"(adjusted |sandwich )?p(-value)?( \(.*\))?", re.IGNORECASE)


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    kinds: list[Literal["text", "number", "code"]]
    rows: list[list[str]]
    note: str
    strong: frozenset[int]
    plots: list[Markup]
    legend: list[Key]

    @property
    def is_wide(self) -> bool:
        """Whether a phone would have to scroll it, and so shows each row as a card."""
        wrapped = [max(h.split(" "), key=len) if len(h) > SHORT_HEADING else h for h in self.header]
        columns = zip(wrapped, *self.rows, strict=True)
        widths = (max(map(_unbroken, column)) + 2 for column in columns)
        return bool(self.plots) or "code" in self.kinds or sum(widths) > PHONE_LETTERS

    @property
    def outgrows_paper(self) -> bool:
        """Whether small type and wrapped words leave it too wide, so that it prints as cards."""
        words = (max(heading.split(" "), key=len) for heading in self.header)
        widths = (
            max(len(word), *map(len, cells)) if kind == "number" else WRAPPED_LETTERS
            for kind, word, *cells in zip(self.kinds, words, *self.rows, strict=True)
        )
        return sum(width + 2 for width in widths) > PAPER_LETTERS * (1.25 if self.is_dense else 1)

    @property
    def is_dense(self) -> bool:
        """Whether it needs smaller type to fit the page."""
        return len(self.header) >= MANY_COLUMNS

    @property
    def is_long(self) -> bool:
        """Whether a screen scrolls it in a box of its own, so that what follows stays in reach."""
        return len(self.rows) > MANY_ROWS


def text_table(grid: Grid, colours: Mapping[str, str]) -> TextTable:
    shown = grid.rows[: grid.shown_rows or MAX_ROWS]
    columns = [[row[k] for row in shown] for k in range(len(grid.header))]
    kinds: list[Literal["text", "number", "code"]] = [
        "number" if _holds_numbers(cells) else "text" for cells in columns
    ]
    if grid.code:
        kinds[-1] = "code"
    rows = list(map(list, zip(*_texts(columns, grid.header), strict=True)))
    note = grid.note
    if len(grid.rows) > len(rows):
        note += f" These are the first {len(rows):,} of {len(grid.rows):,} rows; the CSV has all."
    elif len(rows) > MANY_ROWS:
        note += f" The table has {len(rows):,} rows."
    plots = grid.plots[:MAX_ROWS]
    labels = dict.fromkeys(series.label for curves in plots for series in curves)
    return TextTable(
        grid.title,
        grid.header,
        kinds,
        rows,
        note.strip(),
        frozenset(grid.strong),
        [small_plot(curves, colours) for curves in plots],
        [Key(label, colours[label]) for label in labels if label in colours],
    )


def _unbroken(cell: str) -> int:
    """Return the letters that a cell needs across. A short one is not wrapped."""
    return min(len(cell), LONG_CELL)


def listed_facts(values: Json) -> Facts:
    """Return the fields of a request that hold something."""
    return [
        (name, _listed(value) if isinstance(value, list) else _plain(value))
        for name, value in values.items()
        if value not in (None, [], {})
    ]


def metadata_facts(metadata: Json) -> Facts:
    return [(name, _plain(value)) for name, value in metadata.items()]


def _listed(values: list[object]) -> str:
    more = f" and {len(values) - MAX_LISTED:,} more" if len(values) > MAX_LISTED else ""
    return ", ".join(map(_plain, values[:MAX_LISTED])) + more


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _holds_numbers(cells: Sequence[str | float | None]) -> bool:
    words = [cell for cell in cells if isinstance(cell, str)]
    is_worded = bool(words) and all(map(_WORDED_NUMBER.fullmatch, words))
    return is_worded or any(isinstance(cell, float) for cell in cells)


def _texts(columns: list[list[str | float | None]], header: list[str]) -> Iterator[list[str]]:
    """Estimates and their intervals share one number of decimals."""
    numbers = [[cell for cell in cells if isinstance(cell, float)] for cells in columns]
    alike = [k for k, heading in enumerate(header) if _IN_ONE_UNIT.fullmatch(heading)]
    shared = column_text([number for k in alike for number in numbers[k]])
    for k, cells in enumerate(columns):
        is_p = _P_VALUES.fullmatch(header[k]) and all(0 <= number <= 1 for number in numbers[k])
        text = p_text if is_p else shared if k in alike else column_text(numbers[k])
        yield [text(c) if isinstance(c, float) else NO_VALUE if c is None else c for c in cells]

"""Find the cells that a request means by a value, as in a filter or an order of levels."""

import unicodedata
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property, partial

from shared_core.data.text import cell_text, folded, trim

Places = dict[Hashable, list[int]]


class CellIndex:
    """A column's distinct cells, and the value labels of those that are codes.

    Case and spaces do not count, except among the spellings that are kept `apart`.
    1 finds "01" only if no cell is spelt "1".
    """

    def __init__(
        self,
        cells: Sequence[str],
        labels: Mapping[str, str] | None = None,
        apart: Collection[str] = (),
    ) -> None:
        self.cells, self._apart = cells, apart
        self.shown = [labels.get(cell, cell) for cell in cells] if labels else cells

    def find(self, value: object) -> list[int]:
        """Return the places of the cells that the value stands for."""
        text = cell_text(value)
        for key, places in self._spellings:
            if (wanted := key(text)) is not None and wanted in places:
                return places[wanted]
        return []

    @cached_property
    def _spellings(self) -> list[tuple[Callable[[str], Hashable], Places]]:
        ways: list[tuple[Callable[[str], Hashable], Sequence[str]]] = [
            (partial(level_key, apart=self._apart), self.shown),
            (partial(level_key, apart=self._apart), self.cells),
            (_value, self.cells),
        ]
        found = []
        for key, cells in ways:
            places: Places = {}
            for place, cell in enumerate(cells):
                places.setdefault(key(cell), []).append(place)
            found.append((key, places))
        return found


def level_key(label: str, apart: Collection[str]) -> str:
    """Return what the spellings of one level share. `apart` holds folded labels."""
    key = folded(label)
    return f"{key} {unicodedata.normalize('NFC', trim(label))}" if key in apart else key


def _value(text: str) -> float | str | None:
    """Return the number, or the date less its midnight. Long digits would be rounded: not those."""
    text = text.strip()
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        return text.replace("T", " ").removesuffix(" 00:00:00")
    return number if abs(number) < 1e15 else None

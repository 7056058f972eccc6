"""Find a table's columns by name, forgiving case and spaces where only one column fits."""

from collections.abc import Callable
from functools import cached_property

import pandas as pd

from shared_core.data.cells import Column
from shared_core.data.notes import NO_NOTE, notes_of
from shared_core.data.text import cell_text, folded
from shared_core.errors import DataError, listed, quoted, suggestion
from shared_core.schema import Notice


class Lookup:
    """The columns of a frame, and the named levels of its index, under names that are text."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.n_rows = len(table)
        self.warnings: list[Notice] = []
        self.names = [_name_text(name) for name in table.columns.tolist()]
        self._table, self._notes = table, notes_of(table)
        self._levels = {
            _name_text(name): level
            for level, name in enumerate(table.index.names)
            if name is not None and _name_text(name) not in self.names
        }
        self.names += self._levels
        self._exact = self._places_by(str)

    def find(self, name: str, field: str = "columns") -> str | None:
        """Return the table's own spelling of the name, or None. Several fits are an error."""
        places = self._exact.get(name) or self._near(name)
        if len(places) > 1:
            fits = [self.names[place] for place in places]
            advice = "Give one of those names exactly." if len(set(fits)) > 1 else "Rename them."
            raise DataError(
                "ambiguous_column",
                f"The name {quoted(name)} fits {len(fits)} columns: {listed(fits)}. {advice}",
                field,
            )
        return self.names[places[0]] if places else None

    def column(self, name: str, field: str) -> Column:
        """Return the column that the request field names."""
        found = self.find(name, field)
        if found is None:
            message = f"The table has no column {quoted(name)}. {suggestion(name, self.names)}"
            raise DataError("missing_column", message, field)
        if found in self._levels:
            cells = pd.Series(self._table.index.get_level_values(self._levels[found]))
        else:
            cells = self._table.iloc[:, self._exact[found][0]]
        return Column(found, cells, field, self._notes.get(found, NO_NOTE), self.warnings)

    def values(self, name: str, field: str) -> Column:
        """Return a column to be read as numbers, unless its reader found that unsafe."""
        column = self.column(name, field)
        if column.note.problem:
            raise DataError(*column.note.problem, field)
        return column

    def _near(self, name: str) -> list[int]:
        for key, places in self._forgiving:
            if key(name) in places:
                return places[key(name)]
        # Readers number the columns that share a name.
        numbered = [self._exact.get(f"{name} ({k})", []) for k in (1, 2)]
        return numbered[0] + numbered[1] if all(numbered) else []

    @cached_property
    def _forgiving(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        aliases: dict[str, list[int]] = {}
        for name, note in self._notes.items():
            if note.alias:
                aliases.setdefault(folded(note.alias), []).extend(self._exact.get(name, []))
        return [
            (folded, self._places_by(folded)),
            (_without_underscores, self._places_by(_without_underscores)),
            (folded, aliases),
        ]

    def _places_by(self, key: Callable[[str], str]) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(key(name), []).append(place)
        return places


def _without_underscores(name: str) -> str:
    return folded(name).replace("_", "")


def _name_text(name: object) -> str:
    if isinstance(name, tuple):
        return "_".join(filter(None, map(cell_text, name)))
    return cell_text(name)

"""Find a table's columns by name, forgiving case and spaces where only one column fits."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices, Mask
from shared_core.base.errors import DataError, fix, listed, quoted, suggestion
from shared_core.base.schema import Notice
from shared_core.data.text import are_digits, cell_text, folded
from shared_core.tables.bounds import unsigned
from shared_core.tables.cells import Column
from shared_core.tables.doubts import Doubt, Fix
from shared_core.tables.notes import NO_NOTE, notes_of
from shared_core.tables.numbers import open_cells
from shared_core.tables.standards import checked_columns, is_named


class Lookup:
    """The columns of a frame, and the named levels of its index, under names that are text.

    Rows can be left out and cells replaced. The frame itself stays as it is.
    """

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
        self._rows: Indices | None = None
        self._replaced: dict[int, pd.Series] = {}
        self._columns: dict[int, dict[str, Column]] = {}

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
            hint = next(iter(self._notes.values()), NO_NOTE).encoding_hint
            raise DataError("missing_column", message + hint, field)
        return self.at(self._exact[found][0], field)

    def optional(self, name: str | None, field: str) -> Column | None:
        """Return the column if there is one. Whoever needs it reports its absence."""
        return self.column(name, field) if name and self.find(name, field) else None

    def at(self, place: int, field: str = "columns") -> Column:
        """Return the column of `names[place]`."""
        by_field = self._columns.setdefault(place, {})
        if field not in by_field:
            known = next(reversed(by_field.values()), None)
            by_field[field] = known.named_by(field) if known else self._read(place, field)
        return by_field[field]

    def others(self, used: Sequence[str | None]) -> Iterator[Column]:
        """Yield the columns that have none of these names."""
        taken = set(used)
        return (self.at(place) for place, name in enumerate(self.names) if name not in taken)

    def checked(self, pattern: str, field: str = "columns") -> list[Column]:
        """Return the columns whose names fit one of the patterns in `standards`."""
        return [self.at(self._exact[n][0], field) for n in self._checked if is_named(n, pattern)]

    def doubt(self, code: str, message: str, field: str, *fixes: Fix) -> None:
        self.warnings.append(Doubt(code=code, message=message, field=field, fixes=[*fixes]))

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code=code, message=message))

    def keep(self, marked: Mask) -> None:
        """Leave out the other rows. Messages go on counting rows as the table does."""
        if not marked.all():
            self._take(np.flatnonzero(marked))

    def part(self, places: Indices | None = None) -> "Lookup":
        """Return a copy, with only these of the remaining rows if any are given."""
        part = copy(self)
        part.warnings, part._notes = list(self.warnings), dict(self._notes)
        part._replaced, part._columns = dict(self._replaced), {}
        if places is not None:
            part._take(places)
        return part

    def _take(self, places: Indices) -> None:
        self._rows = places if self._rows is None else self._rows[places]
        self._replaced = {place: cells.take(places) for place, cells in self._replaced.items()}
        self.n_rows, self._columns = len(places), {}

    def replace_cells(self, name: str, cells: pd.Series) -> None:
        self._replaced[self._exact[name][0]] = cells
        self._forget(name)

    def set_levels(self, name: str, levels: Sequence[str]) -> None:
        note = self._notes.get(name, NO_NOTE)
        self._notes[name] = replace(note, levels=levels, own_levels=note.own_levels or note.levels)
        self._forget(name)

    def is_text_beside_numbers(self, name: str) -> bool:
        """Whether the column, before any filter, is digits as text in a table that has numbers."""
        if self._notes.get(name, NO_NOTE).was_text:
            return True
        if name in self._levels or not any(kind.kind in "iuf" for kind in self._table.dtypes):
            return False
        cells = self._table.iloc[:, self._exact[name][0]]
        whole = Column(name, cells, "", NO_NOTE, [])
        return pd.api.types.infer_dtype(cells) == "string" and are_digits(whole.text())

    def row_number(self, row: int) -> int:
        """Return the number, counted from 1, that one of the remaining rows has in the table."""
        return int(row if self._rows is None else self._rows[row]) + 1

    def values(self, name: str, field: str) -> Column:
        """Return a column to be read as numbers, unless its reader found that unsafe."""
        return self.readable(self.column(name, field))

    def readable(self, column: Column) -> Column:
        problem = column.note.problem
        # A filter may have left out every cell whose decimal mark is in doubt.
        if problem and (
            problem[0] != "ambiguous_number" or open_cells(unsigned(column.text())).any()
        ):
            marks = {".": "point", ",": "comma"} if problem[0] == "ambiguous_number" else {}
            fixes = [
                fix(f"Read the file with a decimal {word}") | {"reading": {"decimal": mark}}
                for mark, word in marks.items()
            ]
            raise DataError(*problem, column.field, fixes)
        return column

    def _read(self, place: int, field: str) -> Column:
        name = self.names[place]
        if place in self._replaced:
            cells = self._replaced[place]
        else:
            if name in self._levels:
                cells = pd.Series(self._table.index.get_level_values(self._levels[name]))
            else:
                cells = self._table.iloc[:, place]
            cells = cells if self._rows is None else cells.take(self._rows)
        return Column(name, cells, field, self._notes.get(name, NO_NOTE), self.warnings, self._rows)

    def _forget(self, name: str) -> None:
        for place in self._exact.get(name, ()):
            self._columns.pop(place, None)

    def _near(self, name: str) -> list[int]:
        for key, places in self._forgiving:
            if key(name) in places:
                return places[key(name)]
        # Readers number the columns that share a name.
        numbered = [self._exact.get(f"{name} ({k})", []) for k in (1, 2)]
        return numbered[0] + numbered[1] if all(numbered) else []

    @cached_property
    def _checked(self) -> list[str]:
        return checked_columns(self.names, traits=True)

    @cached_property
    def _forgiving(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        aliases: dict[str, list[int]] = {}
        for name, note in self._notes.items():
            for alias in set(map(folded, filter(None, [note.alias, *(note.other_names or ())]))):
                aliases.setdefault(alias, []).extend(self._exact.get(name, []))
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

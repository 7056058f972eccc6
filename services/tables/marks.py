"""The parameters `missing` and `not_missing`: which cells mean a gap, and in which columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from services.tables.options import ReadOptions
from services.tables.raw import RawColumn
from shared_core.base.errors import quoted, suggestion
from shared_core.base.schema import Notice
from shared_core.data.text import MISSING, MISSING_NUMBERS, folded, text_array, trim
from shared_core.tables.numbers import parse_numbers


@dataclass(frozen=True)
class Marks:
    """The user's marks: those for `every` column, and those that `named` one, by its name."""

    every: frozenset[str]
    named: dict[str, frozenset[str]]

    @classmethod
    def of(
        cls, options: ReadOptions, columns: Sequence[RawColumn], warnings: list[Notice]
    ) -> "Marks":
        """Read `999|score=99`. What stands before the sign must be a column, or it is a mark."""
        names = {folded(n): c.name for c in columns for n in (c.note.alias, c.name) if n}
        every, named = set(), dict[str, frozenset[str]]()
        for mark in sorted(_split(options.missing)):
            parts = [
                (mark[: sign.start()], mark[sign.end() :]) for sign in re.finditer("[=:]", mark)
            ]
            name, code = next(((n, c) for n, c in parts if folded(n) in names), ("", mark))
            if name:
                column = names[folded(name)]
                named[column] = named.get(column, frozenset()) | {trim(code)}
                continue
            every.add(mark)
            if found := re.fullmatch(r"(\w[^=]*)=.+", mark):
                message = (
                    f"The parameter missing names a column {quoted(found[1])} that the table "
                    f"lacks. {suggestion(found[1], (c.name for c in columns))}"
                )
                warnings.append(Notice(code="setting_unmatched", message=message))
        return cls(frozenset(every), named)

    def applied(self, column: RawColumn, values: Any = None) -> RawColumn:
        """Empty the marked cells: by their text, or by their `values` if they read as numbers."""
        own = self.named.get(column.name, frozenset())
        cells, emptied = column.cells, dict(column.note.emptied or {})
        for mark in sorted(self.every | own):
            if values is not None:
                hit = pa.array(values == parse_numbers(text_array([mark]), ".")[0])
            elif pa.types.is_large_string(cells.type):
                hit = pc.equal(cells, mark)
            else:
                break
            before, cells = cells.null_count, pc.if_else(hit, None, cells)
            if mark not in own and cells.null_count > before:
                emptied[mark] = emptied.get(mark, 0) + cells.null_count - before
        return replace(column, cells=cells, note=replace(column.note, emptied=emptied or None))

    def __bool__(self) -> bool:
        return bool(self.every or self.named)


def usual_marks(options: ReadOptions, typed: bool) -> frozenset[str]:
    """Return the cells that mean a missing value in a column of any kind, without being told."""
    return (frozenset({""}) if typed else MISSING) - _split(options.not_missing)


def number_marks(options: ReadOptions) -> frozenset[str]:
    """Return the cells that do so among numbers."""
    return MISSING_NUMBERS - _split(options.not_missing)


def _split(marks: str | None) -> frozenset[str]:
    return frozenset(filter(None, map(trim, (marks or "").split("|"))))

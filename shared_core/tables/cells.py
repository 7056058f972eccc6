"""Read one column of a table as numbers, as labels, or as whichever of the two it holds."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.caching import kept_on_first
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.base.schema import Notice
from shared_core.data.curves import Covariate
from shared_core.data.text import (
    MISSING_NUMBERS,
    Text,
    as_text,
    cell_text,
    folded,
    holds,
    is_padded,
    matches,
    narrowed,
    present,
    tidy,
    trim,
)
from shared_core.tables.doubts import Doubt, Fix
from shared_core.tables.matching import CellIndex, level_key
from shared_core.tables.notes import ColumnNote
from shared_core.tables.numbers import (
    ambiguous_number,
    evident_mark,
    open_cells,
    parse_numbers,
)

# Squares and fourth powers of larger values overflow.
LARGEST_VALUE = 1e60
# Text among more distinct numbers than this is a fault in a measurement, not a factor's level.
MAX_NUMERIC_LEVELS = 10
# In AA, Aa and aa, the case tells the alleles apart.
_GENOTYPE, MAX_GENOTYPES = r"(?:([a-z])[/|]?\1){1,3}", 30
BEYOND_A_LIMIT = r"^(?:[<>≤≥]|(?i:b?l?lo[dq]|bl[dq]|bdl|bql|n\.?d\.?)$)"


@dataclass(frozen=True, eq=False)
class Column:
    """A column in use: the request `field` that named it, and the job's list of `warnings`.

    If some of the table's rows were left out, `rows` holds the places of those that remain.
    """

    name: str
    cells: pd.Series
    field: str
    note: ColumnNote
    warnings: list[Notice]
    rows: Indices | None = None

    def named_by(self, field: str) -> "Column":
        """Return the column for another field of the request, with all that is known of it."""
        twin = copy(self)
        vars(twin)["field"] = field
        return twin

    def error(self, code: str, predicate: str) -> DataError:
        return DataError(code, f"Column {quoted(self.name)} {predicate}", self.field)

    def warn(self, code: str, predicate: str) -> None:
        self.warnings.append(Notice(code=code, message=f"Column {quoted(self.name)} {predicate}"))

    def doubt(self, code: str, predicate: str, *fixes: Fix) -> None:
        message = f"Column {quoted(self.name)} {predicate}"
        self.warnings.append(Doubt(code=code, message=message, field=self.field, fixes=[*fixes]))

    def first_of(self, marked: Mask) -> str:
        """Return a clause that shows the first marked cell and counts them."""
        row, count = int(marked.argmax()), int(marked.sum())
        others = f" ({count:,} such rows)" if count > 1 else ""
        cell = cell_text(self.cells.iloc[row])
        return f"row {self.row_number(row)} holds {quoted(cell)}{others}"

    def row_number(self, row: int) -> int:
        return int(row if self.rows is None else self.rows[row]) + 1

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype.kind in "iufb"

    @kept_on_first
    def text(self) -> Text:
        """Return the cells as the text of numbers or dates, with the usual marks of a gap null."""
        return narrowed(tidy(as_text(self.cells), MISSING_NUMBERS))

    @cached_property
    def distinct(self) -> tuple[Indices, Text]:
        """Each row's index into the distinct labels, once those are trimmed and composed."""
        try:
            codes, distinct = pd.factorize(self.cells)
        except TypeError:
            raise self.error(
                "not_labels", "must hold one label in each cell, not a list."
            ) from None
        labels = tidy(as_text(distinct), [""])
        if is_padded(labels):
            cells = labels.to_pylist()
            meant = _in_two_encodings(set(cells), self.note.guessed_encoding or "cp1252")
            composed = [c and unicodedata.normalize("NFC", meant.get(c, c)) for c in cells]
            labels = as_text(pd.Index(composed, dtype="str"))
        encoded = labels.dictionary_encode()
        recoded = np.append(encoded.indices.fill_null(-1).to_numpy(), -1).astype(np.intp)
        return recoded[codes], encoded.dictionary

    @cached_property
    def codes(self) -> Indices:
        """A number for each distinct cell, -1 where missing."""
        return pd.factorize(self.cells)[0] if self.is_numeric else self.distinct[0]

    @property
    def blank(self) -> Mask:
        return self.cells.isna().to_numpy() if self.is_numeric else self.codes < 0

    @property
    def has_value(self) -> Mask:
        """The cells that are neither empty nor a mark of a missing number."""
        return ~self.blank if self.is_numeric else present(self.text())

    def holding(self, pattern: str) -> Mask:
        """Return the rows whose label matches the RE2 pattern."""
        codes, labels = self.distinct
        return np.append(matches(narrowed(labels), pattern), False)[codes]

    def index(self) -> CellIndex:
        """Return the labels of `distinct`, ready to be searched for a request's values."""
        return CellIndex(self.distinct[1].to_pylist(), self.note.labels, self.apart)

    @property
    def categories(self) -> list[str] | None:
        kind = self.cells.dtype
        return (
            list(map(cell_text, kind.categories)) if isinstance(kind, pd.CategoricalDtype) else None
        )

    @cached_property
    def apart(self) -> set[str]:
        """The folded labels whose spellings are different levels: declared ones, and genotypes."""
        note = self.note
        declared = (note.levels, note.own_levels, self.categories, note.labels.values())
        found = {key for each in declared for key, count in _spellings(each or ()) if count > 1}
        if self.is_numeric or len(self.distinct[1]) > MAX_GENOTYPES:
            return found
        seen = _spellings(self.distinct[1].to_pylist())
        return found | {key for key, count in seen if count > 2 and re.fullmatch(_GENOTYPE, key)}


def _in_two_encodings(labels: Collection[str | None], page: str) -> dict[str, str]:
    """Map the labels that joined files split, as "contrôle" and "contrÃ´le", to one."""
    meant: dict[str, str] = {}
    for label in (label for label in labels if label and not label.isascii()):
        # The second byte of "à" reads as a space, which was trimmed.
        for whole in (label, f"{label}\u00a0"):
            with suppress(UnicodeError):
                text = whole.encode(page).decode()
                if (twin := text.encode("cp1252").decode(page)) in labels:
                    meant[label] = meant[twin] = text
    return meant


def _spellings(labels: Iterable[str]) -> Iterable[tuple[str, int]]:
    return Counter(map(folded, set(map(trim, labels)))).items()


def as_numbers(column: Column) -> Vector:
    """Return the cells as floats, NaN where missing. Text and infinity are errors."""
    values, unread = parse_cells(column)
    if unread.any():
        raise not_numeric(column, values, unread)
    return values


def as_identities(column: Column) -> Indices:
    """Return a number for each distinct label, -1 where missing. 007 is not 7, nor a1 A1."""
    if column.is_numeric:
        return column.codes
    codes, labels = column.distinct
    alike = len(labels) - len(pc.unique(pc.utf8_ltrim(pc.utf8_lower(narrowed(labels)), "0")))
    if alike:
        # Results hold no identifiers, so the labels are not shown.
        column.warn(
            "similar_labels",
            f"has labels that differ only in case or leading zeros ({alike:,} of them), which "
            "were kept apart. If they mean the same, spell them the same.",
        )
    return codes


def as_labels(column: Column) -> tuple[Indices, tuple[str, ...]]:
    """Return each row's index into the labels, -1 where missing, and the labels.

    They are sorted, unless the column's note gives their order. Labels that differ only in case
    or spaces become their commonest spelling, unless they are declared as different levels.
    """
    if column.is_numeric:
        codes, numbers = pd.factorize(column.cells, sort=True)
        index = CellIndex(list(map(cell_text, numbers)), column.note.value_labels, column.apart)
    else:
        codes, labels = _merged_labels(column)
        index = CellIndex(labels, apart=column.apart)
    if column.note.levels is None:
        return codes, tuple(index.shown)
    order = _asked_order(column, index)
    return np.append(np.argsort(order), -1)[codes], tuple(index.shown[k] for k in order)


def _asked_order(column: Column, index: CellIndex) -> list[int]:
    """Put the listed levels first. One that is absent is a fault only if another is not listed."""
    found = {level: index.find(level) for level in column.note.levels or ()}
    order = dict.fromkeys(place for places in found.values() for place in places)
    rest = [place for place in range(len(index.cells)) if place not in order]
    if rest and (absent := [level for level, places in found.items() if not places]):
        raise DataError(
            "unknown_level",
            f"Column {quoted(column.name)} has no level {quoted(absent[0])}. "
            f"{suggestion(absent[0], (index.shown[place] for place in rest))}"
            f"{column.note.encoding_hint}",
            "columns.levels",
        )
    return [*order, *rest]


def _merged_labels(column: Column) -> tuple[Indices, tuple[str, ...]]:
    codes, distinct = column.distinct
    spellings: list[str] = distinct.to_pylist()
    counts = np.bincount(codes[codes >= 0], minlength=len(spellings))
    alike: dict[str, list[int]] = {}
    for code in sorted(range(len(spellings)), key=lambda code: (-counts[code], spellings[code])):
        alike.setdefault(level_key(spellings[code], column.apart), []).append(code)
    levels = [alike[key] for key in _level_order(column, list(alike))]
    recoded = np.full(len(spellings) + 1, -1, np.intp)
    for level, members in enumerate(levels):
        recoded[members] = level
    if merged := [listed((spellings[k] for k in same), 4) for same in levels if len(same) > 1]:
        column.warn(
            "labels_merged",
            f"has labels that differ only in case or spaces, which were merged: "
            f"{'; '.join(merged[:5])}. If they mean different things, list each in "
            "columns.levels.",
        )
    if stray := [
        same[0]
        for key, same in alike.items()
        if key.endswith((".", ",", ";")) and key[:-1] in alike
    ]:
        column.warn(
            "similar_labels",
            f"has labels that differ from another only in a closing mark, which were kept apart: "
            f"{listed((spellings[k] for k in stray), 4)}. If they mean the same, "
            "spell them the same.",
        )
    return recoded[codes], tuple(spellings[members[0]] for members in levels)


def as_covariate(column: Column) -> Covariate:
    """Return a numeric covariate if every cell reads as a number, else a factor."""
    if column.note.levels is not None or column.categories is not None:
        return _as_factor(column)
    values, unread = parse_cells(column)
    if column.note.value_labels and column.is_numeric:
        column.warn(
            "read_as_factor",
            "has a label for each of its codes, so it was used as a factor. "
            "Remove its value labels to use it as a number.",
        )
    elif not unread.any():
        # A few percentages, such as the strengths of a cream, are levels.
        is_level = not column.is_numeric and holds(column.text(), "%")
        if not is_level or len(column.distinct[1]) > MAX_NUMERIC_LEVELS:
            return Covariate(values)
    elif len(numbers := values[~np.isnan(values)]):
        censored = len(numbers) > unread.sum() and matches(column.text(), BEYOND_A_LIMIT).any()
        if censored or len(np.unique(numbers)) > MAX_NUMERIC_LEVELS:
            raise not_numeric(column, values, unread)
        column.warn(
            "read_as_factor",
            f"holds numbers, but {column.first_of(unread)}, so it was used as a factor. "
            "Replace the text to use it as a number.",
        )
    return _as_factor(column)


def _as_factor(column: Column) -> Covariate:
    codes, levels = as_labels(column)
    return Covariate(np.where(codes < 0, np.nan, codes), levels)


def parse_cells(column: Column) -> tuple[Vector, Mask]:
    """Return the numbers, and the cells that hold something else."""
    if column.is_numeric:
        values = column.cells.to_numpy(np.float64, na_value=np.nan)
        unread = np.zeros(len(values), bool)
    else:
        text = _without_percent(column.text())
        mark = column.note.decimal or evident_mark(text)
        values = parse_numbers(text, mark or ".")
        unread = np.isnan(values) & present(text)
        if mark is None and not unread.any() and holds(text, ","):
            commas = open_cells(text) & matches(text, ",")
            if commas.any():
                problem = ambiguous_number(column.name, text, commas, column.rows)
                raise DataError(*problem, column.field)
    if not unread.any():
        check_finite(column, values)
    return values, unread


def check_finite(column: Column, values: Vector) -> None:
    if (wild := np.abs(values) > LARGEST_VALUE).any():
        raise column.error(
            "not_finite",
            f"must be finite and below {LARGEST_VALUE:g}, but {column.first_of(wild)}. "
            "Correct those cells or leave them empty; the logarithm of zero is a common cause.",
        )


def _without_percent(text: Text) -> Text:
    """Take off a percent sign that every cell has. Beside 58%, 0.6 could be 60% or 0.6%."""
    if holds(text, "%") and (matches(text, r"\d\pZ?%$") == present(text)).all():
        return pc.replace_substring_regex(text, r"\pZ?%$", "")
    return text


def not_numeric(column: Column, values: Vector, unread: Mask) -> DataError:
    first = column.text().slice(int(unread.argmax()), 1)
    if matches(first, BEYOND_A_LIMIT)[0]:
        advice = (
            "Only the response can lie beyond a detection limit, written as <50, >50 or BLQ. "
            "Replace other such cells, with columns.recode or in the file."
        )
    elif matches(first, r"\d\pZ?%$")[0]:
        advice = "Write a percent sign in all of its cells, or in none."
    elif evident_mark(first):
        advice = "Write all its numbers with the same decimal mark."
    elif np.isnan(values).all():
        advice = "Check that it is the right column, and that its cells hold numbers without units."
    elif unread[0] and unread.sum() == 1:
        advice = "If that row holds units or more headings, remove it. Otherwise correct the cell."
    else:
        advice = (
            "Replace such values with numbers or leave those cells empty, or name them in the "
            "parameter missing when the file is read."
        )
    return column.error("not_numeric", f"must be numeric, but {column.first_of(unread)}. {advice}")


def _level_order(column: Column, keys: list[str]) -> list[str]:
    """Sort labels by the alphabet and digits by value, unless a categorical gives their order."""
    if all(key.isascii() and key.isdigit() for key in keys):
        keys = sorted(keys, key=lambda key: (len(key.lstrip("0")), key.lstrip("0"), key))
    else:
        keys = sorted(keys)
    place = {level_key(name, column.apart): k for k, name in enumerate(column.categories or ())}
    return sorted(keys, key=lambda key: place.get(key, -1))

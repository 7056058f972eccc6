"""Numbers written as text, with either decimal mark and any thousands separator."""

import re
from contextlib import suppress
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shared_core.base.arrays import Indices, Mask, Vector
from shared_core.base.errors import quoted
from shared_core.data.text import Text, holds, matches, sample

Mark = Literal[".", ","]

_SPACERS = " '’\u00a0\u2009\u202f"
# Python's patterns look at a few cells. Arrow compiles its own at each call, which adds up over
# the thousands of columns of a wide table.
_PLAIN = re.compile(r"-?\d{1,30}(?:[.,]\d{1,30})?(?:[eE][+-]?\d{1,3})?", re.ASCII)
_PROOF = re.compile(r"-?(?:0[.,]\d{1,30}|\d{1,30}[.,](?:\d\d?|\d{4,30}))", re.ASCII)
# 1,234 or 1.234: three decimals, or a thousands separator.
_OPEN = r"^[+−-]?[1-9]\d{0,2}[.,]\d{3}$"


def _pattern(mark: Mark, separator: Mark) -> str:
    whole = "|".join(
        [
            r"\d+",
            rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+",
            rf"[1-9]\d{{0,2}}(?:[{_SPACERS}]\d{{3}})+",
            *([r"[1-9]\d?(?:,\d\d)+,\d{3}"] if separator == "," else []),  # 12,34,567 in India
        ]
    )
    digits = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return rf"^[+−-]?(?:{digits}|(?i:inf|infinity))$"


_NUMBER: dict[Mark, str] = {".": _pattern(".", ","), ",": _pattern(",", ".")}
ANY_NUMBER = "|".join(_NUMBER.values())


def parse_numbers(text: Text, mark: Mark) -> Vector:
    """Return tidy cells as floats: NaN where missing, or not a number with this decimal mark."""
    separator = "," if mark == "." else "."
    # A cast that fails is slow, so look at a few cells first.
    if not holds(text, separator) and starts_plain(text):
        with suppress(pa.ArrowInvalid):
            return _floats(text if mark == "." else _commas_to_points(text))
    text = pc.if_else(pc.match_substring_regex(text, _NUMBER[mark]), text, None)
    for old, new in (*((c, "") for c in separator + _SPACERS), ("−", "-"), (",", ".")):
        if holds(text, old):
            text = pc.replace_substring(text, old, new)
    return _floats(text)


def starts_plain(text: Text) -> bool:
    """Whether the first few cells are numbers with no thousands separator."""
    return all(map(_PLAIN.fullmatch, sample(text, 20).to_pylist()))


def evident_mark(text: Text) -> Mark | None:
    """Return the decimal mark that the cells prove, as 1,25 and 1,234.5 do and 1,234 does not."""
    marks = [mark for mark in _NUMBER if holds(text, mark)]
    if not marks:
        return None
    if len(marks) == 1 and any(map(_PROOF.fullmatch, sample(text, 20).to_pylist())):
        return marks[0]
    for cells in (sample(text), text):
        point, comma = matches(cells, _NUMBER["."]), matches(cells, _NUMBER[","])
        points, commas = np.sum(point & ~comma), np.sum(comma & ~point)
        if points or commas:
            return "." if points >= commas else ","
    return None


def open_cells(text: Text) -> Mask:
    """Return the cells whose value depends on which mark is the decimal one."""
    return matches(text, _OPEN) if holds(text, ".,") else np.zeros(len(text), bool)


def ambiguous_number(
    name: str, text: Text, cells: Mask, rows: Indices | None = None
) -> tuple[str, str]:
    """Return the code and message for a column that its `open_cells` leave undecided."""
    row = int(cells.argmax())
    cell = text[row].as_py()
    row = row if rows is None else int(rows[row])
    whole, fraction = cell.replace(".", "").replace(",", ""), cell.replace(",", ".")
    as_whole, as_fraction = (".", ",") if "," in cell else (",", ".")
    return (
        "ambiguous_number",
        f"Column {quoted(name)} is ambiguous: {quoted(cell)} in row {row + 1} could be {whole} or "
        f'{fraction}. Read the file with decimal="{as_whole}" for the first or '
        f'decimal="{as_fraction}" for the second, or give plain numbers.',
    )


def _commas_to_points(text: Text) -> Text:
    """Swap the bytes all at once, which is several times faster than cell by cell."""
    valid, offsets, data = text.buffers()
    swapped = pa.py_buffer(data.to_pybytes().replace(b",", b".") if data else b"")
    return pa.LargeStringArray.from_buffers(len(text), offsets, swapped, valid, offset=text.offset)


def _floats(text: Text) -> Vector:
    values: Vector = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    return values

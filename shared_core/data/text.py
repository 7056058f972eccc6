"""Cells as text. Arrow's kernels do the work, so it is quick and other threads can run."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from shared_core.base.arrays import Mask

# An Arrow array of large strings, null where a value is missing.
Text: TypeAlias = Any

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "NaT", "NULL", "null", "\\N"}
    | {"#N/A", "#NV", "#N/D", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
    | {"#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOMBRE!", "#¡DIV/0!", "#¡VALOR!"}
)
# These could be labels (a treatment "None"), so they are missing only among numbers and dates.
MISSING_NUMBERS = MISSING | {"None", "none", "na", "Null"}
_PADDING = " \t\r\n\v\f\0\x1a\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def text_array(cells: Collection[str | None]) -> Text:
    return pa.array(cells, pa.large_string())


def as_text(column: pd.Series | pd.Index) -> Text:
    """Return a column of any type as text."""
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow":
        text = pa.array(column.array).cast(pa.large_string())
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    cells = zip(column.tolist(), np.asarray(column.isna()), strict=True)
    return text_array([None if absent else cell_text(cell) for cell, absent in cells])


def cell_text(cell: object) -> str:
    """Return one value as a spreadsheet shows it: 7.0 as 7."""
    if isinstance(cell, float | np.floating):
        return str(cell + 0).removesuffix(".0")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return str(cell).encode(errors="backslashreplace").decode()


def trim(cell: str) -> str:
    return cell.strip(_PADDING)


def is_padded(text: Text) -> bool:
    """Whether any cell may have padding: the bytes hold more than visible ASCII."""
    data = offsets_and_bytes(text)[1]
    return bool(len(data)) and int(data.view(np.int8).min()) <= ord(" ")


def tidy(text: Text, missing: Collection[str]) -> Text:
    """Return the cells without padding, and null where they are one of `missing`."""
    if is_padded(text):
        text = pc.utf8_trim(text, _PADDING)
    absent = pc.is_in(text, text_array(list(missing)))
    return pc.if_else(absent, None, text) if absent.true_count else text


def narrowed(text: Text) -> Text:
    """Return the cells with the full-width digits and signs of East Asian keyboards as ASCII."""
    if not holds(text, "０"):
        return text
    encoded = text.dictionary_encode()
    plain = [cell.translate(_NARROW) for cell in encoded.dictionary.to_pylist()]
    return text_array(plain).take(encoded.indices)


def offsets_and_bytes(text: Text) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Return where each cell starts (and the last one ends), and the bytes of all the cells."""
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return np.zeros(len(text) + 1, np.int64), np.zeros(0, np.uint8)
    starts = np.frombuffer(offsets, np.int64, len(text) + 1, text.offset * 8)
    cells = np.frombuffer(data, np.uint8)[starts[0] : starts[-1]]
    return starts - starts[0] if starts[0] else starts, cells


def holds(text: Text, characters: str) -> bool:
    """Whether the cells may hold one of the characters. It goes by first bytes, for speed."""
    data = offsets_and_bytes(text)[1]
    return any((data == character.encode()[0]).any() for character in characters)


def are_digits(text: Text) -> bool:
    """Whether there are values, and each is nothing but digits."""
    return all(pc.all(pc.ascii_is_decimal(part)).as_py() for part in (sample(text), text))


def matches(text: Text, pattern: str) -> Mask:
    """Return which cells hold the RE2 pattern. Missing cells do not."""
    return as_mask(pc.match_substring_regex(text, pattern))


def present(text: Text) -> Mask:
    return as_mask(text.is_valid())


def as_mask(flags: Any) -> Mask:
    mask: Mask = flags.fill_null(False).to_numpy(zero_copy_only=False)
    return mask


def sample(text: Text, size: int = 200) -> Text:
    """Return the first cells that hold a value."""
    for reach in (size, 20 * size, len(text)):
        head = text.slice(0, reach).drop_null()
        if len(head) >= size or reach >= len(text):
            break
    return head.slice(0, size)


def words_of(name: str) -> list[str]:
    """Return the words of a column's name in lower case: `visitDate_2` has visit and date."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def folded(name: str) -> str:
    """Return what is left of a name without its case, its spaces and its Unicode form."""
    return "".join(unicodedata.normalize("NFKC", trim(name)).casefold().split())

"""Tell whether a column of digits could hold labels that would not survive as numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shared_core.base.arrays import Vector
from shared_core.data.text import Text, holds, offsets_and_bytes, present
from shared_core.tables.numbers import Mark

# A float tells apart all numbers of this many digits.
_SAFE_DIGITS = 15
_ZERO, _NINE = b"09"


def loses_labels(text: Text, values: Vector, mark: Mark) -> bool:
    """Whether the values drop leading zeros, round long digits, or merge 1.10 with 1.1."""
    text = _without_nulls(text)
    offsets, data = offsets_and_bytes(text)
    if not len(data):
        return False
    starts, lengths = offsets[:-1], np.diff(offsets)
    second = data[starts[(data[starts] == _ZERO) & (lengths > 1)] + 1]
    if ((second >= _ZERO) & (second <= _NINE)).any():
        return True
    is_long = bool(lengths.max() > _SAFE_DIGITS)
    if data.min() >= _ZERO and data.max() <= _NINE:
        return is_long
    may_round = is_long and np.nanmax(np.abs(values)) >= 1e6
    if not may_round and _is_plain(text, mark) and _one_spelling_each(text, mark):
        return False
    values = values[~np.isnan(values)]
    # Comparing bits keeps -0.0 and 0.0 apart, as their spellings are.
    distinct = pc.count_distinct(pa.array(values.view(np.int64))).as_py()
    return bool(distinct < len(values) and pc.count_distinct(text).as_py() > distinct)


def _without_nulls(text: Text) -> Text:
    """Drop the missing cells, without copying the others' bytes where that can be avoided."""
    if not text.null_count:
        return text
    offsets, data = offsets_and_bytes(text)
    known = present(text)
    if np.diff(offsets)[~known].any():
        return text.drop_null()
    kept = offsets[np.append(known, True)]
    return pa.LargeStringArray.from_buffers(len(kept) - 1, pa.py_buffer(kept), pa.py_buffer(data))


def _is_plain(text: Text, mark: Mark) -> bool:
    """Whether the cells have no plus, no thousands separator and no exponent like that of 12E3."""
    data = offsets_and_bytes(text)[1]
    if data.min() < ord(",") or holds(text, "," if mark == "." else "."):
        return False
    if data.max() <= _NINE:
        return True
    return bool((data[1:][data[:-1] > _NINE] == ord("-")).all())


def _one_spelling_each(text: Text, mark: Mark) -> bool:
    """Whether plain numbers are written as programs do: in fixed decimals, or as few as needed.

    This spares most columns the count of distinct cells, which takes longer than parsing them.
    """
    offsets, data = offsets_and_bytes(text)
    first, last = data[offsets[:-1]], data[offsets[1:] - 1]
    if (first == ord(mark)).any() or (last == ord(mark)).any():
        return False
    marks = np.flatnonzero(data == ord(mark))
    if len(marks) == len(text):
        decimals = offsets[1:] - marks - 1
        return bool(np.ptp(decimals) == 0 or (decimals[last == _ZERO] == 1).all())
    ending_in_zero = text.filter(last == _ZERO)
    return not pc.match_substring_regex(ending_in_zero, "^[^eE]*[.,][0-9]*$").true_count

"""Parse JSON strictly, and refuse what is too deep or too large before building it."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from services.tables.limits import LimitError, TableLimits
from shared_core.base.errors import DataError, quoted

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_SCAN_BYTES = 2**20
# An empty list takes 3 bytes to write and 64 to hold. Real documents spend more on each.
_BYTES_A_CONTAINER = 20
_LONG_DOCUMENT = 4 * 2**20
_SPACE = re.compile(r"[ \t\r\n]*")
_SURROGATE = re.compile(
    r"\\u[dD](?:[89abAB]..(?:\\u[dD][c-fC-F]..)?|[c-fC-F]..)",
)


def load_json(data: bytes, limits: TableLimits) -> Any:
    """Return the value of one JSON document in UTF-8. `NaN`, as Python writes it, reads as null."""
    values = load_json_values(data, limits)
    if len(values) != 1:
        problem = "holds several values where one is expected" if values else "is empty"
        raise DataError("invalid_json", f"The JSON {problem}.")
    return values[0]


def load_json_values(data: bytes, limits: TableLimits) -> list[Any]:
    """Return the documents that follow one another in the data, as in JSON Lines."""
    limits.check_bytes(len(data))
    _check_structure(data, limits)
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        message = f"JSON must be UTF-8, but byte {error.start + 1:,} is not. Save it as UTF-8."
        raise DataError("invalid_json", message) from None
    # The parser holds the interpreter's lock until it calls Python code, so on a long document
    # it is made to call some, and other requests get their turn.
    yielding: dict[str, Any] = {"parse_float": lambda x: float(x), "parse_int": lambda x: int(x)}
    decoder = json.JSONDecoder(
        object_pairs_hook=_object,
        parse_constant=_constant,
        **(yielding if len(data) > _LONG_DOCUMENT else {}),
    )
    values: list[Any] = []
    try:
        position = _after_space(text, 0)
        while position < len(text):
            value, position = decoder.raw_decode(text, position)
            values.append(value)
            position = _after_space(text, position)
            if len(values) > limits.max_rows:
                limits.check_shape(rows=len(values))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno:,}, character {error.colno:,}"
        problem = error.msg.removesuffix(" at").removesuffix(" starting")
        raise DataError("invalid_json", f"The JSON is broken at {place}: {problem}.") from None
    except DataError:
        raise
    except (ValueError, RecursionError):
        message = "The JSON holds a number too long, or a value too deeply nested, to read."
        raise DataError("invalid_json", message) from None
    _refuse_lone_surrogates(text)
    return values


def _after_space(text: str, position: int) -> int:
    match = _SPACE.match(text, position)
    return match.end() if match else position


def _check_structure(data: bytes, limits: TableLimits) -> None:
    """Count the brackets outside strings, a piece at a time."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    depth = in_string = containers = 0
    shallow = np.zeros(4, np.int64)
    for start in range(0, len(data), _SCAN_BYTES):
        piece = data[start : start + _SCAN_BYTES].translate(None, _NOT_STRUCTURE)
        marks = np.frombuffer(piece.replace(b'""', b""), np.uint8)
        if not len(marks):
            continue
        inside = (np.cumsum(marks == ord('"')) + in_string) % 2
        steps = np.where(inside, 0, _STEPS[marks])
        depths = np.cumsum(steps) + depth
        if depths.max() > limits.max_json_depth:
            raise LimitError(
                "json_too_deep",
                f"The JSON is nested deeper than the limit of {limits.max_json_depth} levels "
                "(max_json_depth). Send a flat list of records.",
            )
        depth, in_string = int(depths[-1]), int(inside[-1])
        opened = depths[steps > 0]
        containers += len(opened)
        # Records open at depth 1 in JSON Lines, 2 in a list and 3 under "data". The slack is for
        # a request's other fields; the exact count is checked on the table.
        shallow += np.bincount(opened[(opened > 0) & (opened < 4)], minlength=4)
        if shallow.max() > limits.max_rows + limits.max_columns:
            limits.check_shape(rows=int(shallow.max()))
        if containers > limits.max_rows + limits.max_bytes // _BYTES_A_CONTAINER:
            raise limits.too_large()


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        message = f"A JSON object has the key {quoted(key)} twice. Rename or remove one of them."
        raise DataError("invalid_json", message)
    return value


def _constant(name: str) -> None:
    if name != "NaN":
        message = f"The JSON holds {name}, which is not a number. Correct it, or write null."
        raise DataError("invalid_json", message)


def _refuse_lone_surrogates(text: str) -> None:
    if "\\u" not in text:
        return
    for match in _SURROGATE.finditer(text.replace("\\\\", "__")):
        if len(match[0]) == len("\\ud800"):
            line = text.count("\n", 0, match.start()) + 1
            raise DataError(
                "invalid_json",
                f"Line {line:,} of the JSON holds {match[0]}, which is half of a character. "
                "Remove it, or write the whole pair.",
            )

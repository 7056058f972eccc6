"""Turn a user's table into the bytes to upload, with no data frame library of our own."""

import json
import os
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from curvecheck_client.common.checks import CHECKED, RANKED, is_named
from curvecheck_client.common.values import is_number, plain
from curvecheck_client.models import Dataset

MAX_LEVELS = 1000
# As in the service's search for what tells a visit's rows apart.
LEVELS_A_REPEAT = 3


def to_bytes(data: Any, not_factors: Collection[object] = ()) -> bytes:
    """Accept a path, bytes, a pandas, Polars or Arrow table, records, or a mapping of columns.

    The service reads cells that look like numbers as numbers. So the levels of a categorical
    column of numbers get its name in front, unless the column is one of `not_factors`.
    """
    if isinstance(data, bytes):
        return data
    if isinstance(data, str | os.PathLike):
        return Path(data).read_bytes()
    if isinstance(data, list):
        return encode(data)
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise TypeError(f"A {type(data).__name__} is no table, file or path.")
    data = _by_columns(data)
    return encode({str(n): _column(str(n), data[n], n not in not_factors) for n in _names(data)})


def factor_levels(data: Any, not_factors: Collection[object] = ()) -> dict[str, list[Any]]:
    """Return each categorical column's levels in their own order, as `to_bytes` spells them."""
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        return {}
    data, found = _by_columns(data), {}
    for name in _names(data):
        # Only pandas' categoricals and Polars' enums have an order of their own.
        order = getattr(getattr(data[name], "dtype", None), "categories", None)
        if order is None or not hasattr(order, "__len__") or not 0 < len(order) <= MAX_LEVELS:
            continue
        used = set(plain(list(data[name]))) - {None}
        levels = [level for level in plain(list(order)) if level in used]
        if levels:
            found[str(name)] = levels if name in not_factors else _as_factor(str(name), levels)
    return found


def only(data: Any, used: Iterable[str], visit: Iterable[object] = ()) -> Any:
    """Return the columns that the names could mean, and those that the data checks read.

    `visit` names the columns that tell visits apart. A file stays whole.
    """
    if isinstance(data, list):
        names = dict.fromkeys(name for record in data for name in record)
        data = {name: [record.get(name) for record in data] for name in names}
    if isinstance(data, Dataset) or not (isinstance(data, Mapping) or hasattr(data, "columns")):
        return data
    data, wanted, kept = _by_columns(data), set(map(_loosely, used)), {}
    keys = {_loosely(str(name)) for name in visit if name}
    parts = [plain(list(data[name])) for name in _names(data) if _loosely(str(name)) in keys]
    visits = list(zip(*parts, strict=True)) if len(parts) > 1 else []
    counts = Counter(visits)
    for name in _names(data):
        if _loosely(str(name)) in wanted or is_named(name, CHECKED):
            kept[name] = data[name]
        elif is_named(name, RANKED):
            cells = plain(list(data[name]))
            distinct = sorted(set(cells) - {None}, key=lambda cell: (isinstance(cell, str), cell))
            kept[name] = list(map({cell: rank for rank, cell in enumerate(distinct)}.get, cells))
        elif len(counts) < len(visits) and _tells_apart(data[name], visits, counts):
            kept[name] = data[name]
    return kept


def _tells_apart(column: Any, visits: list[Any], counts: Counter[Any]) -> bool:
    """Whether a column of few values differs among a visit's rows, as the name of a test does."""
    cells = list(map(str, column))
    if len(set(cells)) > LEVELS_A_REPEAT * max(counts.values()):
        return False
    return len(set(zip(visits, cells, strict=True))) > len(counts)


def _loosely(name: str) -> str:
    """The service forgives case, spaces and underscores in a name."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", "").split())


def _names(data: Any) -> list[Any]:
    names = list(data if isinstance(data, Mapping) else data.columns)
    if len(set(map(str, names))) < len(names):
        raise ValueError("Two columns have the same name. Rename one.")
    return names


def _by_columns(data: Any) -> Any:
    """Return the table so that `data[name]` gives plain cells, with a named index among them."""
    if hasattr(data, "to_pydict"):
        return data.to_pydict()
    if any(name is not None for name in getattr(getattr(data, "index", None), "names", ())):
        return data.reset_index(drop=set(data.index.names) <= set(data.columns))
    return data


def encode(value: Any) -> bytes:
    return json.dumps(plain(value), separators=(",", ":"), allow_nan=False).encode()


def _column(name: str, column: Any, may_be_factor: bool) -> list[Any]:
    cells = list(column)
    kind = str(getattr(column, "dtype", "")).lower()
    if may_be_factor and kind.startswith(("categor", "enum")):
        return _as_factor(name, plain(cells))
    return cells


def _as_factor(name: str, cells: list[Any]) -> list[Any]:
    # The service knows OMOP's concepts by their numbers.
    if not is_named(name, ".*conceptid") and all(is_number(level) for level in set(cells) - {None}):
        return [None if cell is None else f"{name} {cell}" for cell in cells]
    return cells

"""Read one column of a table as numbers, as labels, or as whichever of the two it holds."""

import numpy as np
import pandas as pd

from shared_core.arrays import Indices, Mask, Vector
from shared_core.data.curves import Covariate
from shared_core.errors import DataError, quoted

# Squares and fourth powers of larger values overflow.
LARGEST_VALUE = 1e60


def as_numbers(column: pd.Series, field: str) -> Vector:
    """Return the cells as floats, NaN where missing. Text and infinity are errors."""
    values, unread = _parse(column)
    if unread.any():
        raise DataError(
            "not_numeric",
            f"Column {quoted(column.name)} must be numeric, but {_first_of(column, unread)}. "
            "Replace such values with numbers, or leave those cells empty.",
            field,
        )
    return _finite(column, values, field)


def as_labels(column: pd.Series) -> tuple[Indices, tuple[str, ...]]:
    """Return each row's index into the sorted labels, -1 where missing, and the labels."""
    codes, labels = pd.factorize(column, sort=True)
    return codes.astype(np.intp), tuple(str(label) for label in labels)


def as_covariate(column: pd.Series, field: str) -> Covariate:
    """Return a numeric covariate if every cell reads as a number, else a factor."""
    values, unread = _parse(column)
    if not unread.any():
        return Covariate(_finite(column, values, field))
    codes, levels = as_labels(column)
    return Covariate(np.where(codes < 0, np.nan, codes), levels)


def _parse(column: pd.Series) -> tuple[Vector, Mask]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    return values, np.isnan(values) & column.notna().to_numpy()


def _finite(column: pd.Series, values: Vector, field: str) -> Vector:
    wild = np.abs(values) > LARGEST_VALUE
    if wild.any():
        raise DataError(
            "not_finite",
            f"Column {quoted(column.name)} must be finite, but {_first_of(column, wild)}. "
            "Correct those cells or leave them empty; the logarithm of zero is a common cause.",
            field,
        )
    return values


def _first_of(column: pd.Series, marked: Mask) -> str:
    row, count = int(marked.argmax()), int(marked.sum())
    others = f" ({count} such rows)" if count > 1 else ""
    return f"row {row + 1} holds {quoted(column.iloc[row])}{others}"

"""Cells that give a bound in place of a value: `<50`, `≥ 0,5`, `BLQ`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from shared_core.base.arrays import Vector
from shared_core.data.text import Text, holds, matches
from shared_core.tables.cells import Column, parse_cells

_NUMBER = r"[+−-]?[.,]?\d"
_SIGNED = rf"^(?:=?[<>]=?|[≤≥≦≧⩽⩾])\pZ*({_NUMBER})"
_BELOW = (
    r"(?i)^(?:(?:[<≤]=?|b|below)?\pZ?l?lo[dq]|bl[dq]|bdl|bql|undetect(?:ed|able)|"
    r"(?:target )?not detected|tnd)$"
)
_ABOVE = r"(?i)^(?:(?:[>≥]=?|a|above)?\pZ?uloq|alq|aloq|aql)$"
LESS, GREATER = "^=?[<≤≦⩽]", "^=?[>≥≧⩾]"
BOUND = f"{_SIGNED}|(?:{_BELOW})|(?:{_ABOVE})"


def unsigned(text: Text) -> Text:
    """Return the cells with `<50` as `50`."""
    return pc.replace_substring_regex(text, _SIGNED, r"\1") if holds(text, "<>≤") else text


def split_bounds(column: Column) -> tuple[Column, Vector | None]:
    """Return the column without its marks, and each cell's side: -1 below, +1 above, else 0.

    A word such as BLQ leaves its cell empty. With no marks there are no sides.
    """
    if column.is_numeric or not matches(text := column.text(), BOUND).any():
        return column, None
    signed, below, above = (matches(text, pattern) for pattern in (_SIGNED, _BELOW, _ABOVE))
    side = np.where(signed, np.where(matches(text, LESS), -1.0, 1.0), 1.0 * above - below)
    plain = pc.if_else(below | above, None, unsigned(text))
    return replace(column, cells=pd.Series(plain.to_pandas(), dtype="str")), side


def refuse_bounds(covariate: Column) -> None:
    """Refuse numbers mixed with bounds. Bounds alone, as `<65` and `>=65`, are a factor."""
    if covariate.is_numeric or not covariate.holding(f"^{_NUMBER}").any():
        return
    plain, side = split_bounds(covariate)
    if side is None:
        return
    values, unread = parse_cells(plain)
    if not unread.any() and (~np.isnan(values) & (side == 0)).any():
        raise covariate.error(
            "not_numeric",
            f"is a covariate, which cannot lie beyond a detection limit, but "
            f"{covariate.first_of(side != 0)}. Replace such cells with numbers, or list its "
            "values in columns.levels to use it as a factor.",
        )

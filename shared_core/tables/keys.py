"""Rows numbered by their cells, so that they can be grouped and compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shared_core.base.arrays import Indices


def combined(keys: Sequence[Indices]) -> Indices:
    """Number the combinations of codes from zero, in their order of appearance."""
    key = np.zeros(len(keys[0]), np.intp)
    for codes in keys:
        key = pd.factorize(key * (int(codes.max(initial=0)) + 2) + codes + 1)[0]
    return key


def turns(codes: Indices) -> Indices:
    """Return how many earlier rows have each row's code."""
    return np.asarray(pd.Series(codes).groupby(codes).cumcount(), np.intp)


def any_codes(cells: pd.Series) -> Indices:
    """Return a number for each distinct cell, -1 where missing, whatever the cells hold."""
    try:
        return pd.factorize(cells)[0]
    except TypeError:
        return pd.factorize(cells.map(repr))[0]

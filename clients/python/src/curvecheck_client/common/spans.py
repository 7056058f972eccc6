"""Write a fit's terms so that R's coding of factors gives the space of the fit's own columns.

patsy and R differ on when a factor in an interaction keeps its first level. In `t:age + t:arm`,
patsy gives every arm a slope, and R none to the first.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

Term = tuple[str, ...]
"""A product's variables. The intercept has none."""


def same_span(
    terms: Sequence[Term], blocks: Mapping[str, Any], factors: set[str], matrix: Any
) -> list[Term] | None:
    """Return the terms, reordered or with their margins if need be, or None if nothing serves.

    `blocks` holds each variable's columns: for one of the `factors`, an indicator of each level.
    """
    import numpy as np

    margins = [
        tuple(name for name in term if name not in dropped)
        for term in terms
        for count in range(len(term), -1, -1)
        for dropped in combinations([name for name in term if name in factors], count)
    ]
    distinct = {frozenset(term): term for term in (*margins, *terms)}
    theirs = _scaled(matrix)
    for each in (terms, sorted(terms, key=factors.isdisjoint), distinct.values()):
        ours = _scaled(_as_r_codes(list(each), blocks, factors, len(theirs)))
        ranks = {np.linalg.matrix_rank(m) for m in (ours, theirs, np.hstack([ours, theirs]))}
        if ranks == {ours.shape[1]}:
            return list(each)
    return None


def _as_r_codes(terms: list[Term], blocks: Mapping[str, Any], factors: set[str], rows: int) -> Any:
    """A factor loses a level if the rest of its term lies within an earlier term."""
    import numpy as np

    earlier: list[set[str]] = [set()]
    parts, has_constant = [], () in terms
    for term in sorted(terms, key=len):
        cells = np.ones((rows, 1))
        for name in term:
            is_covered = has_constant and any(set(term) - {name} <= each for each in earlier)
            block = blocks[name][:, int(name in factors and is_covered) :]
            cells = (block[:, :, None] * cells[:, None]).reshape(rows, -1)
            has_constant |= name in factors
        earlier.append(set(term))
        parts.append(cells)
    return np.hstack(parts)


def _scaled(matrix: Any) -> Any:
    import numpy as np

    matrix = np.asarray(matrix, float)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)

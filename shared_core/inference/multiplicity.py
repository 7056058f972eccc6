"""Holm's procedure (Holm 1979), over single hypotheses and over fixed sequences of them.

The open sequences share alpha equally. A rejection hands a sequence's share to its next hypothesis,
and only a sequence that is rejected to its end hands it to the others. That is a sequentially
rejective weighted Bonferroni test, so the chance of any false rejection is at most alpha however
the tests depend on each other, and a sequence pays once however long it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Adjusted:
    """The tests of one hypothesis. `factor` is what their own p-values were multiplied by."""

    p_values: tuple[float, ...]
    factor: int


def adjust(
    lengths: Sequence[int], test: Callable[[int, int], Sequence[float]], alpha: float
) -> dict[tuple[int, int], Adjusted]:
    """Return the adjusted p-values by (sequence, step), testing no more than is needed.

    `test(sequence, step)` returns the p-values of one hypothesis, which split its share equally.
    If it returns none, the sequence ends there.
    """
    heads = {(k, 0): p for k, length in enumerate(lengths) if length and (p := test(k, 0))}
    n_open, floor, adjusted = len(heads), 0.0, {}
    while heads:
        sequence, step = place = min(heads, key=lambda k: len(heads[k]) * min(heads[k]))
        own = heads.pop(place)
        factor = n_open * len(own)
        adjusted[place] = Adjusted(tuple(min(1.0, max(floor, factor * p)) for p in own), factor)
        floor = min(adjusted[place].p_values)
        if step + 1 == lengths[sequence]:
            n_open -= 1
        elif floor <= alpha:
            if following := test(sequence, step + 1):
                heads[sequence, step + 1] = following
            else:
                n_open -= 1
    return adjusted


def holm(p_values: Sequence[float]) -> list[float]:
    """Return Holm's step-down adjustment. Loading statsmodels for it would double a run's time."""
    values = np.array(p_values, float)
    order = np.argsort(values)
    values[order] = np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1))
    return [min(value, 1.0) for value in values.tolist()]

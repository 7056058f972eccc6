"""A simulated export of many laboratory tests, for screens."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

LABORATORY_COLUMNS = {"subject": "patient", "time": "week", "group": "arm"}
NOISE = 0.7


def laboratory_table(
    rng: np.random.Generator,
    patients: int,
    effects: Sequence[float],
    visits: int = 5,
    correlation: float = 0.5,
) -> pd.DataFrame:
    """Return a two-arm trial with the columns `lab1`, `lab2`, ..., one for each effect.

    An effect is the arms' difference at the last visit; it grows from zero at the first. Each
    patient has an intercept and a slope in each test, of deviation 1. Those, and the noise, have
    this correlation between any two tests.
    """

    def correlated(times: int) -> np.ndarray:
        shared = rng.standard_normal((1, patients, times))
        own = rng.standard_normal((len(effects), patients, times))
        return np.asarray(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)

    t, treated = np.linspace(0, 1, visits), np.arange(patients) % 2 == 1
    slopes = correlated(1) + np.multiply.outer(effects, treated)[..., None]
    values = correlated(1) + slopes * t + NOISE * correlated(visits)
    return pd.DataFrame(
        {
            "patient": np.repeat(np.arange(patients) + 1, visits),
            "arm": np.repeat(np.where(treated, "treated", "control"), visits),
            "week": np.tile(np.arange(visits), patients),
            **{f"lab{number}": each.ravel().round(3) for number, each in enumerate(values, 1)},
        }
    )


def stacked(table: pd.DataFrame) -> pd.DataFrame:
    """Return such a table with a row for each value, and the columns `lab` and `value`."""
    return table.melt(list(LABORATORY_COLUMNS.values()), var_name="lab")

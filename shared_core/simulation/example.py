"""The example that ships with curvecheck. It is simulated: no row describes a real person."""

import numpy as np
import pandas as pd
from scipy.special import expit

from shared_core.base.arrays import Mask
from shared_core.data.columns import Columns

EXAMPLE_COLUMNS = Columns(subject="patient", time="week", response="score")
LEAVING_SCORE = 50


def example_table(patients: int = 60, *, dropout: bool = False) -> pd.DataFrame:
    """Return a simulated two-arm trial with complete visits at weeks 0 to 11.

    Scores rise and level off, faster in the treated arm. Each patient has their own level, slope
    and bend, so an intercept and a slope are not enough. `sleep` varies by visit and matters.
    With `dropout`, patients tend to leave after a low score, so more of the controls do.
    """
    rng = np.random.default_rng(0)
    week = np.arange(12)
    t = np.linspace(-1, 1, len(week))
    treated = np.arange(patients)[:, None] % 2 == 1
    own_curve = (rng.standard_normal((patients, 3)) * [4.0, 2.0, 2.5]) @ [t**0, t, t**2]
    sleep = rng.normal(7, 0.6, (patients, 1)) + rng.normal(0, 0.8, (patients, len(week)))
    gain = (8 + 6 * treated) * (1 - np.exp(-week / 4))
    score = 50 + gain + own_curve + 0.8 * (sleep - 7) + rng.normal(0, 2, sleep.shape)
    table = pd.DataFrame(
        {
            "patient": np.repeat([f"P{number + 1:02}" for number in range(patients)], len(week)),
            "arm": np.repeat(np.where(treated[:, 0], "treated", "control"), len(week)),
            "week": np.tile(week, patients),
            "sleep": sleep.round(1).ravel(),
            "score": score.round(1).ravel(),
        }
    )
    if not dropout:
        return table
    leaves = (rng.random(score.shape) < expit((LEAVING_SCORE - score) / 2) / 2) & (week > 0)
    seen: Mask = (np.cumsum(leaves, axis=1) - leaves == 0).ravel()
    return pd.DataFrame(table[seen]).reset_index(drop=True)

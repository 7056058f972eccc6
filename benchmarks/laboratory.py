"""A simulated export of many laboratory tests, for screens."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from shared_core.base.schema import request_error
from shared_core.catalogue import find_method
from shared_core.data.columns import Columns
from shared_core.framework.method import Progress
from shared_core.framework.runner import check_alpha_and_seed, draw_seed, no_progress, run_blocks
from shared_core.studies.screen_plan import plan_screen
from shared_core.studies.screen_schema import Adjustment, ScreenResult, ScreenSettings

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


def run_screen(
    test: str,
    table: pd.DataFrame,
    *,
    by: str | None = None,
    responses: Sequence[str] | None = None,
    adjust: Adjustment = "holm",
    alpha: float = 0.05,
    seed: int | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> ScreenResult:
    """Run one test on each level of the column `by`, or on each of the columns `responses`.

    `settings` holds the fields of `Columns` and the test's options, as for `run_test`. An outcome
    that the test refuses is a row with an `error`. Other faults raise `DataError`.
    """
    find_method(test)
    check_alpha_and_seed(alpha, seed)
    columns = {name: settings.pop(name) for name in Columns.model_fields if name in settings}
    own = {"by": by, "responses": responses, "adjust": adjust}
    try:
        asked = ScreenSettings.model_validate(
            {"test": test, "columns": columns, "options": settings, **own}
        )
    except ValidationError as error:
        raise request_error(error) from None
    screen = plan_screen(asked, table, alpha, draw_seed() if seed is None else seed)
    return run_blocks(screen, progress)

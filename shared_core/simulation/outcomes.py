"""A two-arm trial whose response is an event or a count, with a known population average."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit, logit, ndtr

from shared_core.base.arrays import Matrix
from shared_core.data.columns import Columns
from shared_core.simulation.sources import AnyScenario, Scenario, ScenarioDesign

# The mean in the middle of the trial, and how far its link rises from the start to the end.
MIDDLE = {"common": 0.4, "rare": 0.05, "counts": 3.0}
RISE = 1.0
# The deviation of the log of what multiplies a count's rate.
FRAILTY = 0.8
# The chance of leaving after an event, or after a count in the highest fifth.
LEAVING = {"common": 0.3, "rare": 0.7, "counts": 0.5}


class OutcomeDesign(ScenarioDesign):
    """The log odds or log rate is a line. Subjects' own levels and slopes correlate their rows."""

    subjects: int = Field(default=200, ge=6, le=1_000_000)
    visits: int = Field(default=7, ge=2, le=1000)
    outcome: Literal["common", "rare", "counts"] = "common"
    """Events in about 40% or 5% of the rows, or overdispersed counts with uneven times at risk."""
    dropout: Literal["none", "high", "high-in-one-arm"] = "none"
    """Subjects often leave after an event or a high count, in both arms or in the treated one."""
    times: Literal["shared", "continuous"] = "shared"


def simulate_outcomes(rng: np.random.Generator, design: OutcomeDesign) -> pd.DataFrame:
    """The effect is the log of the treated arm's odds ratio or rate ratio, at all times."""
    shape = (design.subjects, design.visits)
    time = np.broadcast_to(np.linspace(0, 1, design.visits), shape)
    if design.times == "continuous":
        time = (np.arange(design.visits) + rng.random(shape)) / design.visits
    treated = np.arange(design.subjects)[:, None] % 2 == 1
    line = RISE * (time - 0.5) + design.effect * treated
    latent, exposure = _standard_curves(rng, time), rng.uniform(0.5, 1.5, shape)
    if design.outcome == "counts":
        frailty = np.exp(FRAILTY * latent - FRAILTY**2 / 2)
        values = rng.poisson(MIDDLE["counts"] * np.exp(line) * frailty * exposure)
        is_high = values > np.quantile(values, 0.8)
    else:
        is_high = ndtr(latent) < expit(logit(MIDDLE[design.outcome]) + line)
        values = is_high.astype(int)
    leaves = is_high & (rng.random(shape) < LEAVING[design.outcome]) & (design.dropout != "none")
    if design.dropout == "high-in-one-arm":
        leaves &= treated
    owner, visit = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
    return pd.DataFrame(
        {
            "subject": owner,
            "arm": np.where(treated[owner, 0], "treated", "control"),
            "time": time[owner, visit],
            "response": values[owner, visit],
            "at_risk": exposure[owner, visit],
        }
    )


def _standard_curves(rng: np.random.Generator, time: Matrix) -> Matrix:
    """Return a random line plus noise for each subject, scaled to be standard normal."""
    level, slope = rng.standard_normal((2, len(time), 1))
    centred = time - 0.5
    return np.asarray(
        (level + slope * centred + rng.standard_normal(time.shape)) / np.sqrt(2 + centred**2)
    )


def _scenario(name: str, asks: str, tests: tuple[str, ...], **parts: object) -> AnyScenario:
    def columns(design: OutcomeDesign) -> Columns:
        family = {"family": "binomial"}
        if design.outcome == "counts":
            family = {"family": "poisson", "exposure": "at_risk"}
        named = {"subject": "subject", "time": "time", "response": "response"}
        return Columns.model_validate(named | family | parts)

    return Scenario(
        name=name,
        description=f"A two-arm trial with a binary or count response. {asks}",
        tests=tests,
        design=OutcomeDesign,
        columns=columns,
        simulate=simulate_outcomes,
    )


_RATIO = "The effect is the log of the odds ratio or the rate ratio."

SCENARIOS: tuple[AnyScenario, ...] = (
    _scenario("outcome-arms", _RATIO, ("mean-plrt",), group="arm"),
    _scenario(
        "outcome-covariate",
        f"The arm is a covariate. {_RATIO}",
        ("covariate-score",),
        covariates=["arm"],
    ),
    _scenario(
        "outcome-pooled",
        "The arms are pooled, to check the trend. Leave the effect at 0.",
        ("mixed-model-cusum",),
    ),
)
PLACEBOS = ()

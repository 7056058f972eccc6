"""A two-arm trial with the troubles of clinical data: dropout, uneven spread, typing errors."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from shared_core.base.arrays import Mask, Matrix
from shared_core.data.columns import Columns
from shared_core.simulation.sources import AnyScenario, Scenario, ScenarioDesign

LEVEL = 10.0
NOISE_SD = 0.7
# The log odds of leaving after a visit, at the mean and for each unit above it. About 40% go.
LEAVING = (-4.4, 3.0)
SLOTS_A_VISIT = 24 / 7
# The lag, as a share of the trial, at which serial correlation has fallen to 1/e.
SERIAL_RANGE = 0.3
# The peak's time constants, as shares of the trial: 0.7 and 4 hours of a day.
RISE, DECAY = 0.7 / 24, 4 / 24


class ClinicalDesign(ScenarioDesign):
    """A linear mean on [0, 1], a random intercept and slope of deviation 1, and noise of 0.7."""

    subjects: int = Field(default=200, ge=6, le=1_000_000)
    visits: int = Field(default=7, ge=2, le=1000)
    dropout: Literal["none", "chance", "high", "high-in-one-arm", "sooner-in-one-arm"] = "none"
    """Subjects leave for good by pure chance, or after a high value: about 40% of them, in both
    arms or in the treated one. With `sooner-in-one-arm` nobody leaves, but there are 24 possible
    times for every 7 visits, and a high value brings a treated subject back sooner."""
    times: Literal["shared", "continuous", "early-in-one-arm"] = "shared"
    """`continuous` moves each visit by up to half the gap to its neighbours. With
    `early-in-one-arm` times are drawn freely, and the treated arm's mostly from the first third."""
    mean: Literal["linear", "peak"] = "linear"
    """`peak` rises sharply to 6 and decays, as a concentration does after a dose."""
    bend: float = Field(default=0.0, ge=-1e6, le=1e6)
    """How far a parabola lifts both arms' mean in the middle of the trial, and not at its ends."""
    slope_spread: float = Field(default=1.0, ge=0, le=100)
    """The deviation of the subjects' slopes."""
    treated_fan: float = Field(default=0.0, ge=0, le=100)
    """The deviation of a further random slope that only the treated have."""
    errors: Literal["independent", "serial"] = "independent"
    """`serial` noise is correlated over time, and its deviation doubles over the trial."""
    paired: bool = False
    """Whether subjects come in pairs, one in each arm, that share half their effects' variance."""
    treated_share: float = Field(default=0.5, ge=0.05, le=0.95)
    """The share of the subjects in the treated arm. Pairs ignore it."""
    treated_spread: float = Field(default=1.0, gt=0, le=100)
    """Multiplies the treated subjects' effects and noise."""
    mistyped: float = Field(default=0.0, ge=0, le=0.5)
    """The share of the values that are ten times too large."""
    response: Literal["gaussian", "lognormal"] = "gaussian"
    """`lognormal` is the exponential of the rest, so its trend is not linear."""


def simulate_trial(rng: np.random.Generator, design: ClinicalDesign) -> pd.DataFrame:
    """The effect is how far the arms have parted at the end, in a straight line from zero."""
    count, subject = design.subjects, np.arange(design.subjects)
    treated = subject % 2 == 1 if design.paired else subject < round(design.treated_share * count)
    time = _times(rng, design, treated)
    effects = rng.standard_normal((count, 2))
    if design.paired:
        effects = (effects + rng.standard_normal((count, 2))[subject // 2]) / np.sqrt(2)
    own = effects[:, :1] + design.slope_spread * effects[:, 1:] * time + _noise(rng, design, time)
    if design.treated_fan:
        own += design.treated_fan * (treated * rng.standard_normal(count))[:, None] * time
    own *= np.where(treated, design.treated_spread, 1.0)[:, None]
    values = _mean(design, time) + own + design.effect * treated[:, None] * time
    values = np.exp(values) if design.response == "lognormal" else LEVEL + values
    values[rng.random(values.shape) < design.mistyped] *= 10
    owner, visit = np.nonzero(_seen(rng, design, own, treated))
    return pd.DataFrame(
        {
            "subject": owner,
            "pair": owner // 2,
            "arm": np.where(treated[owner], "treated", "control"),
            "time": time[owner, visit],
            "response": values[owner, visit],
        }
    )


def _mean(design: ClinicalDesign, time: Matrix) -> Matrix:
    peak = 10 * (np.exp(-time / DECAY) - np.exp(-time / RISE))
    return np.asarray(
        (time if design.mean == "linear" else peak) + 4 * design.bend * time * (1 - time)
    )


def _times(rng: np.random.Generator, design: ClinicalDesign, treated: Mask) -> Matrix:
    """Return the times at which each subject could be seen, shape (subjects, times)."""
    count = design.visits
    if design.dropout == "sooner-in-one-arm":
        count = round(count * SLOTS_A_VISIT)
    places = np.tile(np.arange(count, dtype=float), (design.subjects, 1))
    if design.times == "early-in-one-arm":
        return np.sort(rng.beta(1, np.where(treated, 4, 1)[:, None], places.shape), axis=1)
    if design.times == "continuous":
        return (places + rng.random(places.shape)) / count
    return places / (count - 1)


def _noise(rng: np.random.Generator, design: ClinicalDesign, time: Matrix) -> Matrix:
    noise = NOISE_SD * rng.standard_normal(time.shape)
    if design.errors == "independent":
        return noise
    for visit, kept in enumerate(np.exp(-np.diff(time).T / SERIAL_RANGE), 1):
        noise[:, visit] = kept * noise[:, visit - 1] + np.sqrt(1 - kept**2) * noise[:, visit]
    return noise * (1 + time)


def _seen(rng: np.random.Generator, design: ClinicalDesign, own: Matrix, treated: Mask) -> Mask:
    """Decide who is seen when, from values that were seen before. So they are missing at random."""
    seen = np.ones(own.shape, bool)
    if design.dropout == "sooner-in-one-arm":
        seen[:], due = False, np.zeros(len(own), np.intp)
        while len(waiting := np.flatnonzero(due < own.shape[1])):
            seen[waiting, due[waiting]] = True
            is_high = treated[waiting] & (own[waiting, due[waiting]] > 0)
            due[waiting] += np.where(is_high, 1, rng.integers(5, 8, len(waiting)))
    elif design.dropout != "none":
        odds = LEAVING[0] + LEAVING[1] * own[:, :-1]
        chance = expit(odds) * min(1, 6 / (design.visits - 1))
        if design.dropout == "chance":
            chance[:] = 1 - 0.6 ** (1 / (design.visits - 1))
        if design.dropout == "high-in-one-arm":
            chance[~treated] = 0
        seen[:, 1:] = np.cumprod(rng.random(chance.shape) >= chance, axis=1)
    return seen


def _scenario(name: str, asks: str, tests: tuple[str, ...], **parts: object) -> AnyScenario:
    named = {"subject": "subject", "time": "time", "response": "response", **parts}
    return Scenario(
        name=name,
        description="A two-arm trial with a linear mean and a random intercept and slope, to which "
        f"the settings add dropout and other troubles. {asks}",
        tests=tests,
        design=ClinicalDesign,
        columns=lambda design: Columns.model_validate(
            named | {"cluster": "pair" if design.paired else None}
        ),
        simulate=simulate_trial,
    )


_PARTING = "The effect is how far the arms have parted at the end."

SCENARIOS: tuple[AnyScenario, ...] = (
    _scenario("clinical-arms", _PARTING, ("mean-plrt", "mean-l2"), group="arm"),
    _scenario(
        "clinical-covariate",
        f"The arm is a covariate. {_PARTING}",
        ("covariate-score", "covariate-quasi-f", "covariate-bootstrap-f", "covariate-lme"),
        covariates=["arm"],
    ),
    _scenario(
        "clinical-pooled",
        "The arms are pooled, to check the model's trend or its covariance. Leave the effect at 0.",
        (
            "mixed-model-gof",
            "mixed-model-cusum",
            "covariance-score",
            "covariance-bootstrap",
            "covariance-direct",
            "covariance-multivariate",
        ),
    ),
)
PLACEBOS = ()

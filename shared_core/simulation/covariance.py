"""Scenarios and placebos for the tests of a covariance."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.linalg import cholesky

from shared_core.base.arrays import Array, Indices, Matrix
from shared_core.data.columns import Columns
from shared_core.methods.covariance.schema import EFFECTS, NullName
from shared_core.simulation.covariance_placebo import null_sampler
from shared_core.simulation.sources import AnyScenario, Placebo, Scenario, ScenarioDesign

GRID = np.linspace(-1, 1, 80)
CORRELATION_RANGE = 0.7
T5_SCALE: float = np.sqrt(3 / 5)


class CovarianceDesign(ScenarioDesign):
    """The model of Chen, Xiao and Staicu (2019, section 6), on 80 times from -1 to 1."""

    subjects: int = Field(default=100, ge=2, le=100_000)
    visits: int = Field(default=10, ge=2, le=len(GRID))
    """How many of the 80 times each subject is seen at."""
    departure: Literal["quadratic", "trigonometric"] = "quadratic"
    """What `effect` multiplies: a random t², or a random sin 2πt plus a random sin 4πt."""
    tails: Literal["gaussian", "t5"] = "gaussian"
    """The law of the effects and the noise. `t5` is Student's on 5 degrees of freedom."""
    noise: Literal["constant", "growing"] = "constant"
    """`growing` takes the noise's standard deviation from 0.5 to 1.5 over the range."""
    schedule: Literal["random", "staggered", "common"] = "random"
    """`staggered` keeps each subject within a third of the range. `common` sees everyone at the
    same, evenly spread times."""
    truth: NullName = "linear"
    """The covariance when `effect` is zero, named as the `null` of `covariance-bootstrap`."""

    @property
    def window(self) -> int:
        """How many neighbouring times a subject's visits are drawn from."""
        return round(len(GRID) / 3) if self.schedule == "staggered" else len(GRID)

    @model_validator(mode="after")
    def _visits_fit_the_window(self) -> Self:
        if self.visits > self.window:
            raise ValueError(f"a staggered schedule has room for at most {self.window} visits")
        return self


def simulate_covariance(rng: np.random.Generator, design: CovarianceDesign) -> pd.DataFrame:
    """Return one data set, with the columns `subject`, `time` and `response`."""

    def draw(*shape: int) -> Array:
        if design.tails == "t5":
            return rng.standard_t(5, shape) * T5_SCALE
        return rng.standard_normal(shape)

    visits = _visits(rng, design)
    time = GRID[visits]
    shapes = np.vstack([_null_shapes(design.truth), design.effect * _departures(design.departure)])
    curves = np.take_along_axis(draw(design.subjects, len(shapes)) @ shapes, visits, axis=1)
    noise = draw(*time.shape) * (1 + time / 2 if design.noise == "growing" else 1)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(design.subjects), design.visits),
            "time": time.ravel(),
            "response": (curves + noise).ravel(),
        }
    )


def _visits(rng: np.random.Generator, design: CovarianceDesign) -> Indices:
    """Return each subject's places on the grid, shape (subjects, visits)."""
    if design.schedule == "common":
        places = np.linspace(0, len(GRID) - 1, design.visits).round().astype(np.intp)
        return np.tile(places, (design.subjects, 1))
    first = rng.integers(len(GRID) - design.window + 1, size=(design.subjects, 1))
    shuffled = rng.random((design.subjects, design.window)).argsort(axis=1)
    return first + np.sort(shuffled[:, : design.visits], axis=1)


def _null_shapes(truth: str) -> Matrix:
    """Return curves on the grid that independent effects of variance one multiply."""
    if truth in EFFECTS:
        covariance = np.eye(4)
        covariance[0, 1] = covariance[1, 0] = -0.5
        count = EFFECTS[truth]
        powers = np.vander(GRID, count, increasing=True)
        return (powers @ np.linalg.cholesky(covariance[:count, :count])).T
    lags = np.abs(GRID[:, None] - GRID) / CORRELATION_RANGE
    correlation = np.exp(-(lags**2) if truth == "gaussian" else -lags)
    return cholesky(correlation + 1e-10 * np.eye(len(GRID)))


def _departures(departure: str) -> Matrix:
    if departure == "quadratic":
        return GRID[None] ** 2
    return np.sin(np.pi * np.outer([2, 4], GRID))


SCENARIOS: tuple[AnyScenario, ...] = (
    Scenario(
        name="covariance",
        description="Each subject has a random intercept and slope, and `effect` times a random "
        "bend or wave that those cannot describe (Chen, Xiao and Staicu 2019).",
        tests=(
            "covariance-bootstrap",
            "covariance-score",
            "covariance-direct",
            "covariance-multivariate",
        ),
        design=CovarianceDesign,
        columns=lambda design: Columns(subject="subject", time="time", response="response"),
        simulate=simulate_covariance,
    ),
)
PLACEBOS: tuple[Placebo, ...] = (
    Placebo(
        name="covariance-null",
        description="Each subject keeps its times, and gets the mean curve, another subject's "
        "predicted effects, and residuals shuffled across subjects. For a stationary null, the "
        "whitened residuals are resampled.",
        tests=("covariance-bootstrap", "covariance-score"),
        prepare=null_sampler,
    ),
)

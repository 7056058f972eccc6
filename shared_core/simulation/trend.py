"""Scenarios and placebos for the tests of a mixed model's trend."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from shared_core.base.arrays import Indices, Vector
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.methods.trend.null_fit import fit_trend
from shared_core.methods.trend.options import TrendOptions
from shared_core.model.splines import Spline
from shared_core.simulation.sources import AnyScenario, Placebo, Sampler, Scenario, ScenarioDesign

TESTS = ("mixed-model-gof", "mixed-model-cusum")
# The sizes of the paper's first ten groups, which its larger samples repeat.
UNEVEN_SIZES = (5, 7, 8, 9, 10, 10, 11, 12, 13, 15)


class TrendDesign(ScenarioDesign):
    """The model of González-Manteiga et al. (2012), whose trend is 1 + x when the effect is 0."""

    subjects: int = Field(default=20, ge=2, le=1_000_000)
    visits: int = Field(default=10, ge=1, le=100_000)
    """The rows of a subject, on average."""
    sizes: Literal["uneven", "equal"] = "uneven"
    """`uneven` runs from half to one and a half times `visits`, as in the paper's first study."""
    times: Literal["normal", "uniform", "grid"] = "normal"
    """Normal with variance 0.6, uniform on [0, 2], or evenly spaced on [0, 2] for everyone."""
    departure: Literal["sinusoid", "quadratic"] = "sinusoid"
    """With effect a, the trend is 1 + (1 - a) x plus a sin(πx) or a x²."""
    intercept_sd: float = Field(default=0.3, ge=0, le=1000)
    """The paper's cases 1, 2 and 3 are 0.3, 0.6 and 1."""
    slope_sd: float = Field(default=0.0, ge=0, le=1000)
    """The deviation of a random slope, which the paper's model lacks."""
    noise_sd: float = Field(default=0.3, ge=1e-3, le=1000)
    """The deviation of the noise."""
    noise: Literal["gaussian", "skewed"] = "gaussian"
    """`skewed` is a centred lognormal."""
    rounding: float = Field(default=0.0, ge=0, le=1000)
    """The step to which responses are rounded, as scores are. Zero leaves them as they are."""


def simulate_trend(rng: np.random.Generator, design: TrendDesign) -> pd.DataFrame:
    shares = np.resize(UNEVEN_SIZES if design.sizes == "uneven" else 10, design.subjects) / 10
    sizes = np.maximum(np.rint(shares * design.visits), 1).astype(np.intp)
    subject = np.repeat(np.arange(design.subjects), sizes)
    x = _times(rng, design, sizes)
    bend = np.sin(np.pi * x) if design.departure == "sinusoid" else x**2
    intercept, slope = rng.standard_normal((2, design.subjects))[:, subject]
    y = 1 + (1 - design.effect) * x + design.effect * bend
    y += design.intercept_sd * intercept + design.slope_sd * slope * x
    noise = rng.standard_normal(len(x))
    if design.noise == "skewed":
        noise = (np.exp(noise - 0.5) - 1) / np.sqrt(np.e - 1)
    y += design.noise_sd * noise
    if design.rounding > 1e-12:
        y = design.rounding * np.rint(y / design.rounding)
    return pd.DataFrame({"subject": subject, "x": x, "y": y})


def _times(rng: np.random.Generator, design: TrendDesign, sizes: Indices) -> Vector:
    rows = int(sizes.sum())
    if design.times == "normal":
        return rng.normal(0, np.sqrt(0.6), rows)
    if design.times == "uniform":
        return rng.uniform(0, 2, rows)
    # On a grid, subjects with fewer rows leave early.
    visit = np.arange(rows) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.linspace(0, 2, sizes.max())[visit]


def flip_about_trend(curves: Curves, options: TrendOptions) -> Sampler:
    """Keep the fitted trend, and add each cluster's own residuals with a random sign.

    The residuals are taken about a smooth of the data. Otherwise a badly fitting trend would
    leave every curve the same large misfit, which is not the untidiness of real noise.
    """
    trend = fit_trend(curves, options)
    known = trend.centre + trend.scale * trend.fitted
    basis = Spline.even(min(10, len(curves.grid))).at(curves.scaled_time)
    misfit = basis @ np.linalg.lstsq(basis, trend.residuals)[0]
    residuals = trend.scale * (trend.residuals - misfit)

    def draw(rng: np.random.Generator) -> Curves:
        signs = rng.choice([-1.0, 1.0], curves.n_clusters)
        return assemble_curves(
            curves.curve,
            curves.time,
            known + signs[curves.cluster] * residuals,
            cluster=curves.cluster,
            covariates=curves.covariates,
            like=curves,
        )

    return draw


SCENARIOS: tuple[AnyScenario, ...] = (
    Scenario(
        name="trend",
        description="A straight line with a random intercept. The effect bends the line into a "
        "sinusoid or a parabola (González-Manteiga, Martínez-Miranda and Van Keilegom 2012).",
        tests=TESTS,
        design=TrendDesign,
        columns=lambda design: Columns(subject="subject", time="x", response="y"),
        simulate=simulate_trend,
    ),
)
PLACEBOS: tuple[Placebo, ...] = (
    Placebo(
        name="known-trend",
        description="The trend fitted to your data, plus each subject's real residual curve "
        "with a random sign.",
        tests=TESTS,
        prepare=flip_about_trend,
    ),
)

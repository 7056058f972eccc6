"""Scenarios and placebos for the tests of covariates."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from shared_core.base.arrays import Mask, Matrix, Vector
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns
from shared_core.data.curves import Covariate, Curves
from shared_core.methods.covariates.completion import all_records
from shared_core.methods.covariates.hypotheses import TermOptions, tested_terms
from shared_core.simulation.nearest import nearest_on_unit_scale
from shared_core.simulation.sources import (
    AnyScenario,
    Placebo,
    Sampler,
    Scenario,
    ScenarioDesign,
    by_record,
)

TESTS = ("covariate-score", "covariate-quasi-f", "covariate-bootstrap-f", "covariate-lme")


class ConcurrentDesign(ScenarioDesign):
    """Noisy covariate curves on [0, 1]. The coefficient of `x1` is `effect` times t / 8."""

    subjects: int = Field(default=100, ge=3, le=1_000_000)
    visits: int = Field(default=81, ge=4, le=100_000)
    """The size of the grid of times."""
    schedule: Literal["dense", "sparse"] = "dense"
    """`sparse` keeps 20 to 31 times in 81, drawn apart for the response and each covariate."""
    covariates: int = Field(default=1, ge=1, le=2)
    """A second covariate, `x2`, is independent of the first."""
    other_effects: float = Field(default=0.0, ge=-1e6, le=1e6)
    """The coefficient of `x2` is this times sin(πt). Unless it is 0, set `tested` to ["x1"]."""


class TrialDesign(ScenarioDesign):
    """A trial with dropout. At `effect` 1, `incentive` lowers the score by 0.38 on average."""

    subjects: int = Field(default=162, ge=8, le=1_000_000)
    visits: int = Field(default=16, ge=2, le=1000)
    errors: Literal["compound-symmetric", "ar1"] = "compound-symmetric"
    """How a subject's errors are correlated."""
    correlation: float = Field(default=0.5, ge=0, le=0.99)
    """Between any two weeks, or between neighbours under `ar1`."""
    shape: Literal["varying", "constant"] = "varying"
    """Whether the effect of `incentive` changes over the weeks."""
    missing: float = Field(default=0.5, ge=0, le=0.8)
    """The share of the subjects who miss the last visit. A fifth as many miss the first."""
    other_effects: float = Field(default=0.0, ge=-1e6, le=1e6)
    """Scales the effects of `baseline` and `drug`. Unless 0, set `tested` to ["incentive"]."""


def _concurrent(rng: np.random.Generator, design: ConcurrentDesign) -> pd.DataFrame:
    t = np.linspace(0, 1, design.visits)
    shape = (design.subjects, design.visits)
    waves = np.array([np.ones_like(t), 2**0.5 * np.sin(np.pi * t), 2**0.5 * np.cos(np.pi * t)])

    def smooth(deviations: list[float]) -> Matrix:
        return np.asarray(rng.normal(0, deviations, (design.subjects, 3)) @ waves)

    def recorded(values: Matrix) -> Vector:
        if design.schedule == "dense":
            return values.ravel()
        counts = np.ceil(rng.integers(20, 32, (design.subjects, 1)) * design.visits / 81)
        order = rng.permuted(np.broadcast_to(np.arange(design.visits), shape), axis=1)
        return np.where(order < counts, values, np.nan).ravel()

    response = 1 + 2 * t + t**2 + smooth([0, 0.75, 2**0.5]) + rng.normal(0, 0.9, shape)
    slopes = {"x1": design.effect * t / 8, "x2": design.other_effects * np.sin(np.pi * t)}
    columns = {}
    for name in _concurrent_columns(design).covariates:
        truth = smooth([1, 0.85, 0.7])
        response += slopes[name] * truth
        columns[name] = recorded(truth + rng.normal(0, 0.6, shape))
    subject, time = np.repeat(np.arange(design.subjects), len(t)), np.tile(t, design.subjects)
    return pd.DataFrame({"subject": subject, "time": time, "y": recorded(response), **columns})


def _concurrent_columns(design: ConcurrentDesign) -> Columns:
    covariates = ["x1", "x2"][: design.covariates]
    return Columns(subject="subject", time="time", response="y", covariates=covariates)


def _trial(rng: np.random.Generator, design: TrialDesign) -> pd.DataFrame:
    shape, t = (design.subjects, design.visits), np.linspace(0, 1, design.visits)
    incentive = np.arange(design.subjects)[:, None] % 2
    baseline = rng.normal(3.6, 1, (design.subjects, 1))
    # Drug use comes in spells, and is rarer under the incentive.
    craving = _autoregressive(rng, shape, 0.6) + rng.normal(0, 0.8, (design.subjects, 1))
    drug = craving > 0.6 + 0.4 * incentive
    rho = design.correlation
    if design.errors == "ar1":
        errors = _autoregressive(rng, shape, rho)
    else:
        own = rng.normal(0, rho**0.5, (design.subjects, 1))
        errors = own + rng.normal(0, (1 - rho) ** 0.5, shape)
    benefit = 0.38 + (design.shape == "varying") * 0.35 * np.cos(3 * np.pi * t)
    score = 2 + np.exp(-8 * t) + 1.6**0.5 * errors - design.effect * benefit * incentive
    score += design.other_effects * (0.5 * (baseline - 3.6) + 0.5 * drug)

    subject, week = np.nonzero(_attended(rng, shape, design.missing))
    return pd.DataFrame(
        {
            "subject": subject,
            "week": week + 1,
            "score": score[subject, week],
            "baseline": baseline[subject, 0],
            "drug": drug[subject, week].astype(int),
            "incentive": incentive[subject, 0],
        }
    )


def _autoregressive(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> Matrix:
    values = rng.standard_normal(shape)
    for week in range(1, shape[1]):
        values[:, week] = rho * values[:, week - 1] + (1 - rho**2) ** 0.5 * values[:, week]
    return values


def _attended(rng: np.random.Generator, shape: tuple[int, int], missing: float) -> Mask:
    """Subjects skip single visits at a steady rate, and drop out for good more and more."""
    skipping = missing / 5
    staying = (1 - np.linspace(skipping, missing, shape[1])) / (1 - skipping)
    attended: Mask = (rng.random((shape[0], 1)) < staying) & (rng.random(shape) >= skipping)
    return attended


def _shuffled_covariates(curves: Curves, options: TermOptions) -> Sampler:
    # A reduced model stays nested only if its columns move together with the full one's.
    moved = set(curves.covariates)
    if options.reduced is None:
        moved = {name for term in tested_terms(curves, options) for name in term.columns}
    curve, time, response, covariates = all_records(curves)
    position = (time - time.min()) / (np.ptp(time) or 1.0)

    def sampler(rng: np.random.Generator) -> Curves:
        order = rng.permutation(curves.n_curves)
        shuffled = dict(covariates)
        for name in moved:
            values = covariates[name].values.copy()
            rows = np.flatnonzero(~np.isnan(values))
            holders = order[np.isin(order, curve[rows])]
            donor = np.zeros(curves.n_curves, np.intp)
            donor[np.sort(holders)] = holders
            owner, place = curve[rows], position[rows]
            values[rows] = values[rows][nearest_on_unit_scale(owner, place, donor[owner], place)]
            shuffled[name] = Covariate(values, covariates[name].levels)
        placebo = assemble_curves(
            curves.subject_of_curve[curve],
            time,
            response,
            cluster=curves.cluster_of_curve[curve],
            covariates=shuffled,
            exposure=by_record(curves.exposure, len(time)),
            censoring=by_record(curves.censoring, len(time)),
            like=curves,
        )
        return replace(placebo, dropped_rows=curves.dropped_rows)

    return sampler


SCENARIOS: tuple[AnyScenario, ...] = (
    Scenario(
        name="concurrent",
        description="Ghosal and Maity's model: smooth covariate curves seen with noise, densely "
        "or sparsely, and errors that are a smooth curve plus noise.",
        tests=("covariate-score", "covariate-bootstrap-f", "covariate-quasi-f"),
        design=ConcurrentDesign,
        columns=_concurrent_columns,
        simulate=_concurrent,
    ),
    Scenario(
        name="dropout-trial",
        description="A trial like that of Xu, Shen, Yang and Shoptaw: weekly scores with growing "
        "dropout, a baseline score, drug use that changes by week, and a randomised incentive.",
        tests=TESTS,
        design=TrialDesign,
        columns=lambda _: Columns(
            subject="subject",
            time="week",
            response="score",
            covariates=["baseline", "drug", "incentive"],
        ),
        simulate=_trial,
    ),
)
PLACEBOS: tuple[Placebo, ...] = (
    Placebo(
        name="shuffle-covariate",
        description="Each subject takes the tested covariates of another, chosen at random, from "
        "that subject's nearest recorded times. A fixed covariate becomes a random group.",
        tests=TESTS,
        prepare=_shuffled_covariates,
        fits=lambda curves: bool(curves.terms),
        keeps_responses=True,
    ),
)

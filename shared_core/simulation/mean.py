"""Scenarios and placebos for the tests of a mean curve.

The scenarios follow Staicu, Li, Crainiceanu and Ruppert (2012), sections 4 and 5.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.inference.flips import clusters_by_group
from shared_core.inference.p_values import random_signs
from shared_core.methods.mean.model import MeanModel
from shared_core.methods.mean.question import MAX_GROUPS
from shared_core.model.fit import least_squares
from shared_core.simulation.sources import AnyScenario, Placebo, Sampler, Scenario, ScenarioDesign

SCORE_VARIANCES = np.array([1.0, 0.5, 0.25])
SPARSE_GRID = 75
TESTS = ("mean-plrt", "mean-l2")
OF_GROUPS = (*TESTS, "mixed-model", "dropout-sensitivity")


class MeanDesign(ScenarioDesign):
    subjects: int = Field(default=50, ge=3, le=1_000_000)
    visits: int = Field(default=100, ge=2, le=100_000)
    noise_variance: float = Field(default=0.125, ge=0, le=1e6)
    scores: Literal["normal", "mixture"] = "normal"
    """The law of the subjects' scores: normal, or an even mixture of two normals."""


class DenseMeanDesign(MeanDesign):
    groups: int = Field(default=1, ge=1, le=MAX_GROUPS)
    """Subjects are shared evenly among the groups. The last group's mean carries the effect."""


class SparseMeanDesign(DenseMeanDesign):
    subjects: int = Field(default=250, ge=3, le=1_000_000)
    visits: int = Field(default=10, ge=1, le=SPARSE_GRID)


class PairedMeanDesign(MeanDesign):
    subjects: int = Field(default=102, ge=6, le=1_000_000)
    """Two make a pair, so an odd number is rounded down."""
    missing: float = Field(default=0.0, ge=0, le=0.4)
    """The average share of a curve that is lost, in one stretch of random length and place."""


def true_mean(time: Vector, effect: float) -> Vector:
    """Return the paper's sigmoid on [0, 1], which rises by nearly `effect`."""
    return np.asarray(effect / (1 + np.exp(10 * (0.5 - time))) - effect / 2)


def eigenfunctions(time: Vector) -> Matrix:
    """Return the paper's three components, shape (3, times)."""
    angle = 2 * np.pi * time
    return np.asarray(np.sqrt(2) * np.array([np.cos(angle), np.sin(angle), np.cos(2 * angle)]))


def _midpoints(count: int) -> Vector:
    return (np.arange(count) + 0.5) / count


def _scores(rng: np.random.Generator, design: MeanDesign, count: int) -> Matrix:
    scores = rng.standard_normal((count, len(SCORE_VARIANCES)))
    if design.scores == "mixture":
        scores = (scores + random_signs(rng, (count, len(SCORE_VARIANCES)))) / np.sqrt(2)
    return np.asarray(scores * np.sqrt(SCORE_VARIANCES))


def _table(
    rng: np.random.Generator, design: MeanDesign, time: Matrix, group: Indices, scores: Matrix
) -> pd.DataFrame:
    """`time` has shape (subjects, visits)."""
    response = np.einsum("sk,ksv->sv", scores, eigenfunctions(time))
    response += (group == group.max())[:, None] * true_mean(time, design.effect)
    response += rng.normal(0, np.sqrt(design.noise_variance), time.shape)
    subject = np.repeat(np.arange(len(time)), time.shape[1])
    return pd.DataFrame(
        {
            "subject": subject,
            "group": group[subject] + 1,
            "time": time.ravel(),
            "response": response.ravel(),
        }
    )


def simulate_dense(rng: np.random.Generator, design: DenseMeanDesign) -> pd.DataFrame:
    time = np.tile(_midpoints(design.visits), (design.subjects, 1))
    group = np.arange(design.subjects) % design.groups
    return _table(rng, design, time, group, _scores(rng, design, design.subjects))


def simulate_sparse(rng: np.random.Generator, design: SparseMeanDesign) -> pd.DataFrame:
    places = rng.random((design.subjects, SPARSE_GRID)).argsort(axis=1)[:, : design.visits]
    group = np.arange(design.subjects) % design.groups
    time = _midpoints(SPARSE_GRID)[places]
    return _table(rng, design, time, group, _scores(rng, design, design.subjects))


def simulate_paired(rng: np.random.Generator, design: PairedMeanDesign) -> pd.DataFrame:
    """The paper's equation 8. A subject's own curve has half the variance of the pair's."""
    pairs = design.subjects // 2
    time = np.tile(_midpoints(design.visits), (2 * pairs, 1))
    scores = np.repeat(_scores(rng, design, pairs), 2, axis=0)
    scores += _scores(rng, design, 2 * pairs) / np.sqrt(2)
    table = _table(rng, design, time, np.arange(2 * pairs) % 2, scores)
    length = rng.uniform(0, 2 * design.missing, (2 * pairs, 1))
    lost = (time - rng.random((2 * pairs, 1))) % 1 < length
    return table.assign(pair=table["subject"] // 2)[~lost.ravel()]


def _columns(design: DenseMeanDesign) -> Columns:
    group = "group" if design.groups > 1 else None
    return Columns(subject="subject", time="time", response="response", group=group)


def _paired_columns(design: PairedMeanDesign) -> Columns:
    return Columns(
        subject="subject", time="time", response="response", group="group", cluster="pair"
    )


def random_groups(curves: Curves, options: Any, shares: tuple[int, ...] | None = None) -> Sampler:
    """Deal whole clusters into groups: by `shares`, or as large as the real ones, or in halves."""
    if shares is None and curves.group_labels:
        labels = curves.group_labels
        deck = np.repeat(np.arange(len(labels)), clusters_by_group(curves))
    else:
        first, second = shares or (1, 1)
        labels = curves.group_labels if len(curves.group_labels) == 2 else ("A", "B")
        in_first = round(curves.n_clusters * first / (first + second))
        deck = np.repeat([0, 1], [in_first, curves.n_clusters - in_first])
    names = curves.variables.model_copy(update={"group": curves.variables.group or "random group"})
    grouped = replace(curves, group_labels=labels, variables=names)
    return lambda rng: replace(
        grouped, group_of_curve=rng.permutation(deck)[curves.cluster_of_curve]
    )


def swapped_labels(curves: Curves, options: Any) -> Sampler:
    def sample(rng: np.random.Generator) -> Curves:
        order = np.lexsort((rng.random(curves.n_curves), curves.cluster_of_curve))
        return replace(curves, group_of_curve=curves.group_of_curve[order])

    return sample


def centred_curves(curves: Curves, options: Any) -> Sampler:
    """Draw from curves whose mean is exactly zero at each time. Their skewness stays."""
    table = curves.as_matrix(curves.response)
    table -= table.mean(axis=0)

    def sample(rng: np.random.Generator) -> Curves:
        drawn = table[rng.integers(len(table), size=len(table))]
        subject = np.repeat(np.arange(len(table)), len(curves.grid))
        time = np.tile(curves.grid, len(table))
        return assemble_curves(subject, time, drawn.ravel(), like=curves)

    return sample


def flipped_curves(curves: Curves, options: Any) -> Sampler:
    residuals = least_squares(curves.response, MeanModel.of(curves, degree=1).span)[0]
    return lambda rng: replace(
        curves, response=residuals * random_signs(rng, (1, curves.n_clusters))[0, curves.cluster]
    )


def _is_one_complete_sample(curves: Curves) -> bool:
    complete = curves.filled_share == 1 and not len(curves.repeats_a_time)
    return complete and not curves.group_labels and curves.n_clusters == curves.n_curves


_EFFECT = "The effect is the rise of a sigmoid mean; at zero, the mean is zero."

SCENARIOS: tuple[AnyScenario, ...] = (
    Scenario(
        name="mean-dense",
        description=f"Curves of three random waves plus noise, on a common grid. {_EFFECT}",
        tests=TESTS,
        design=DenseMeanDesign,
        columns=_columns,
        simulate=simulate_dense,
    ),
    Scenario(
        name="mean-sparse",
        description=f"Curves of three random waves plus noise, each seen at a few of "
        f"{SPARSE_GRID} times. {_EFFECT}",
        tests=("mean-plrt",),
        design=SparseMeanDesign,
        columns=_columns,
        simulate=simulate_sparse,
    ),
    Scenario(
        name="mean-paired",
        description="Matched pairs of curves that share a random curve, with gaps if you wish. "
        "The effect is the rise of a sigmoid difference between the two groups.",
        tests=TESTS,
        design=PairedMeanDesign,
        columns=_paired_columns,
        simulate=simulate_paired,
    ),
)

PLACEBOS: tuple[Placebo, ...] = (
    Placebo(
        name="centred-curves",
        description="Subtract the mean at each time, and draw whole curves with replacement. "
        "For one sample with no gaps.",
        tests=TESTS,
        prepare=centred_curves,
        fits=_is_one_complete_sample,
    ),
    Placebo(
        name="flipped-curves",
        description="Subtract the mean curve, and give each subject or cluster a random sign. "
        "For one sample. It hides skewness, so prefer centred-curves where that fits.",
        tests=TESTS,
        prepare=flipped_curves,
        fits=lambda curves: not curves.group_labels,
    ),
    Placebo(
        name="swapped-labels",
        description="Shuffle the group labels within each pair or cluster.",
        tests=OF_GROUPS,
        compares_groups=True,
        prepare=swapped_labels,
        fits=lambda curves: curves.is_paired,
        keeps_responses=True,
    ),
    Placebo(
        name="random-groups",
        description="Assign subjects or clusters at random to groups of the real sizes, or to "
        "two halves if there are no groups.",
        tests=OF_GROUPS,
        compares_groups=True,
        prepare=random_groups,
        fits=lambda curves: not curves.is_paired,
        keeps_responses=True,
    ),
    Placebo(
        name="random-unequal-groups",
        description="Assign a random quarter of the subjects or clusters to one group, and the "
        "rest to another.",
        tests=OF_GROUPS,
        compares_groups=True,
        prepare=partial(random_groups, shares=(1, 3)),
        fits=lambda curves: not curves.is_paired,
        keeps_responses=True,
    ),
)

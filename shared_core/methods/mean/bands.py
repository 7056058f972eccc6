"""`mean-bands`: where the mean curve, or the difference between groups, is not zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.special import stdtr

from shared_core.base.arrays import Indices, Matrix
from shared_core.base.errors import DataError
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import few_clusters_notices
from shared_core.framework.citations import STAICU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.flips import flip_block_size
from shared_core.methods.mean.bands_report import conclusion, present
from shared_core.methods.mean.effects import group_effects
from shared_core.methods.mean.estimates import (
    PLOT_POINTS,
    Estimate,
    Estimates,
    check_estimable,
    estimate_means,
)
from shared_core.methods.mean.question import (
    checked_model,
    design_notices,
    mean_model,
    reference_group,
)
from shared_core.methods.mean.schema import MeanBandsDetails, MeanBandsOptions, SimultaneousBand

# A resample can miss the few clusters seen near some time. It keeps this share of the variance.
MIN_VARIANCE = 0.1
# Each band holds a number for each cluster and time.
MAX_INFLUENCE_CELLS = 60_000_000


@dataclass(frozen=True)
class Prepared:
    """`strata` lists the clusters that are resampled among themselves."""

    estimates: Estimates
    options: MeanBandsOptions
    strata: list[Indices]
    targets: list[Estimate]
    pairs: Sequence[tuple[int, int] | None]


def check(curves: Curves, options: MeanBandsOptions) -> MeanBandsOptions:
    model, filled = checked_model(curves, options, "zero")
    check_estimable(model, reference_group(curves, options))
    groups = curves.n_groups
    fits = (
        curves.n_clusters * min(len(curves.grid), PLOT_POINTS) * math.comb(groups, 2)
        <= MAX_INFLUENCE_CELLS
    )
    if options.pairs == "all" and groups > 2 and not fits:
        message = 'There are too many subjects and groups for all pairs. Set pairs to "reference".'
        raise DataError("too_large", message, "options.pairs")
    pairs = options.pairs or ("all" if fits else "reference")
    return options.model_copy(update={**filled, "pairs": pairs})


def prepare(curves: Curves, options: MeanBandsOptions) -> Prepared:
    model = mean_model(curves, options, "zero")
    stratum = np.zeros(curves.n_clusters, np.intp)
    if not curves.is_paired:
        stratum[curves.cluster_of_curve] = curves.group_of_curve
    # In order of appearance, so that the groups' names do not steer the random draws.
    strata = [np.flatnonzero(stratum == value) for value in dict.fromkeys(stratum.tolist())]
    estimates = estimate_means(model, reference_group(curves, options))
    targets, pairs = list(estimates.targets), estimates.pairs[: model.curves.n_groups - 1]
    for pair in estimates.pairs[model.curves.n_groups - 1 :] if options.pairs == "all" else ():
        # Two groups can each share times with the reference, and none with each other.
        if (target := estimates.difference(*pair)).known.any():
            targets, pairs = [*targets, target], [*pairs, pair]
    return Prepared(estimates, options, strata, targets, pairs or [None])


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    """Return the Student tail of each resample's largest deviation, and of one at a random place.

    Each pair has its own degrees of freedom, so a tiny group's wild values widen no other band.
    """
    counts = [_bootstrap_counts(rng, size, len(members)) for members in prepared.strata]
    chosen, place = rng.integers(len(prepared.targets), size=size), rng.random(size)
    tails = np.ones((size, 2))
    for index, target in enumerate(prepared.targets):
        deviations = _deviations(target, prepared.strata, counts)
        anywhere = deviations[np.arange(size), (place * deviations.shape[1]).astype(np.intp)]
        both = np.column_stack([deviations.max(axis=1), anywhere * (chosen == index)])
        tails = np.minimum(tails, 2 * stdtr(target.degrees_of_freedom, -both))
    return tails


def _bootstrap_counts(rng: np.random.Generator, size: int, clusters: int) -> Matrix:
    drawn = rng.integers(clusters, size=(size, clusters)) + clusters * np.arange(size)[:, None]
    counts = np.bincount(drawn.ravel(), minlength=drawn.size)
    return counts.reshape(drawn.shape).astype(np.float64)


def _deviations(target: Estimate, strata: list[Indices], counts: list[Matrix]) -> Matrix:
    """The estimate is a sum over clusters, so a resample only reweights their shares."""
    error, variance = np.zeros((2, len(counts[0]), len(target.values)))
    for members, drawn in zip(strata, counts, strict=True):
        influence, n = target.influence[members], len(members)
        influence = influence - influence.mean(axis=0)
        total = drawn @ influence
        error += total
        variance += (drawn @ influence**2 - total**2 / n) * (n / (n - 1))
    least = MIN_VARIANCE * target.standard_error**2
    return np.asarray(np.abs(error) / np.sqrt(np.maximum(variance, least)))


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[MeanBandsDetails]:
    estimates, curves = prepared.estimates, prepared.estimates.model.curves
    rank = math.ceil((1 - alpha) * (len(draws) + 1) - 1e-9)
    levels = np.sort(draws, axis=0)[-np.clip(rank, 1, len(draws))]
    # A handful of clusters has too few distinct resamples to show how long the tails are.
    simultaneous, pointwise = (
        [target.student_quantile(min(level, alpha)) for target in prepared.targets]
        for level in levels
    )
    bands = [
        SimultaneousBand(
            curve=target.series(multiple),
            intervals=_stretches(target, multiple),
            multiple=multiple,
            group=pair and curves.group_labels[pair[0]],
            reference=pair and curves.group_labels[pair[1]],
        )
        for target, pair, multiple in zip(
            prepared.targets, prepared.pairs, simultaneous, strict=True
        )
    ]
    details = MeanBandsDetails(
        **dict(estimates.summary(alpha, 0, pointwise)),
        bands=bands,
        intervals=_union([stretch for band in bands for stretch in band.intervals]),
        pointwise_multiple=max(pointwise),
        simultaneous_multiple=max(simultaneous),
        adjusted_for=[term.label for term in curves.terms],
    )
    effects = group_effects(estimates, alpha)
    warnings = design_notices(estimates.model, prepared.options)
    warnings += few_clusters_notices(curves, alpha)
    return Finding(
        statistic=None,
        p_value=None,
        conclusion=conclusion(curves.variables, details, effects),
        effects=effects,
        details=details,
        warnings=warnings,
    )


def _stretches(target: Estimate, multiple: float) -> list[tuple[float, float]]:
    """Return the runs of times at which the band lies on one side of zero."""
    side = np.zeros(len(target.times))
    clear = np.abs(target.values) > multiple * target.standard_error
    side[target.known] = np.sign(target.values) * clear
    runs = [list(run) for sign, run in groupby(range(len(side)), lambda at: side[at]) if sign]
    return [(float(target.times[run[0]]), float(target.times[run[-1]])) for run in runs]


def _union(stretches: list[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for start, end in sorted(stretches):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def cost(curves: Curves, options: MeanBandsOptions) -> float:
    groups = curves.n_groups
    bands = math.comb(groups, 2) if options.pairs == "all" else groups - 1
    points = max(1, bands) * min(len(curves.grid), 100)
    each = 3e-8 * points + curves.n_clusters * (1e-8 + 2e-10 * points)
    return 0.025 + 4e-7 * curves.n_rows + 4e-5 * curves.n_curves + options.n_resamples * each


METHOD = Method(
    name="mean-bands",
    question="At which times do the groups differ, or is the mean not zero?",
    citations=(STAICU,),
    needs=Needs(group="optional", cluster="optional", covariates="optional", families=True),
    options=MeanBandsOptions,
    details=MeanBandsDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=flip_block_size),
    cost=cost,
    present=present,
    example={"columns": {"group": "arm"}},
    has_p_value=False,
)

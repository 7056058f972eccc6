"""`mean-bands`: where the mean curve, or the difference between groups, is not zero."""

import math
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import few_degrees_notices
from shared_core.framework.citations import STAICU
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.bands import (
    DRAWS_A_BLOCK,
    MAX_INFLUENCES,
    least_tail,
    simultaneous_tail,
    student_fields,
    union,
)
from shared_core.inference.coefficient_curves import curves_cost
from shared_core.inference.effects import determined
from shared_core.methods.mean.bands_report import conclusion, present
from shared_core.methods.mean.estimates import Estimates, Target
from shared_core.methods.mean.question import checked_model, overlap_notices
from shared_core.methods.mean.schema import MeanBandsDetails, MeanBandsOptions, SimultaneousBand


@dataclass(frozen=True)
class Prepared:
    estimates: Estimates
    options: MeanBandsOptions
    targets: list[Target]


def check(curves: Curves, options: MeanBandsOptions) -> MeanBandsOptions:
    filled = checked_model(curves, options, "zero")[1]
    Estimates.of(curves, options).refuse_undetermined()
    return options.model_copy(update={**filled, "pairs": options.pairs or "all"})


def prepare(curves: Curves, options: MeanBandsOptions) -> Prepared:
    estimates = Estimates.of(curves, options)
    more = estimates.pairs[curves.n_groups - 1 :] if options.pairs == "all" else ()
    # Two groups can each share times with the reference, and none with each other.
    others = [each for each in starmap(estimates.difference, more) if each.curve.known.any()]
    return Prepared(estimates, options, [*estimates.targets, *others])


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    """Return each draw's least tail probability, over all the times and pairs."""
    fields = student_fields([target.curve for target in prepared.targets], rng, size)
    return np.asarray(np.min([*starmap(least_tail, fields)], axis=0))


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[MeanBandsDetails]:
    estimates, options, curves = prepared.estimates, prepared.options, prepared.estimates.curves
    tail = simultaneous_tail(draws[:, 0], alpha)
    bands = [
        SimultaneousBand(
            curve=target.series(tail),
            intervals=target.curve.stretches(tail),
            multiple=target.curve.usual_multiple(tail),
            group=target.levels and target.levels[0],
            reference=target.levels and target.levels[1],
        )
        for target in prepared.targets
    ]
    details = MeanBandsDetails(
        **dict(estimates.summary(alpha, 0, options.n_knots or 0)),
        bands=bands,
        intervals=union([stretch for band in bands for stretch in band.intervals]),
        pointwise_multiple=max(each.curve.usual_multiple(alpha) for each in prepared.targets),
        simultaneous_multiple=max(each.curve.usual_multiple(tail) for each in prepared.targets),
        adjusted_for=[term.label for term in curves.terms],
    )
    effects, drawn = estimates.effects(alpha), {each.label: each.curve for each in prepared.targets}
    return Finding(
        statistic=None,
        p_value=None,
        conclusion=conclusion(curves.variables, details, determined(effects)),
        effects=effects,
        details=details,
        warnings=[*overlap_notices(curves), *few_degrees_notices(curves.variables, drawn)],
    )


def cost(curves: Curves, options: MeanBandsOptions) -> float:
    groups = curves.n_groups
    bands = math.comb(groups, 2) if options.pairs == "all" else groups - 1
    points = max(1, bands) * min(len(curves.grid), 100)
    each = 3e-8 * points + min(curves.n_clusters, MAX_INFLUENCES) * (1e-8 + 2e-10 * points)
    return 0.015 + 4e-7 * curves.n_rows + curves_cost(curves) + options.n_resamples * each


METHOD = Method(
    name="mean-bands",
    question="At which times do the groups differ, or is the mean not zero?",
    citations=(STAICU,),
    needs=Needs(
        group="optional", cluster="optional", covariates="optional", families=True, censored=True
    ),
    options=MeanBandsOptions,
    details=MeanBandsDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=lambda _: DRAWS_A_BLOCK),
    cost=cost,
    present=present,
    example={"columns": {"group": "arm"}},
    has_p_value=False,
)

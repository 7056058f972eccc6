"""`mean-l2`: the integrated squared distance of the mean curves from their null fit."""

import numpy as np

from shared_core.base.arrays import Array, Mask, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.framework.citations import STAICU, ZHANG_CHEN
from shared_core.framework.method import Context, Method, StandIn
from shared_core.framework.results import Finding
from shared_core.inference.chi_square import weighted_chi_square_tail
from shared_core.inference.coefficient_curves import curves_cost
from shared_core.inference.curve_effects import trapezoid_weights
from shared_core.methods.mean.estimates import Estimates, polynomial_fit
from shared_core.methods.mean.l2_report import notices, present
from shared_core.methods.mean.presentation import sized_conclusion
from shared_core.methods.mean.question import (
    NULL_TERMS,
    check_groups,
    checked_model,
    null_shape,
    overlap_notices,
)
from shared_core.methods.mean.schema import MeanL2Details, MeanL2Options


def check(curves: Curves, options: MeanL2Options) -> MeanL2Options:
    time = quoted(curves.variables.time)
    # Groups on separate ranges look irregular too, but no other test would take them.
    check_groups(curves)
    if curves.design != "common":
        raise DataError(
            "irregular_design",
            f"mean-l2 needs curves on a common grid, but each is seen at only "
            f"{curves.filled_share:.0%} of the {len(curves.grid):,} values of {time} on average. "
            "Use mean-plrt, which takes any times.",
            "columns.time",
        )
    shape = null_shape(curves, options)
    filled = checked_model(curves, options, shape)[1]
    usable, needed = int(_usable_times(curves).sum()), max(2, NULL_TERMS[shape] + 1)
    if usable < needed:
        raise DataError(
            "too_few_times",
            f"mean-l2 needs {needed} values of {time} at which every group has two independent "
            f"curves, and there are {usable}. Use mean-plrt, which takes any times.",
            "columns.time",
        )
    Estimates.of(curves, options).refuse_undetermined()
    return options.model_copy(update={"null": shape, **filled})


def compute(curves: Curves, options: MeanL2Options, context: Context) -> Finding[MeanL2Details]:
    shape, usable = null_shape(curves, options), _usable_times(curves)
    statistic, eigenvalues = distance_and_eigenvalues(curves, usable, NULL_TERMS[shape])
    p_value = weighted_chi_square_tail(statistic, eigenvalues)
    estimates = Estimates.of(curves, options)
    summary = estimates.summary(context.alpha, NULL_TERMS[shape], options.n_knots or 0)
    effects = estimates.effects(context.alpha, change=shape == "constant")
    return Finding(
        statistic=statistic,
        p_value=p_value,
        conclusion=sized_conclusion(
            curves.variables, shape, p_value, context.alpha, effects, summary
        ),
        effects=effects,
        details=MeanL2Details(
            **dict(summary),
            null=shape,
            eigenvalues=eigenvalues[:20].tolist(),
        ),
        warnings=[*overlap_notices(curves), *notices(curves, usable, options)],
    )


def distance_and_eigenvalues(curves: Curves, usable: Mask, null_terms: int) -> tuple[float, Vector]:
    """Return the statistic and the weights of its null law, falling.

    The weights come from each cluster's share of the means' error, so they allow for pairs, gaps
    and groups of unequal variance.
    """
    times, table = curves.scaled_grid[usable], curves.as_matrix(curves.response)[:, usable]
    sizes, clusters = np.bincount(curves.group_of_curve), _clusters_seen(curves)[:, usable]
    means = np.empty((len(sizes), len(times)))
    errors = np.zeros((curves.n_clusters, *means.shape))
    for group, count in enumerate(clusters):
        members = curves.group_of_curve == group
        means[group] = np.nanmean(table[members], axis=0)
        weight = np.sqrt(count / (count - 1)) / np.sum(~np.isnan(table[members]), axis=0)
        influence = np.nan_to_num(table[members] - means[group]) * weight
        np.add.at(errors[:, group], curves.cluster_of_curve[members], influence)

    def departure(values: Array) -> Array:
        if len(sizes) > 1:
            values = values - (sizes / sizes.sum() @ values)[..., None, :]
        left = values - polynomial_fit(times, values, null_terms)
        return np.asarray(left * np.sqrt(np.outer(sizes, trapezoid_weights(times))))

    flat = departure(errors).reshape(curves.n_clusters, -1)
    gram = flat @ flat.T if len(flat) < flat.shape[1] else flat.T @ flat
    eigenvalues = np.linalg.eigvalsh(gram)[::-1].astype(np.float64)
    if eigenvalues[0] <= (1e-12 * np.nanmax(np.abs(table))) ** 2:
        raise DataError(
            "no_variation",
            "Apart from the null shape, the curves do not vary between subjects, so there is no "
            "variation to judge against. Check that the response is measured, and not fitted.",
            "columns.response",
        )
    return float(np.sum(departure(means) ** 2)), eigenvalues[eigenvalues > 1e-12 * eigenvalues[0]]


def _clusters_seen(curves: Curves) -> Matrix:
    """Count the clusters of each group at each time, shape (groups, times)."""
    shape = (curves.n_groups, len(curves.grid))
    seen = np.zeros((curves.n_clusters, *shape), bool)
    seen[curves.cluster, curves.group, curves.grid_index] = True
    return np.asarray(seen.sum(axis=0, dtype=np.float64))


def _usable_times(curves: Curves) -> Mask:
    return np.asarray(_clusters_seen(curves).min(axis=0) >= 2)


def cost(curves: Curves, options: MeanL2Options) -> float:
    small, large = sorted([curves.n_clusters, curves.n_groups * len(curves.grid)])
    return 0.01 + 6e-7 * curves.n_rows + curves_cost(curves) + 2e-10 * small**2 * large


METHOD = Method(
    name="mean-l2",
    question="On a common grid, is the mean curve far from this shape, or from the other groups'?",
    citations=(ZHANG_CHEN, STAICU),
    needs=Needs(group="optional", cluster="optional", design="common"),
    options=MeanL2Options,
    details=MeanL2Details,
    check=check,
    compute=compute,
    cost=cost,
    present=present,
    example={"columns": {"group": "arm"}},
    assumes=lambda _: Assumptions("mean-plrt"),
    stand_in=StandIn(
        "mean-plrt",
        "the pseudo likelihood ratio test of Staicu et al. (2012), under a flexible covariance and "
        "with sign flips (Hemerik, Goeman and Finos 2020)",
        lambda _, options: {"null": options.null, "reference": options.reference},
        {"few_clusters": "a mean rests on few independent curves"},
    ),
)

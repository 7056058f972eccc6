"""Dropout that follows a data set's own values, and so is missing at random."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from shared_core.base.arrays import Mask
from shared_core.base.errors import DataError
from shared_core.data.assemble import assemble_curves
from shared_core.data.curves import Curves
from shared_core.inference.diagnostics import Diagnostics
from shared_core.methods.covariates.completion import all_records
from shared_core.simulation.sources import Sampler, by_record

After = Literal["high", "low"]
Cause = Literal["random", "high", "low"]
Where = Literal["everyone", "one-group"]

# How far the log odds of leaving rise with a value one deviation from its mean.
PULL = 2.0


def with_dropout(sampler: Sampler, share: float, after: Cause, where: Where) -> Sampler:
    """Let about `share` of those at risk leave for good, each after a visit with such a value."""

    def sample(rng: np.random.Generator) -> Curves:
        curves = sampler(rng)
        odds = np.zeros(curves.n_rows)
        if after != "random":
            odds += (
                PULL
                * np.clip(Diagnostics(curves).residuals, -3, 3)
                * (1 if after == "high" else -1)
            )
        can_leave = (np.diff(curves.curve, append=-1) == 0) & _at_risk(curves, where)
        at_risk = np.count_nonzero(curves.sum_by_curve(can_leave.astype(float)))
        if not at_risk:
            message = "No subject has a second visit, so none can leave. Leave out dropout."
            raise DataError("too_few_times", message, "dropout")

        def surplus(level: float) -> float:
            staying = curves.sum_by_curve(-np.logaddexp(0, level + odds) * can_leave)
            return float(-np.expm1(staying).sum() - share * at_risk)

        leaves = can_leave & (rng.random(curves.n_rows) < expit(brentq(surplus, -50, 50) + odds))
        last = np.minimum.reduceat(np.where(leaves, curves.time, np.inf), curves.starts)
        curve, time, response, covariates = all_records(curves)
        rows = np.flatnonzero(time <= last[curve])
        exposure, censoring = (by_record(v, len(time)) for v in (curves.exposure, curves.censoring))
        kept = assemble_curves(
            curves.subject_of_curve[curve[rows]],
            time[rows],
            response[rows],
            cluster=curves.cluster_of_curve[curve[rows]],
            group=curves.group_of_curve[curve[rows]],
            group_labels=curves.group_labels,
            covariates={name: column.take(rows) for name, column in covariates.items()},
            exposure=None if exposure is None else exposure[rows],
            censoring=None if censoring is None else censoring[rows],
            like=curves,
        )
        return replace(kept, dropped_rows=curves.dropped_rows)

    return sample


def dropout_in_words(share: float, after: Cause, where: Where) -> str:
    whom = "the subjects" if where == "everyone" else "the last group's subjects"
    when = "at random" if after == "random" else f"most often after a {after} value"
    return f"Then about {share:.0%} of {whom} leave for good, {when}."


def _at_risk(curves: Curves, where: Where) -> Mask:
    """Without a group column, the groups are the levels of the first factor among the terms."""
    if where == "everyone":
        return np.ones(curves.n_rows, bool)
    if len(curves.group_labels) > 1:
        return np.asarray(curves.group == len(curves.group_labels) - 1)
    for name in (name for term in curves.terms for name in term.columns):
        if levels := curves.covariates[name].levels:
            return np.asarray(curves.covariates[name].values == len(levels) - 1)
    raise DataError(
        "no_groups",
        'Dropout in "one-group" needs a placebo with groups, or a covariate that is a factor. '
        'Set dropout_in to "everyone".',
        "dropout_in",
    )

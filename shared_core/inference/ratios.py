"""Odds and rate ratios over time, where a group may have no events at some visit.

That visit would sway the curve's own average. Such a comparison gets a line in the log of its
ratio or, failing that, one ratio at all times. The other terms keep their curves.
"""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from shared_core.base.arrays import Mask, Vector
from shared_core.inference.coefficient_curves import LikelihoodCurves
from shared_core.inference.effects import Naming
from shared_core.inference.flexible import sandwich_of
from shared_core.inference.vcov import LinearEstimates
from shared_core.model.family import fit_mean
from shared_core.model.fit import Fit
from shared_core.model.varying import VaryingModel

# A curve serves if each side has this many events at a time, by the harmonic mean.
MIN_EVENTS = 5
LINE, CONSTANT = 2, 1


def log_ratios(
    estimator: LikelihoodCurves,
    parts: Sequence[tuple[Vector, Vector]],
    namings: Sequence[Naming],
    *,
    change: bool,
) -> LinearEstimates:
    """Each part has weights on the columns and on the times. A `change` needs at least a line."""
    curves, regressors, times = estimator.curves, estimator.regressors, estimator.times
    every, overs = (np.array(each) for each in zip(*parts, strict=True))
    every, shares = every @ regressors.change, np.abs(overs)
    # Two deviations of a numeric covariate are as far apart as two groups.
    steps = every * np.array([[2 / each.deviation if each.deviation else 1] for each in namings])

    def lacks_events(model: VaryingModel, fit: Fit[Any]) -> Mask:
        """A log ratio's variance is about the sum of one over each side's events."""
        factor = fit.mean.basis @ fit.vcov_factor
        variances = np.array([np.sum((model.rows(w, times) @ factor) ** 2, axis=1) for w in steps])
        return np.asarray(MIN_EVENTS * np.vecdot(shares, variances) > 2 * shares.sum(axis=1))

    found = estimator.estimates([[part] for part in parts])
    lacking = lacks_events(estimator.model, estimator.fit)
    is_compared = [np.abs(every @ block).max(initial=0) > 1e-9 for block in regressors.blocks]
    for most in (LINE,) if change else (LINE, CONSTANT):
        if not lacking.any():
            break
        sizes = np.where(is_compared, np.minimum(estimator.sizes, most), estimator.sizes)
        model = VaryingModel.of(curves, regressors, sizes.tolist())
        fit = fit_mean(curves, model.span, estimator.fit)
        rows = np.array([over @ model.rows(w, times) for w, over in zip(every, overs, strict=True)])
        simpler = sandwich_of(curves, fit).estimates(rows)
        found = LinearEstimates(*np.where(lacking, astuple(simpler), astuple(found)))
        lacking &= lacks_events(model, fit)
    return found

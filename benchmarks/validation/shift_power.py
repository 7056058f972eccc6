"""The power of `mean-plrt` and `covariate-score` on real curves, beside a t-test's."""

import numpy as np
from scipy.stats import ttest_ind

from benchmarks.pages import table
from benchmarks.rates import ALPHA, repeat
from benchmarks.validation.mean_cells import RESAMPLES, plrt_p_value
from benchmarks.validation.planted import FILES, Planted, as_covariate, curves_in
from shared_core.framework.runner import generator
from shared_core.methods.covariates import score
from shared_core.methods.mean.plrt import MeanPlrtOptions

REPLICATES = 500
# A shift of this many standard errors gives the t-test a power of about 80%.
SHIFT = 2.85
# The bump's height, in residual deviations, times the root of the number of curves.
BUMP = 6.0


def powers(planted):
    def one(replicate):
        rng = generator(planted.source.seed, replicate)
        curves = planted.draw(rng)
        means, half = curves.sum_by_curve(curves.response) / curves.sizes, curves.group_of_curve
        options = score.METHOD.options(n_resamples=RESAMPLES)
        flips = score.METHOD.compute.prepare(as_covariate(curves), options).flips
        null = flips.null(flips.resample(rng, RESAMPLES))
        return [
            ttest_ind(means[half == 0], means[half == 1]).pvalue,
            plrt_p_value(curves, MeanPlrtOptions(n_resamples=RESAMPLES), replicate),
            flips.guarded(flips.observed, null, score.ALPHA_WEIGHTS)[0],
        ]

    found = repeat(f"{planted} power", REPLICATES, lambda: one)
    return [f"{100 * share:.0f}" for share in np.mean(found <= ALPHA, axis=0)]


def rows():
    for file in FILES:
        curve, _, values, residuals = curves_in(file)
        means = np.bincount(curve, values) / np.bincount(curve)
        error = 2 * means.std(ddof=1) / np.sqrt(len(means)) / residuals.std()
        for shape, size in (("shift", SHIFT * error), ("bump", BUMP / np.sqrt(len(means)))):
            yield [f"`{file}`", shape, *powers(Planted(file, shape, round(float(size), 3)))]


def section() -> str:
    header = ["Data", "Effect", "t-test of subjects' means", "`mean-plrt`", "`covariate-score`"]
    return f"""## Power on real curves

The curves are split at random, and one half gets a shift of {SHIFT:g} of the t-test's standard
errors, or a bump an eighth of the range wide. Cells are percentages of {REPLICATES} splits that
reject at 5%, with {RESAMPLES} resamples each.

{table(header, rows())}
"""

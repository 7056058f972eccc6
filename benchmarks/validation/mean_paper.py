"""Size and power of the tests of a mean on the model of Staicu et al. (2012)."""

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import Source, outcomes, percent, scenario
from benchmarks.validation.checkup import linear_mixed
from benchmarks.validation.mean_cells import RESAMPLES, plrt_p_values
from shared_core.data.columns import Columns
from shared_core.tables.build import build_curves

LEVELS = (0.2, 0.1, 0.05, 0.01)
DENSE = scenario("mean-dense")
MIXTURE = scenario("mean-dense", scores="mixture")
SPARSE = scenario("mean-sparse")
NOISY = scenario("mean-sparse", noise_variance=2)
PAIRED = scenario("mean-paired", visits=30, missing=0.2)

# Tables 1 and 2: the design, its noise variance if the covariance is the true one, and the rates.
PAPER = (
    ("Dense, normal scores", DENSE, None, (21.6, 11.1, 5.7, 2.1)),
    ("Dense, mixture scores", MIXTURE, None, (20.9, 12.6, 6.0, 1.2)),
    ("Sparse, σ² = 0.125", SPARSE, None, (21.0, 11.3, 6.2, 1.7)),
    ("Sparse, σ² = 2", NOISY, None, (19.6, 8.9, 4.3, 1.2)),
    ("Sparse, σ² = 0.125, true covariance", SPARSE, 0.125, (21.3, 10.9, 5.5, 0.9)),
    ("Sparse, σ² = 2, true covariance", NOISY, 2, (20.7, 9.2, 5.1, 1.1)),
)


def published_table():
    rows = []
    for label, source, noise, paper in PAPER:
        p_values = plrt_p_values(source, null="zero", calibration="published", true_noise=noise)
        ours, theirs = np.mean(p_values[:, None] <= LEVELS, axis=0), np.array(paper) / 100
        gaps = (ours - theirs) / np.sqrt((ours * (1 - ours) + theirs * (1 - theirs)) / 1000)
        cells = [f"{100 * rate:.1f} ({shown})" for rate, shown in zip(ours, paper, strict=True)]
        rows.append([label, *cells, f"{np.abs(gaps).max():.1f}"])
    return table(["Design", *(f"α = {level}" for level in LEVELS), "Largest gap, in SE"], rows)


def l2_rate(source):
    return percent(outcomes(source, "mean-l2", null="zero", calibration="published")[:, 0])


def few_rows(method, _):
    columns = Columns(subject="id", time="t", response="y", group="arm")
    return lambda rng: build_curves(linear_mixed(rng, 24, irregular=True), columns, method.needs)


def size_table():
    designs = (
        ("Dense, normal scores", DENSE, True),
        ("Sparse, σ² = 0.125", SPARSE, False),
        ("51 pairs, 30 times, a fifth missing", PAIRED, False),
        ("Two groups of 12, each subject at 6 random times", Source("few rows", few_rows), False),
    )
    rows = [
        [
            label,
            percent(plrt_p_values(source, null="zero")),
            percent(plrt_p_values(source, null="zero", calibration="published")),
            l2_rate(source) if with_l2 else "",
        ]
        for label, source, with_l2 in designs
    ]
    return table(["Design", "`robust`", "`published`", "`mean-l2`"], rows)


def power_table():
    rows = []
    for design, effect in (("dense", 0.05), ("sparse", 0.1)):
        source = scenario(f"mean-{design}", effect=effect)
        robust = plrt_p_values(source, null="zero")
        best = plrt_p_values(source, null="zero", true_noise=0.125)
        share = np.mean(robust <= 0.05) / np.mean(best <= 0.05)
        l2 = l2_rate(source) if design == "dense" else ""
        rows.append([design.title(), effect, percent(robust), percent(best), f"{share:.2f}", l2])
    return table(["Design", "ρ", "`robust`", "True covariance", "Ratio", "`mean-l2`"], rows)


def section() -> str:
    return f"""## Mean curves: the paper's model

The null hypothesis is a mean of zero, or for pairs a difference of zero. Dense is 50 subjects at
100 times, and sparse is 250 subjects at 10 of 75 times. The noise variance σ² is 0.125 unless
stated. Each cell is the percentage of 1,000 data sets rejected, with {RESAMPLES} resamples each,
so a rate near 5% has a standard error of 0.7.

`published`, with Tables 1 and 2 of Staicu et al. (2012) in brackets. The last column is in standard
errors of the difference between the two simulations.

{published_table()}

Size at 5%. The last two designs are ours; the paired one is built on the paper's equation 8.

{size_table()}

Power at 5% against a sigmoid mean that rises by ρ, beside the same statistic with the true
covariance and its exact null law.

{power_table()}
"""

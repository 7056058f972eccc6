"""The sizes of `covariance-direct` and `covariance-multivariate`, beside the paper's Table 1."""

from benchmarks.pages import table
from benchmarks.rates import outcomes, percent, scenario

# Percentages at the 5% and 10% levels, by subjects and rows each.
PAPER = {
    "covariance-direct": {
        (100, 10): (4.4, 8.6),
        (100, 20): (4.9, 9.8),
        (100, 40): (4.9, 10.2),
        (100, 80): (4.5, 9.6),
        (500, 10): (4.9, 9.6),
        (500, 20): (4.9, 9.6),
        (500, 40): (4.3, 9.0),
        (500, 80): (4.6, 9.6),
    },
    "covariance-multivariate": {(100, 80): (5.3, 10.3), (500, 80): (5.3, 10.5)},
}
OPTIONS = {"covariance-direct": {"n_resamples": 199}, "covariance-multivariate": {}}


def section() -> str:
    rows = []
    for test, cells in PAPER.items():
        for (subjects, visits), (at_5, at_10) in cells.items():
            source = scenario("covariance", subjects=subjects, visits=visits)
            p_values = outcomes(source, test, **OPTIONS[test])[:, 0]
            ours = percent(p_values, 0.05), percent(p_values, 0.10)
            rows.append([f"`{test}`", subjects, visits, ours[0], at_5, ours[1], at_10])
    header = ["Test", "Subjects", "Rows each", "At 5%", "Paper", "At 10%", "Paper"]
    return f"""## covariance-direct and covariance-multivariate

The percentage of true nulls rejected, on the Gaussian model of Chen, Xiao and Staicu (2019), beside
their Table 1. Ours rest on 1,000 data sets and theirs on 5,000, so a difference has a standard
error of 0.75 points at the 5% level and 1.0 at 10%. The direct test used 199 draws from its null
law, which is a valid test at both levels. Of twenty comparisons, chance puts about one beyond two
standard errors.

{table(header, rows)}

Known weaknesses: both tests assume Gaussian noise of constant variance. The direct test also
rejects too often when subject effects are much larger than the noise and subjects are seen at
different times. Results carry a warning where the data shows either.
"""

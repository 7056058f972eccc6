"""Size and power of `covariance-bootstrap`."""

from functools import partial

from benchmarks import rates, real_data
from benchmarks.pages import table

TEST = "covariance-bootstrap"
RESAMPLES = 199
outcomes = partial(rates.outcomes, test=TEST, n_resamples=RESAMPLES)
rate = partial(rates.rate, test=TEST, n_resamples=RESAMPLES)
scenario = partial(rates.scenario, "covariance")

SIZE_HEADER = ["Data", "Calibration", "Data sets", "At 5%", "At 10%"]
WAVE = {"effect": 1.0, "departure": "trigonometric"}
OTHER_NULLS = {
    "intercept": ("a random intercept and slope", {"truth": "linear"}),
    "quadratic": ("the null plus random waves", {"truth": "quadratic", **WAVE}),
    "cubic": ("the null plus random waves", {"truth": "cubic", **WAVE}),
    "gaussian": ("a random intercept and slope", {"truth": "linear"}),
    "exponential": ("a random intercept and slope", {"truth": "linear"}),
}


def size_row(label: str, calibration: str, replicates: int, **settings: object) -> list[object]:
    p_values = outcomes(scenario(**settings), calibration=calibration, replicates=replicates)[:, 0]
    levels = [rates.percent(p_values, alpha) for alpha in (0.05, 0.1)]
    return [label, f"`{calibration}`", f"{replicates:,}", *levels]


def sizes() -> str:
    return table(
        [*SIZE_HEADER, "Paper's Table 1"],
        [
            [*size_row("Gaussian, 5 rows", "robust", 1000, visits=5), ""],
            [*size_row("Gaussian, 10 rows", "robust", 1000), ""],
            [*size_row("t(5) effects and noise, 10 rows", "robust", 1000, tails="t5"), ""],
            [*size_row("Gaussian, 10 rows", "published", 1000), "5.9 and 12.6"],
        ],
    )


def harder_sizes() -> str:
    common = {"schedule": "common", "subjects": 60, "visits": 12}
    return table(
        SIZE_HEADER,
        [
            size_row("t(5) effects and noise", "published", 400, tails="t5"),
            size_row("Noise that triples over the range", "robust", 400, noise="growing"),
            size_row("15 subjects", "robust", 400, subjects=15),
            size_row("60 subjects at 12 shared times", "robust", 400, **common),
            size_row("60 subjects at 12 shared times", "published", 400, **common),
        ],
    )


def other_nulls() -> str:
    return table(
        ["`null`", "Size, `robust`", "Size, `published`", "Alternative", "Power, `robust`"],
        [
            [
                f"`{null}`",
                rate(scenario(truth=null), null=null, replicates=400),
                rate(scenario(truth=null), null=null, replicates=200, calibration="published"),
                alternative,
                rate(scenario(**settings), null=null, replicates=50),
            ]
            for null, (alternative, settings) in OTHER_NULLS.items()
        ],
    )


def placebos() -> str:
    if not real_data.FOLDER.is_dir():
        return f"Skipped: {real_data.ABSENT}."
    source = rates.placebo(
        "covariance-null", "cd4.csv", subject="subject", time="month", response="log_count"
    )
    cells = [rate(source, calibration=name, replicates=400) for name in ("robust", "published")]
    return table(["Placebo", "`robust`", "`published`"], [["CD4 counts", *cells]])


def section() -> str:
    return f"""## Covariance bootstrap

Percentages of data sets on which `{TEST}` rejects, with {RESAMPLES} resamples each. The
model is that of Chen, Xiao and Staicu (2019, section 6), with 100 subjects unless stated.

Under the random intercept and slope. Near 5%, the standard error is 0.7 points for 1,000 data
sets, 1.1 for 400 and 1.5 for 200.

{sizes()}

Each other null, at 10 rows a subject and the 5% level: on data from itself (400 data sets for
`robust`, 200 for `published`), and on data from a different model (50).

{other_nulls()}

Harder cases for the random intercept and slope, at 10 rows a subject unless stated:

{harder_sizes()}

The `covariance-null` placebo keeps a real design and real tails (400 data sets, the 5% level):

{placebos()}
"""

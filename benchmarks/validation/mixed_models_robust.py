"""The trend checks' defaults: their size on untidy data, and what robustness costs in power."""

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, outcomes, percent, placebo, scenario

RESAMPLES = 199
PLACEBOS = {
    "progesterone": placebo(
        "known-trend",
        "progesterone_nonconceptive.csv",
        subject="cycle",
        time="day",
        response="log_progesterone",
    ),
    "CD4": placebo("known-trend", "cd4.csv", subject="subject", time="month", response="log_count"),
}
GRID = {"times": "grid", "sizes": "equal"}
# Each is a true linear trend: a description, its source, and the random effects that are fitted.
MODELS = [
    (
        "random slope, 60 subjects at 4 common times",
        scenario("trend", subjects=60, visits=4, slope_sd=0.3, **GRID),
        "slope",
    ),
    (
        "random slope left out of the fit, 40 subjects at about 6 times",
        scenario("trend", subjects=40, visits=6, slope_sd=0.5, times="uniform"),
        "intercept",
    ),
    (
        "scores rounded to 1.7 noise deviations, 200 subjects at 4 times",
        scenario("trend", subjects=200, visits=4, rounding=0.5, **GRID),
        "intercept",
    ),
    (
        "lognormal noise, 100 subjects at 5 times",
        scenario("trend", subjects=100, visits=5, noise="skewed", **GRID),
        "intercept",
    ),
]
WHITE_NOISE = scenario("trend", subjects=50, visits=6, intercept_sd=0.0, times="uniform")


def firm_and_rows(result):
    """Return 0 if a feature is firm, like a p-value, and the share of map rows with any."""
    details = result.details
    marked = np.mean([any(row) for row in details.slope + details.curvature])
    return [0.0 if any(feature.firm for feature in details.features) else 1.0, marked]


def gof(source, replicates=1000, **options):
    settings = {"n_resamples": RESAMPLES, "sensitivity": False, **options}
    return outcomes(source, "mixed-model-gof", replicates=replicates, **settings)


def sizer(source, replicates, **options):
    found = outcomes(
        source, "sizer", replicates=replicates, read=firm_and_rows, n_resamples=RESAMPLES, **options
    )
    return [percent(found[:, 0]), f"{100 * np.nanmean(found[:, 1]):.1f}"]


def size_row(name, source, replicates, random="intercept"):
    robust = gof(source, replicates, random=random)
    published = gof(source, 200, random=random, calibration="published")
    cusum = outcomes(
        source, "mixed-model-cusum", replicates=500, n_resamples=RESAMPLES, random=random
    )
    rates = (robust[:, 0], published[:, 0], cusum[:, 0])
    return [name, *map(percent, rates), *sizer(source, 500, random=random)]


def power_row(departure):
    source = scenario("trend", subjects=50, effect=0.1, departure=departure)
    robust, published = (
        np.mean(gof(source, 500, calibration=calibration)[:, 0] <= ALPHA)
        for calibration in ("robust", "published")
    )
    return [departure, *(f"{100 * rate:.1f}" for rate in (robust, published, robust / published))]


def section():
    sizes = [size_row(f"{name} placebo", source, 1000) for name, source in PLACEBOS.items()]
    power = [power_row(departure) for departure in ("sinusoid", "quadratic")]
    sizes += [size_row(name, source, 500, random) for name, source, random in MODELS]
    firm, marked = sizer(WHITE_NOISE, 500)
    header = ["Data", "gof, `robust`", "gof, `published`", "Cusum"]
    return f"""## A mixed model's trend: size and power of the defaults

Rejections of a true linear trend at 5%, in percent, with {RESAMPLES} resamples. The cusum test
and SiZer are `robust`. `robust` gof
rests on 1,000 data sets for the placebos, `published` on 200, and all else on 500.
"SiZer firm" is the share of data sets with a
firm feature, and "SiZer rows" the share of map rows with any significant cell.

{table([*header, "SiZer firm", "SiZer rows"], sizes)}

On white noise (50 subjects, 300 rows), {marked}% of SiZer's rows show a feature, and
{firm}% of data sets a firm one.

The placebo gives real residual curves random signs, which is the symmetry that `robust` and SiZer
assume. It tries them on real correlation and outliers; the rounded and lognormal rows try them
where that symmetry fails.

Power of CvM on the paper's model with 50 subjects (500 rows, case 1, a = 0.1, 500 data sets).

{table(["Trend", "`robust`", "`published`", "Ratio, %"], power)}
"""

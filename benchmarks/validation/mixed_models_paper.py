"""The published trend tests beside Tables 1 to 3 of González-Manteiga et al. (2012)."""

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, outcomes, scenario
from shared_core.framework.runner import generator

RESAMPLES = 199
INTERCEPT_SD = {1: 0.3, 2: 0.6, 3: 1.0}
TRENDS = [(0.0, "sinusoid"), *((a, d) for a in (0.1, 0.2) for d in ("sinusoid", "quadratic"))]
# For each case, the paper's percentages in the order of TRENDS: CvM, KS and, in Table 3, cusum.
UNEVEN = {
    1: [(5.0, 5.8), (44.8, 29.1), (49.4, 30.8), (93.5, 80.8), (96.2, 84.5)],
    3: [(4.2, 4.8), (41.2, 29.2), (45.9, 29.6), (89.6, 76.5), (91.6, 77.7)],
}
TRIPLES = {
    1: [
        (5.2, 5.5, 4.2),
        (51.6, 34.4, 32.9),
        (57.3, 32.2, 37.1),
        (97.5, 83.3, 91.0),
        (98.1, 87.4, 95.7),
    ],
    2: [
        (5.1, 5.0, 4.4),
        (45.4, 29.0, 12.3),
        (42.3, 25.2, 11.2),
        (93.3, 72.6, 36.1),
        (91.5, 67.6, 42.9),
    ],
    3: [
        (4.3, 4.6, 4.6),
        (45.8, 31.1, 7.0),
        (44.9, 24.9, 7.4),
        (94.2, 79.5, 15.0),
        (91.2, 73.4, 15.9),
    ],
}


def cvm_and_randomised_ks(result):
    """Break the ties of the KS statistic at random, as the paper's tables do."""
    details = result.details
    share = generator(result.provenance.seed).random()
    return [details.p_cvm, details.p_ks - share * (details.ks_ties + 1) / (RESAMPLES + 1)]


def beside(p_values, paper):
    """Return our percentage and the paper's, starred if they differ at the 1% level."""
    kept = p_values[~np.isnan(p_values)]
    ours = float(np.mean(kept <= ALPHA))
    pooled = (ours + paper / 100) / 2
    error = np.sqrt(pooled * (1 - pooled) * (1 / len(kept) + 1 / 1000))
    star = " \\*" if abs(ours - paper / 100) > 2.576 * error else ""
    return f"{100 * ours:.1f} ({paper}){star}"


def rows(case, published, **design):
    size = design["subjects"] * design["visits"]
    for (effect, departure), paper in zip(TRENDS, published, strict=True):
        source = scenario(
            "trend", effect=effect, departure=departure, intercept_sd=INTERCEPT_SD[case], **design
        )
        columns = list(
            outcomes(
                source,
                "mixed-model-gof",
                read=cvm_and_randomised_ks,
                calibration="published",
                bandwidth=3 * size**-0.3,
                sensitivity=False,
                n_resamples=RESAMPLES,
            ).T
        )
        if len(paper) > 2:
            columns.append(
                outcomes(
                    source, "mixed-model-cusum", n_resamples=RESAMPLES, calibration="published"
                )[:, 0]
            )
        trend = f"{departure}, a = {effect}" if effect else "linear (size)"
        yield [case, trend, *(beside(*pair) for pair in zip(columns, paper, strict=True))]


def uneven(case):
    return list(rows(case, UNEVEN[case], subjects=20, visits=10))


def triples(case):
    return list(rows(case, TRIPLES[case], subjects=100, visits=3, sizes="equal"))


def section():
    first = table(["Case", "Trend", "CvM", "KS"], [r for case in UNEVEN for r in uneven(case)])
    second = table(
        ["Case", "Trend", "CvM", "KS", "Cusum"], [r for case in TRIPLES for r in triples(case)]
    )
    return f"""## A mixed model's trend: the paper's tables

Rejections at 5%, in percent of 1,000 data sets from the `trend` scenario with {RESAMPLES} resamples
each. The figures of González-Manteiga et al. (2012), who used 1,000 resamples, are in brackets. A
star marks a difference that is significant at 1%, counting the simulation error of both.
`mixed-model-gof` runs as `published`, with the bandwidth 3 n^(-3/10) and the normal design. Cases 1
to 3 have a random intercept of deviation 0.3, 0.6 and 1. Ties of KS are broken at random here, as
in the paper; a user's p-value counts them against rejecting.

Tables 1 and 2: 200 rows in 20 groups of 5 to 15.

{first}

Table 3: 300 rows in 100 groups of 3, with `mixed-model-cusum` as `published`.

{second}

The power is often above the paper's, most of all against the quadratic trend. The likely cause is a
step that the paper leaves open: which predicted effects enter the smoothed null curve. These come
from the parametric fit. The predictor from the kernel fit, which the paper offers as an instance,
gives much less power, in some cells far below the paper's. Neither choice reproduces every cell.
The bootstrap here also holds the variance components at their estimates.
"""

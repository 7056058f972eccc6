"""Every test's false alarms on a trial with dropout, uneven spread, typing errors or skew."""

from functools import cache, partial

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, outcomes, percent, rate, repeat, scenario
from benchmarks.validation.checkup import TOPICS, least_by_topic
from benchmarks.validation.mean_cells import RESAMPLES, plrt_p_values
from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from shared_core.framework.cautions import assumption_notices
from shared_core.framework.runner import LARGEST_SEED, Analysis, generator, run_blocks
from shared_core.methods.trend import cusum, gof, sizer
from shared_core.methods.trend.departure import Departure

REPLICATES, CHECKUPS = 1000, 500
DROPOUT = {
    "40% leave after a high value": {"dropout": "high"},
    "The same in one arm": {"dropout": "high-in-one-arm"},
    "In one arm a high value brings the next visit sooner": {"dropout": "sooner-in-one-arm"},
}
VARIANTS = {
    "800 subjects": {"subjects": 800},
    "serial, growing noise": {"errors": "serial"},
    "continuous times": {"times": "continuous"},
    "pairs": {"paired": True},
}
SMALL_ARM = {"subjects": 80, "treated_share": 0.2}
SITUATIONS = {
    "Nobody leaves": {},
    "40% leave by chance": {"dropout": "chance"},
    "16 of 80 have 2.5 times the spread": SMALL_ARM | {"treated_spread": 2.5},
    "0.4% of values are ten times too large, 100 subjects": {"subjects": 100, "mistyped": 0.004},
    "Lognormal, arms of 16 and 64": SMALL_ARM | {"response": "lognormal"},
    **{
        f"… {variant} ({number})" if variant else f"{name} ({number})": dropout | more
        for number, (name, dropout) in enumerate(DROPOUT.items(), 1)
        for variant, more in {"": {}, **VARIANTS}.items()
    },
}
OTHERS = (
    *("covariance-bootstrap", "covariance-direct", "covariance-multivariate", "mean-l2"),
    *("covariate-quasi-f", "covariate-bootstrap-f", "covariate-lme"),
)
PUBLISHED = {
    "covariance-bootstrap": {},
    "mean-plrt": {},
    "covariate-score": {},
    "mixed-model-gof": {"random": "slope", "sensitivity": False},
    "mixed-model-cusum": {"random": "slope"},
    "sizer": {"random": "slope"},
}
CAUSES = {"informative_dropout", "unequal_spread", "outlying_values"}


def source_for(test, situation):
    kind = {"mean": "arms", "checkup": "arms", "covariate": "covariate"}
    return scenario(f"clinical-{kind.get(test.split('-')[0], 'pooled')}", **situation)


def is_true_null(test, situation):
    """A lognormal response bends the trend and the covariance, and serial noise the covariance."""
    if situation.get("response") == "lognormal":
        return test.startswith(("mean", "covariate"))
    return situation.get("errors") != "serial" or not test.startswith("covariance")


def as_p_value(finding, test):
    """Return the p-value or, for a test that has none, 0 for an alarm and otherwise 1."""
    if test == "sizer":
        return float(not any(feature.firm for feature in finding.details.features))
    return float(not finding.details.intervals) if test == "mean-bands" else finding.p_value


def bands_alarm(result):
    return [as_p_value(result, "mean-bands")]


def checkup_p_values(situation):
    """Return the least adjusted p-value among the questions whose null hypothesis is true."""
    found = least_by_topic(source_for("checkup", situation), CHECKUPS, n_resamples=RESAMPLES)
    false = {"trend": "sizer", "covariance": "covariance-score"}
    kept = [topic not in false or is_true_null(false[topic], situation) for topic in TOPICS]
    return found[:, kept].min(axis=1)


def trend_p_values(situation):
    """Run the three checks of a trend on one fit, as the checkup does."""
    source, modules = source_for("sizer", situation), (gof, cusum, sizer)
    asked = [{"sensitivity": False}, {}, {}]

    def prepare():
        sampler = source.sampler(gof.METHOD, None)

        def one(replicate):
            rng = generator(source.seed, replicate)
            seed, curves = int(rng.integers(LARGEST_SEED)), sampler(rng)
            options = [
                m.METHOD.check(curves, m.METHOD.options(n_resamples=RESAMPLES, **own))
                for m, own in zip(modules, asked, strict=True)
            ]
            fitted, found = Departure.of(curves, options[0]), []
            for module, own in zip(modules, options, strict=True):
                prepared = module.prepare(curves, own, fitted)
                draws = module.resample(prepared, generator(seed, 0), RESAMPLES)
                found.append(as_p_value(module.finish(prepared, draws, ALPHA), module.METHOD.name))
            return found

        return one

    return repeat(f"{source.label} trend checks", REPLICATES, prepare).T


def unwarned(situation):
    """Return, for each test that assumes more, its p-value: 1 where it warns, NaN if it refuses.

    A last column is 0 where `informative_dropout` is given. A test that warns need not be run.
    """
    runs = [(test, {}) for test in OTHERS]
    runs += [(test, own | {"calibration": "published"}) for test, own in PUBLISHED.items()]

    def one(replicate):
        @cache
        def drawn(kind):
            source, method = source_for(kind, situation), METHODS[kind]
            rng = generator(source.seed, replicate)
            return int(rng.integers(LARGEST_SEED)), source.sampler(method, None)(rng)

        @cache
        def warnings(kind, assumed):
            return {notice.code for notice in assumption_notices(drawn(kind)[1], assumed)}

        def p_value(test, own):
            method, family = METHODS[test], test.split("-")[0]
            kind = {"mean": "mean-plrt", "covariate": "covariate-score"}.get(family, "sizer")
            if "n_resamples" in method.options.model_fields:
                own = own | {"n_resamples": RESAMPLES}
            (seed, curves), options = drawn(kind), method.options(**own)
            if not is_true_null(test, situation) or not takes(test, own, situation):
                return np.nan
            if warnings(kind, method.assumes(options)) & CAUSES:
                return 1.0
            try:
                analysis = Analysis(method, curves, method.check(curves, options), ALPHA, seed)
                return as_p_value(run_blocks(analysis), test)
            except DataError:
                return np.nan

        found = [p_value(*run) for run in runs]
        assumed = METHODS["mean-l2"].assumes(None)
        return [*found, float("informative_dropout" not in warnings("mean-plrt", assumed))]

    return repeat(f"unwarned {sorted(situation.items())}", REPLICATES, lambda: one).T


def takes(test, options, situation):
    """Whether the test accepts the design."""
    if situation.get("paired"):
        refuses = options.get("calibration") and test in ("covariate-score", "mixed-model-gof")
        if refuses or METHODS[test].needs.cluster == "unused":
            return False
    if test == "covariance-multivariate":
        return "dropout" not in situation
    is_irregular = "times" in situation or situation.get("dropout") == "sooner-in-one-arm"
    return not (is_irregular and test in ("mean-l2", "covariate-quasi-f"))


def row(name, situation):
    source, options = partial(source_for, situation=situation), {"n_resamples": RESAMPLES}
    cells = [
        percent(plrt_p_values(source("mean-plrt"))),
        rate(source("covariate-score"), "covariate-score", **options),
        *(
            map(percent, trend_p_values(situation))
            if is_true_null("sizer", situation)
            else [""] * 3
        ),
        rate(source("covariance-score"), "covariance-score", suggest=False, **options)
        if is_true_null("covariance-score", situation)
        else "",
        percent(outcomes(source("mean-bands"), "mean-bands", read=bands_alarm, **options)[:, 0]),
        percent(checkup_p_values(situation)),
    ]
    *p_values, warned = unwarned(situation)
    rates = [None if np.isnan(each).all() else 100 * np.mean(each <= ALPHA) for each in p_values]
    worst = max(each for each in rates[len(OTHERS) :] if each is not None)
    others = ["" if each is None else f"{each:.1f}" for each in (*rates[: len(OTHERS)], worst)]
    return [name, *cells, *others, percent(warned)]


def section():
    header = [
        *("Situation", "`mean-plrt`", "`covariate-score`", "gof", "cusum", "`sizer`"),
        *("`covariance-score`", "`mean-bands`", "`checkup`", "Covariance bootstrap", "Direct"),
        *("Multivariate", "`mean-l2`", "Quasi F", "Bootstrap F", "`covariate-lme`"),
        *("`published`, worst", "`informative_dropout`"),
    ]
    rows = [row(name, situation) for name, situation in SITUATIONS.items()]
    parting = {"subjects": 100, "effect": 0.7}
    by_plrt = percent(plrt_p_values(source_for("mean-plrt", parting)))
    by_score = rate(
        source_for("covariate-score", parting), "covariate-score", n_resamples=RESAMPLES
    )
    return f"""## False alarms on clinical data

The `clinical` scenarios have 200 subjects in two arms with one linear mean, 7 visits, a random
intercept and slope of deviation 1, and noise of deviation 0.7, unless stated. Cells are percentages
of {REPLICATES:,} data sets ({CHECKUPS} for the checkup) at the 5% level, with {RESAMPLES}
resamples.

- From `mean-plrt` to `checkup`, every alarm counts. For `sizer` that is a firm feature, and for
  `mean-bands` a band that leaves zero.
- The tests after those assume more. An alarm counts if it carries none of the warnings
  `informative_dropout`, `unequal_spread` and `outlying_values`. The last column says how often the
  first of them is given.
- A cell is empty where the null hypothesis is false or the test refuses the design. Serial noise is
  a real departure from the covariance, and a lognormal response from the trend too, so there the
  checkup's other findings count.

{table(header, rows)}

With 100 subjects and arms that part in a straight line by 0.7, `mean-plrt` has a power of
{by_plrt}% and `covariate-score` of {by_score}%.
"""

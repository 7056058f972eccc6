"""The situations that the `clinical` sections share, and how one data set serves many tests."""

from functools import cache

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, percent, repeat, scenario
from benchmarks.validation.mean_cells import RESAMPLES, plrt_p_value
from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from shared_core.framework.cautions import assumption_notices
from shared_core.framework.runner import LARGEST_SEED, Analysis, generator, run_blocks
from shared_core.framework.stand_in import causes
from shared_core.methods.covariates import score
from shared_core.methods.mean import plrt

REPLICATES = 1000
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
FAN = {"slope_spread": 0.0, "treated_fan": 1.6, "visits": 6}
PEAK = {"subjects": 160, "visits": 4, "mean": "peak", "times": "early-in-one-arm"}
SITUATIONS = {
    "Nobody leaves": {},
    "40% leave by chance": {"dropout": "chance"},
    "Nobody leaves, but there is a sharp peak, and one arm is sampled early": PEAK,
    "16 of 80 have 2.5 times the spread": SMALL_ARM | {"treated_spread": 2.5},
    "6 of 30 have 2.5 times the spread": SMALL_ARM | {"subjects": 30, "treated_spread": 2.5},
    "In 30 of 120 the spread fans out": FAN | {"subjects": 120, "treated_share": 0.25},
    "0.4% of values are ten times too large, 100 subjects": {"subjects": 100, "mistyped": 0.004},
    "Lognormal, arms of 16 and 64": SMALL_ARM | {"response": "lognormal"},
    **{f"{name} ({number})": each for number, (name, each) in enumerate(DROPOUT.items(), 1)},
    "150 of 300 fan out, and both arms lose their highest (4)": FAN
    | {"subjects": 300, "dropout": "high"},
}
DROPOUT_VARIANTS = {
    f"{name}: {variant} ({number})": dropout | more
    for number, (name, dropout) in enumerate(DROPOUT.items(), 1)
    for variant, more in VARIANTS.items()
}
CONDITIONS = f"""The `clinical` scenarios have 200 subjects in two arms with one linear mean, 7
visits, a random intercept and slope of deviation 1, and noise of deviation 0.7, unless stated.
Cells are percentages of {REPLICATES:,} data sets at the 5% level, with {RESAMPLES} resamples."""
COVERAGE = """A column that ends in "misses" says how often the headline's 95% interval misses the
truth. The same runs give it, since an effect added to one arm moves the interval by just that."""


def source_for(test, situation):
    family = "mean" if test in ("checkup", "mixed-model") else test.split("-")[0]
    kind = {"mean": "arms", "covariate": "covariate"}.get(family, "pooled")
    return scenario(f"clinical-{kind}", **situation)


def is_true_null(test, situation):
    """A peak bends the trend, serial noise the covariance, and skew both."""
    if test.startswith(("mean", "covariate")):
        return True
    if situation.get("response") == "lognormal":
        return False
    return "errors" not in situation if test.startswith("covariance") else "mean" not in situation


def takes(test, situation):
    """Whether the test accepts the design."""
    if situation.get("paired") and METHODS[test].needs.cluster == "unused":
        return False
    if test == "covariance-multivariate":
        return not {"dropout", "times"} & set(situation)
    is_irregular = "times" in situation or situation.get("dropout") == "sooner-in-one-arm"
    return not (is_irregular and test in ("mean-l2", "covariate-quasi-f"))


class DataSet:
    """One replicate, drawn as `test`'s scenario draws it, on which each test runs at most once."""

    def __init__(self, test, situation, replicate):
        source = source_for(test, situation)
        rng = generator(source.seed, replicate)
        self.seed, self.situation = int(rng.integers(LARGEST_SEED)), situation
        self.curves = source.sampler(METHODS[test], None)(rng)
        self.p_value = cache(self._p_value)
        self.notices = cache(lambda assumed: [*assumption_notices(self.curves, assumed)])

    def options(self, test, **settings):
        method = METHODS[test]
        if "n_resamples" in method.options.model_fields:
            settings["n_resamples"] = RESAMPLES
        return method.check(self.curves, method.options(**settings))

    def verdict(self, test):
        """Return the default's p-value. Where that is a stand-in's, the test itself is not run."""
        method = METHODS[test]
        if not takes(test, self.situation) or not is_true_null(test, self.situation):
            return np.nan
        options = method.options()
        if causes(method, options, self.notices(method.assumes(options))):
            return self.p_value(method.stand_in.name)
        return self.p_value(test)

    def flipped(self, flips):
        return flips.null(flips.resample(generator(self.seed, 0), RESAMPLES))

    def _p_value(self, test):
        """Leave out the estimates, which take most of the time."""
        if test == "mean-plrt":
            return plrt_p_value(self.curves, plrt.MeanPlrtOptions(n_resamples=RESAMPLES), self.seed)
        if test == "covariate-score":
            options = score.METHOD.options(n_resamples=RESAMPLES)
            flips = score.METHOD.compute.prepare(self.curves, options).flips
            return flips.guarded(flips.observed, self.flipped(flips), score.ALPHA_WEIGHTS)[0]
        settings = {"suggest": False} if test == "covariance-score" else {}
        return p_value(self.result(test, **settings))

    def result(self, test, **settings):
        try:
            options = self.options(test, **settings)
            return run_blocks(Analysis(METHODS[test], self.curves, options, ALPHA, self.seed, "-"))
        except DataError:
            return None


def p_value(result):
    """Return the p-value or, for a test that has none, 0 for an alarm and otherwise 1."""
    if result is None or result.p_value is not None:
        return np.nan if result is None else result.p_value
    if hasattr(result.details, "features"):
        return float(not any(feature.firm for feature in result.details.features))
    return float(not result.details.intervals)


def missed(result):
    """Return 0 if the headline's interval misses the true zero, so that it counts as an alarm."""
    if result is None or not result.effects or result.effects[0].estimate is None:
        return np.nan
    return float(result.effects[0].lower <= 0 <= result.effects[0].upper)


def rates_table(name, header, replicate, situations=SITUATIONS):
    """`replicate(situation, index)` gives a p-value for each column, or NaN."""

    def row(situation):
        label = f"{name} {sorted(situation.items())}"
        found = repeat(label, REPLICATES, lambda: lambda index: replicate(situation, index))
        return ["" if np.isnan(column).all() else percent(column) for column in found.T]

    return table(["Situation", *header], ([key, *row(each)] for key, each in situations.items()))

"""The checkup's false alarms, the models that it chooses, and the intervals that they give."""

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.rates import ALPHA, Source, outcomes, percent, repeat
from shared_core.checkup import METHOD
from shared_core.checkup.plan import Plan
from shared_core.data.columns import Columns
from shared_core.framework.runner import LARGEST_SEED, generator
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves

PLAIN = {"subject": "id", "time": "t", "response": "y"}
COLUMNS = PLAIN | {"group": "arm", "covariates": ["x"]}
TOPICS = ("group", "group change", "covariate", "covariate change", "trend", "covariance")
CHOICES = ("none", "intercept", "linear", "curve", "serial", "unstructured")
VISITS, CHOSEN = 6, 200


def linear_mixed(rng, subjects=60, *, irregular=False, effects=0.0, shifts=0.0, bend=0.0):
    """Return a linear mixed model's rows on t in [-1, 1], with noise of variance 1.

    `effects` scales what `arm` and `x` add, which leaves the model linear. With it, `x` is fixed
    for each subject, and otherwise drawn at each visit. `shifts` scales constant effects instead,
    and makes `x` differ between the arms. `bend` is the spread of a random t².
    """
    shape = (subjects, VISITS)
    t = (
        rng.uniform(-1, 1, shape)
        if irregular
        else np.tile(np.linspace(-1, 1, VISITS), (subjects, 1))
    )
    level, slope, own_bend, usual = rng.standard_normal((4, subjects, 1))
    arm = np.broadcast_to(np.arange(subjects)[:, None] % 2, shape)
    x = usual + rng.standard_normal(shape) * (not effects)
    x = x + bool(shifts) * arm
    y = 1 + t + level + (0.3 * level + 0.6 * slope) * t + bend * own_bend * t**2
    y += effects * (arm + x / 2) * (1 + t) + rng.standard_normal(shape)
    y += shifts * (arm + x / 2)
    rows = {"id": np.arange(t.size) // VISITS, "t": t, "y": y, "arm": arm, "x": x}
    return pd.DataFrame({name: values.ravel() for name, values in rows.items()})


def with_covariance(rng, truth, subjects=100):
    """Return two arms with one linear mean, whose covariance is one of `CHOICES`."""
    if truth == "unstructured":
        design = ClinicalDesign(errors="serial", dropout="high-in-one-arm")
        names = {"subject": "id", "time": "t", "response": "y"}
        return simulate_trial(rng, design).rename(columns=names)
    t, noise = np.linspace(-1, 1, VISITS), rng.standard_normal((subjects, VISITS))
    if truth == "serial":
        noise = noise @ np.linalg.cholesky(np.exp(-np.abs(t - t[:, None]) / 0.8)).T
    spreads = {"none": [], "linear": [1, 0.6], "curve": [1, 0.6, 1.5]}.get(truth, [1])
    y = (
        t
        + noise
        + sum(s * rng.standard_normal((subjects, 1)) * t**k for k, s in enumerate(spreads))
    )
    owner = np.arange(y.size) // VISITS
    return pd.DataFrame({"id": owner, "t": np.tile(t, subjects), "y": y.ravel(), "arm": owner % 2})


def ten_real_curves(rng):
    curves = real_data.read("dti_ms.csv").rename(
        columns={"subject": "id", "position": "t", "fa": "y"}
    )
    chosen = rng.choice(curves["id"].unique(), 10, replace=False)
    return curves[curves["id"].isin(chosen)].assign(arm=lambda d: d["id"].isin(chosen[:5]))


def source_of(draw, columns, **design):
    def sampler(method, _):
        return lambda rng: build_curves(draw(rng, **design), Columns(**columns), method.needs)

    return Source(f"{draw.__name__} {sorted(design.items())}", sampler)


def least_by_topic(source, replicates, **options):
    """Return the least adjusted p-value of each of `TOPICS`. Choosing a model would move none."""

    def prepare():
        sampler, chosen = source.sampler(METHOD, None), METHOD.options(**options)

        def one(replicate):
            rng = generator(source.seed, replicate)
            seed, least = int(rng.integers(LARGEST_SEED)), dict.fromkeys(TOPICS, 1.0)
            for outcome in Plan(sampler(rng), chosen, ALPHA, seed).examine().outcomes():
                topic = outcome.question.topic
                names = (topic, f"{topic} change") if outcome.question.term else (topic,)
                least |= zip(names, outcome.p_values, strict=False)
            return list(least.values())

        return one

    return repeat(
        f"{source.label} checkup questions {sorted(options.items())}", replicates, prepare
    )


def chosen_model(result):
    """Return the p-values of the groups' question and of two effects, and then the choice."""
    model = result.details.model
    shape = model.random if model.errors == "independent" else model.errors
    average, last = [effect.p_value for effect in result.effects[:2]]
    choice = CHOICES.index(shape if shape in CHOICES else "curve")
    return [result.details.findings[0].p_adjusted, average, last, choice]


def alarm_row(label, replicates, false=TOPICS, **design):
    found = least_by_topic(source_of(linear_mixed, COLUMNS, **design), replicates)
    any_false = found[:, [topic in false for topic in TOPICS]].min(axis=1)
    return [label, replicates, percent(any_false), *map(percent, found.T)]


def choice_row(label, draw, **design):
    source = source_of(draw, PLAIN | {"group": "arm"}, **design)
    found = outcomes(source, "checkup", replicates=CHOSEN, read=chosen_model)
    shares = [f"{100 * np.mean(found[:, -1] == k):.0f}" for k in range(len(CHOICES))]
    return [label, *shares, *map(percent, found.T[:3])]


def section() -> str:
    steady = ("group change", "covariate change", *TOPICS[-2:])
    alarms = [
        alarm_row("No effects", 300),
        alarm_row("No effects, 24 subjects at random times", 300, subjects=24, irregular=True),
        alarm_row("Constant effects of both, which are confounded", 200, steady, shifts=2.0),
        alarm_row("Both change the level and the slope", 100, TOPICS[-2:], effects=1.0),
        alarm_row("A random t² of deviation 1", 100, TOPICS[:-1], bend=1.0),
    ]
    truths = {
        "none": "White noise",
        "intercept": "A random intercept",
        "linear": "A random line",
        "curve": "A random quadratic",
        "serial": "An intercept and serial correlation",
        "unstructured": "Serial, growing noise and dropout in one arm",
    }
    choices = [choice_row(label, with_covariance, truth=truth) for truth, label in truths.items()]
    choices.append(choice_row("Ten real curves", ten_real_curves))
    asked = ["Groups", "Their change", "Covariate", "Its change", "Trend", "Covariance"]
    shapes = ["None", "Intercept", "Line", "Curve", "Serial", "`us`"]
    return f"""## The checkup

Unless stated, 60 subjects have {VISITS} visits on [-1, 1], a correlated random intercept and slope,
and Gaussian noise of variance 1. The checkup is given two groups and one covariate, and runs with
its defaults at the 5% level. Cells are the percentages of data sets on which a question raised an
alarm.

{table(["Truth", "Data sets", "Any false alarm", *asked], alarms)}

The next table gives the percentage of {CHOSEN} data sets on which each covariance was chosen. The
two groups have one mean, so its last columns are false alarms: of the groups' question, and of the
chosen model's 95% intervals for the average difference and for that at the last time. There are 100
subjects, but the row with dropout is the `clinical` scenario, and the last row splits ten curves of
`dti_ms.csv`, drawn at random, into two groups of five.

{table(["Truth", *shapes, "Groups", "Average", "Last time"], choices)}
"""

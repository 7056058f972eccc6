"""False alarms and power of `mixed-model`'s checks, and the coverage of its intervals."""

from dataclasses import replace

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, Source, outcomes, percent, scenario
from shared_core.model.covariance.exponential import Exponential

REPLICATES, POWER_REPLICATES, RESAMPLES = 1000, 200, 199
MEAN = "response ~ arm * time"
LINE, LEVEL = f"{MEAN} + (time | subject)", f"{MEAN} + (1 | subject)"
HIGH, ONE_ARM = {"dropout": "high"}, {"dropout": "high-in-one-arm"}
RIGHT = {
    "Nobody leaves": (LINE, {}),
    "40% leave after a high value": (LINE, HIGH),
    "The same in one arm": (LINE, ONE_ARM),
    "… continuous times": (LINE, ONE_ARM | {"times": "continuous"}),
    "… 30 subjects": (LINE, ONE_ARM | {"subjects": 30}),
    "… pairs, `(time \\| pair/subject)`": (
        f"{MEAN} + (time | pair/subject)",
        ONE_ARM | {"paired": True, "subjects": 100},
    ),
    "… serial, growing noise, with `ar1h` added": (
        f"{LINE} + ar1h(time | subject)",
        ONE_ARM | {"errors": "serial"},
    ),
    "… the same, with no formula (`us`)": (None, ONE_ARM | {"errors": "serial"}),
    "In one arm a high value brings the next visit sooner": (
        LINE,
        {"dropout": "sooner-in-one-arm", "subjects": 100},
    ),
}
KINDS = {"common": "Events of 40%", "rare": "Events of 5%", "counts": "Overdispersed counts"}


def trial(**settings):
    return scenario("clinical-arms", **settings)


def plus(source, name, size):
    """Add a bend of this height to the mean, or serial noise of this deviation."""

    def sampler(method, options):
        plain = source.sampler(method, options)

        def sample(rng):
            curves = plain(rng)
            added = 1 - curves.scaled_time**2
            if name == "serial":
                # A range of one, on the inner scale, is half the trial.
                added = Exponential.over(curves.time, curves.starts).unwhiten(
                    rng.standard_normal(curves.n_rows)
                )
            return replace(curves, response=curves.response + size * added)

        return sample

    return Source(f"{source.label} {name} {size}", sampler)


def checks_and_intervals(result):
    """Return p-values: the least adjusted, each check's, and the last difference's two.

    The arms have one mean, so an interval misses just where its p-value is below alpha. The
    second is the sandwich's where that is given. The last value is 1 for `informative_dropout`.
    """
    by_topic = {each.topic: each.p_adjusted for each in result.details.findings}
    checks = [by_topic.get(topic, np.nan) for topic in ("covariance", "trend")]
    last = result.details.contrasts[-1]
    return [
        min(by_topic.values(), default=np.nan),
        *checks,
        last.p_value,
        (last.sandwich or last).p_value,
        any(notice.code == "informative_dropout" for notice in result.warnings),
    ]


def measured(source, formula, replicates=REPLICATES):
    options = {"formula": formula, "n_resamples": RESAMPLES, "replicates": replicates}
    return outcomes(source, "mixed-model", read=checks_and_intervals, **options).T


def alarms(p_values):
    """A model that has anything to check goes unchecked only if its fit does not converge."""
    if (unchecked := np.isnan(p_values)).all():
        return ""
    return percent(p_values[~unchecked]) + f" ({unchecked.sum()} unchecked)" * bool(unchecked.any())


def coverage(p_values):
    return percent(np.where(np.isnan(p_values), np.nan, p_values <= ALPHA))


def right_models():
    for name, (formula, settings) in RIGHT.items():
        *checks, own, _, _ = measured(trial(**settings), formula)
        yield [name, *map(alarms, checks), coverage(own)]


def wrong_models():
    cases = {
        "A missing random slope": (trial(), LEVEL),
        "… 50 subjects": (trial(subjects=50), LEVEL),
        "… 40% leave after a high value": (trial(**HIGH), LEVEL),
        "Added serial noise of deviation 0.7": (plus(trial(), "serial", 0.7), LINE),
        "… of deviation 1": (plus(trial(), "serial", 1.0), LINE),
        "A missing bend of height 0.2": (plus(trial(), "bend", 0.2), LINE),
        "… with 40% leaving": (plus(trial(**HIGH), "bend", 0.2), LINE),
        "… the same, of height 0.4": (plus(trial(**HIGH), "bend", 0.4), LINE),
        "16 of 80 have 2.5 times the spread": (
            trial(subjects=80, treated_share=0.2, treated_spread=2.5),
            LINE,
        ),
    }
    for name, (source, formula) in cases.items():
        _, *checks, own, preferred, _ = measured(source, formula, POWER_REPLICATES)
        yield [name, *map(alarms, checks), coverage(own), coverage(preferred)]


def families():
    for outcome, name in KINDS.items():
        for label, settings in ((name, {}), ("… leaving in one arm", ONE_ARM)):
            source = scenario("outcome-arms", outcome=outcome, **settings)
            _, _, trend, groups, _, warned = measured(source, MEAN)
            silent = np.fmin(groups, trend)[warned == 0]
            unwarned = f"{100 * np.sum(silent <= ALPHA) / len(groups):.1f}" if settings else ""
            yield [label, percent(groups), alarms(trend), unwarned]
    groups = measured(scenario("outcome-arms", outcome="rare"), None)[3]
    yield ["Events of 5%, no formula (a mean for each visit)", percent(groups), "", ""]


def section():
    return f"""## Your own mixed model

The data is the `clinical-arms` scenario: 200 subjects in two arms with one linear mean, 7 visits,
a random intercept and slope of deviation 1, and noise of deviation 0.7. The model is
`{LINE}`, unless stated. Cells are percentages. An alarm is an
adjusted p-value of at most {ALPHA:g}, from {RESAMPLES} resamples. Coverage is that of the 95%
interval for the arms' difference at the last time. A fit that does not converge goes unchecked.

With the right model, in {REPLICATES:,} data sets:

{table(["Situation", "Any alarm", "Covariance", "Trend", "Coverage"], right_models())}

With a wrong one, in {POWER_REPLICATES}. A missing slope is the model `(1 | subject)`. The serial
correlation falls to 1/e over half the trial. The last column takes the sandwich interval wherever
the result gives one.

{table(["Fault", "Covariance", "Trend", "Coverage", "With the sandwich"], wrong_models())}

False alarms of `{MEAN}` in {REPLICATES:,} data sets of the `outcome-arms` scenario.
Where subjects often leave after an event or a high count, the last column counts either alarm if it
carries no `informative_dropout`.

{table(["Response", "Groups at the last visit", "Trend", "Without a warning"], families())}
"""

"""Bias, coverage and false alarms where a falling response passes a detection limit."""

from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import Source, outcomes, percent, scenario
from shared_core.simulation.dropout import with_dropout

REPLICATES, FEWER, CHECKUPS = 1000, 500, 200
RESAMPLES, SUBJECTS = 199, 100
FALL, EFFECT, LEAVING = 2.0, -0.6, 0.3
LINE = "response ~ arm * time + (time | subject)"
SHARES = (0.1, 0.25, 0.4)


def trial(share, leaves, effect, name="clinical-arms", as_values=False, **settings):
    """The limit is the quantile of many other data sets, and dropout follows what was seen."""
    source = scenario(name, subjects=SUBJECTS, visits=5, effect=effect, **settings)

    def sampler(method, options):
        plain = source.sampler(method, options)

        def falling(rng):
            curves = plain(rng)
            return curves, curves.response - (1 + FALL) * curves.time

        rng = np.random.default_rng(0)
        limit = np.quantile([falling(rng)[1] for _ in range(20)], share)

        def sample(rng):
            curves, values = falling(rng)
            censoring = None if as_values else -1.0 * (values < limit)
            return replace(curves, response=np.maximum(values, limit), censoring=censoring)

        return with_dropout(sample, LEAVING, "high", "everyone") if leaves else sample

    return Source(f"{source.label} censored {share} {leaves} {as_values}", sampler)


def headline(result):
    """Return the p-value, the estimate's error, whether its interval misses, and the checks'."""
    effect = result.effects[0]
    truth = EFFECT * (0.5 if effect.time is None else effect.time)
    checks = {each.topic: each.p_value for each in getattr(result.details, "findings", ())}
    return [
        result.p_value,
        effect.estimate - truth,
        not effect.lower <= truth <= effect.upper,
        *(checks.get(topic, np.nan) for topic in ("trend", "covariance")),
    ]


def measured(source, test, **options):
    options |= {
        "replicates": REPLICATES if "formula" in options else FEWER,
        "n_resamples": RESAMPLES,
    }
    return outcomes(source, test, read=headline, **options).T


def accuracy(errors, misses):
    return [
        f"{np.nanmean(errors) / np.nanstd(errors):+.2f}",
        f"{100 - 100 * np.nanmean(misses):.1f}",
    ]


def label(share, leaves):
    return f"{share:.0%}" + ", with dropout" * leaves


def own_model(share, leaves, as_values=False):
    parted, null = (trial(share, leaves, each, as_values=as_values) for each in (EFFECT, 0))
    _, *errors, trend, covariance = measured(parted, "mixed-model", formula=LINE)
    groups = measured(null, "mixed-model", formula=LINE, checks=False)[0]
    return [*accuracy(*errors), percent(groups), percent(trend), percent(covariance)]


def other_test(test, share, leaves):
    name = "clinical-covariate" if test == "covariate-score" else "clinical-arms"
    parted, null = (measured(trial(share, leaves, each, name), test) for each in (EFFECT, 0))
    return [*accuracy(*parted[1:3]), percent(null[0])]


def bands_miss(result):
    curve = result.details.bands[0].curve
    x, lower, upper = np.array([curve.x, curve.lower, curve.upper], float)
    return [float(np.any((EFFECT * x < lower) | (EFFECT * x > upper)))]


def any_alarm(result):
    return [min(each.p_adjusted for each in result.details.findings)]


def bands_and_checkup(leaves, times):
    parted, null = (trial(0.4, leaves, each, times=times) for each in (EFFECT, 0))
    misses = outcomes(parted, "mean-bands", read=bands_miss, replicates=FEWER)
    alarms = outcomes(null, "checkup", read=any_alarm, replicates=CHECKUPS)
    return [f"{100 - 100 * np.nanmean(misses):.1f}", percent(alarms[:, 0])]


def section():
    own = [[label(*each), *own_model(*each)] for each in product(SHARES, (False, True))]
    own.append(["25%, with the limit taken as the value", *own_model(0.25, False, True)])
    others = [
        [f"`{test}`", label(*each), *other_test(test, *each)]
        for test in ("mixed-model", "mean-plrt", "covariate-score")
        for each in ((0.1, True), (0.25, False), (0.4, True))
    ]
    whole = [
        [label(0.4, leaves), times, *bands_and_checkup(leaves, times)]
        for leaves, times in ((False, "shared"), (True, "shared"), (False, "continuous"))
    ]
    return f"""## Values beyond a limit

The data is the `clinical-arms` scenario with {SUBJECTS} subjects at 5 visits, whose mean falls by
{FALL:g} through a detection limit. With dropout, {LEAVING:.0%} leave, most often after a high
value. For the bias, which is in standard deviations of the
estimate, and the 95% intervals' coverage, the arms part by {EFFECT:g}. The other cells are false
alarms at 5%, from {RESAMPLES} resamples.

`mixed-model` with `{LINE}`, in {REPLICATES:,} data sets:

{table(["Censored", "Bias", "Coverage", "Groups", "Trend", "Covariance"], own)}

With default options, in {FEWER}:

{table(["Test", "Censored", "Bias", "Coverage", "Groups"], others)}

The coverage of `mean-bands`' simultaneous band in {FEWER} and, in {CHECKUPS} data sets, the
checkup's false alarms:

{table(["Censored", "Times", "Band", "Any alarm"], whole)}
"""

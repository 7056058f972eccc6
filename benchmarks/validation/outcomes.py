"""False alarms and coverage with binary and count responses."""

from benchmarks.pages import table
from benchmarks.rates import ALPHA, outcomes, percent, scenario
from benchmarks.validation.clinical_cells import p_value

REPLICATES, RESAMPLES = 1000, 199
KINDS = {"common": "Events of 40%", "rare": "Events of 5%", "counts": "Overdispersed counts"}
VARIANTS = {
    "": {},
    "leaving in both arms": {"dropout": "high"},
    "leaving in one arm": {"dropout": "high-in-one-arm"},
}
TESTS = {
    "mixed-model": "arms",
    "mean-plrt": "arms",
    "mean-bands": "arms",
    "covariate-score": "covariate",
    "mixed-model-cusum": "pooled",
    "sizer": "pooled",
}


def alarm_and_miss(result):
    """The second is 0 where the first effect's interval misses the true ratio, which is 1."""
    covers = all(effect.lower <= 1 <= effect.upper for effect in result.effects[:1])
    return [p_value(result), covers]


def row(name, settings):
    options, found = {"replicates": REPLICATES, "n_resamples": RESAMPLES}, {}
    for test, kind in TESTS.items():
        source = scenario(f"outcome-{kind}", **settings)
        found[test] = outcomes(source, test, read=alarm_and_miss, **options)
    misses = (percent(found[test][:, 1]) for test in ("mixed-model", "mean-plrt"))
    return [name, *(percent(each[:, 0]) for each in found.values()), *misses]


def section():
    header = ["Response", *(f"`{test}`".replace("`mixed-model-cusum`", "cusum") for test in TESTS)]
    header += ["`mixed-model` misses", "`mean-plrt` misses"]
    rows = [
        row(f"… {variant}" if variant else name, {"outcome": outcome, **settings})
        for outcome, name in KINDS.items()
        for variant, settings in VARIANTS.items()
    ]
    rows.append(row("Events of 5%, continuous times", {"outcome": "rare", "times": "continuous"}))
    return f"""## Binary and count responses

The `outcome` scenarios have 200 subjects in two arms, 7 visits, and a log odds or log rate that
rises in a line. Cells are the false alarms in percent of {REPLICATES:,} data sets at the
{ALPHA:.0%} level, with {RESAMPLES} resamples. Every alarm counts, warned or not. Subjects leave
after an event or a high count. The last two columns say how often the headline's 95% interval
misses the true ratio.

{table(header, rows)}
"""

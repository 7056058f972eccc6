"""Power where the groups share a covariance, and that of the trend tests under dropout."""

from benchmarks.pages import table
from benchmarks.rates import percent, repeat
from benchmarks.validation.clinical_cells import CONDITIONS, REPLICATES, DataSet, p_value
from benchmarks.validation.clinical_shapes import trend_p_values

GROUP_TESTS = ("mean-plrt", "covariate-score", "mixed-model")
# Each situation, with the power of commit b6005c4 on the same data sets.
PARTING = {
    "100 subjects, by 0.7": ({"subjects": 100, "effect": 0.7}, (66.8, 57.9, 59.7)),
    "40 subjects, by 1.2": ({"subjects": 40, "effect": 1.2}, (68.9, 59.6, 63.8)),
    "6 against 24, by 2": (
        {"subjects": 30, "treated_share": 0.2, "effect": 2.0},
        (71.4, 66.1, 77.5),
    ),
    "40% leave after a high value, by 0.65": (
        {"dropout": "high", "effect": 0.65},
        (73.1, 68.3, 67.2),
    ),
}
BENDING = {
    "Nobody leaves": ({"bend": 0.2}, (91.4, 95.1, 91.2)),
    "40% leave after a high value": ({"bend": 0.2, "dropout": "high"}, (35.7, 51.1, 32.9)),
}


def group_p_values(situation, index):
    arms, terms = (DataSet(test, situation, index) for test in GROUP_TESTS[:2])
    by_model = p_value(arms.result("mixed-model"))
    return [arms.p_value("mean-plrt"), terms.p_value("covariate-score"), by_model]


def bend_p_values(situation, index):
    return trend_p_values(DataSet("sizer", situation, index))


def power_table(first, tests, replicate, situations):
    def cells(situation, released):
        label = f"power {first} {sorted(situation.items())}"
        found = repeat(label, REPLICATES, lambda: lambda index: replicate(situation, index))
        return [f"{percent(p)} ({old})" for p, old in zip(found.T, released, strict=True)]

    rows = ([name, *cells(*each)] for name, each in situations.items())
    return table([first, *(f"`{test}`" for test in tests)], rows)


def section():
    trend_tests = ("mixed-model-gof", "mixed-model-cusum", "sizer")
    return f"""## Power on clinical data

{CONDITIONS}
In brackets is the power of commit b6005c4 on the same data sets. The arms share a covariance, and
part in a straight line.

{power_table("The arms part", GROUP_TESTS, group_p_values, PARTING)}

A parabola lifts the mean by 0.2 in the middle of the trial.

{power_table("The mean bends", trend_tests, bend_p_values, BENDING)}
"""

import pandas as pd
import pytest


def spread(table, name, value="score"):
    wide = table.pivot(index=["patient", "arm"], columns="week", values=value)
    return wide.rename(columns=name).rename_axis(columns=None).reset_index()


def as_r_names_it(time):
    return f"X{time}".replace("-", ".")


@pytest.mark.parametrize(
    ("name", "shift"),
    [
        ("week_{}".format, 0),
        ("Week {}".format, 0),
        ("week{:02}".format, 0),
        ("week-{}".format, 0),
        ("score.{}".format, 0),
        ("cd4_{}".format, 0),
        ("w{}_cd4".format, 0),
        ("{} months".format, 0),
        ("t_{}".format, 0.5),
        (lambda time: str(time).replace(".", ","), 0.5),
        (int, 0),
        (str, -18),
        ("week_{}".format, -4),
        ("t{}".format, -4),
        ("t{}".format, -18),
        (as_r_names_it, -4),
        (as_r_names_it, -18),
    ],
)
def test_a_wide_table_gives_the_long_table_s_curves(name, shift, trial, build, contents):
    long = trial.assign(week=trial["week"] + shift).drop([3, 40])
    curves = build(spread(long, name), wide=True, group="arm")
    assert contents(curves) == contents(build(long, group="arm"))
    assert not curves.warnings


def test_the_order_of_the_columns_does_not_matter(trial, build, contents):
    table = spread(trial, "week_{}".format)
    assert contents(build(table[sorted(table)], wide=True)) == contents(build(trial))


def test_dates_as_names(trial, build, contents):
    table = spread(
        trial, lambda week: f"{pd.Timestamp('2025-01-06') + pd.Timedelta(weeks=week):%d/%m/%Y}"
    )
    assert contents(build(table, wide=True, time_unit="weeks")) == contents(build(trial))


def test_the_new_columns_take_the_names_given_or_found(trial, build):
    table = spread(trial, "sbp_week_{}".format)
    found, given = build(table, wide=True), build(table, wide=True, time="t", response="y")
    assert (found.variables.time, found.variables.response) == ("week", "sbp")
    assert (given.variables.time, given.variables.response) == ("t", "y")


def test_a_new_name_never_hides_a_column(trial, build, error_of):
    long = trial.assign(x1=trial["sleep"], x2=trial["score"])
    assert error_of(long, wide=True, time="week", response="score").code == "column_reused"
    table = spread(trial, "age_{}".format).assign(age=range(40, 46))
    curves = build(table, wide=True, covariates=["age"])
    assert set(curves.covariates["age"].values) == set(range(40, 46))


def test_one_run_is_the_response_and_another_a_covariate(trial, build, error_of, contents):
    sleep = spread(trial, "sleep_{}".format, "sleep")
    table = spread(trial, "score_{}".format).merge(sleep[sleep.columns[::-1]])
    parts = {"time": "week", "response": "score", "covariates": ["sleep", "arm", "arm:week"]}
    assert contents(build(table, wide=True, **parts)) == contents(build(trial, **parts))
    error = error_of(table, wide=True)
    assert error.field == "columns.response"
    assert '"score" for "score_0" to "score_11"' in error.message


def test_a_matrix_with_no_labels_numbers_its_rows(trial, build, error_of, contents):
    matrix = pd.DataFrame(trial["score"].to_numpy().reshape(6, 12))
    assert contents(build(matrix, wide=True, subject="row")) == contents(build(trial))
    no_header = matrix[1:].set_axis(matrix.iloc[0] + matrix.columns / 1000, axis=1)
    assert error_of(no_header, wide=True, subject="row").code == "not_wide"


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["Baseline", "Week 4", "Week 8"], [0, 4, 8]),
        (["BL", "4", "8"], [0, 4, 8]),
        (["Baseline", "Day 14", "Month 6"], [0, 14, 182.625]),
        (["day_1", "day_2", "week_1", "week_2"], [1, 2, 7, 14]),
        (["sbp_baseline", "sbp_week_4", "sbp_week_8"], [0, 4, 8]),
        (["baseline.sbp", "4 weeks.sbp"], [0, 4]),
        (["t0", "t0_5", "t1", "t1_5"], [0, 0.5, 1, 1.5]),
        (["0h", "30min", "1h", "2h"], [0, 30, 60, 120]),
        (["baseline_arm_1", "week_4_arm_1", "week_8_arm_1"], [0, 4, 8]),
    ],
)
def test_headings_may_be_visit_labels(names, times, trial, build, contents):
    long = trial[trial["week"] < len(names)]
    curves = build(spread(long, names.__getitem__), wide=True, group="arm")
    assert contents(curves) == contents(
        build(long.assign(week=long["week"].map(times.__getitem__)), group="arm")
    )
    assert curves.variables.time_values == dict(zip(names, times, strict=True))
    assert not curves.warnings


def test_a_covariate_s_headings_may_be_labels_too(trial, build, contents):
    def named(stem):
        return lambda week: f"{stem}_week_{week}" if week else f"{stem}_baseline"

    table = spread(trial, named("score")).merge(spread(trial, named("sleep"), "sleep"))
    parts = {"response": "score", "covariates": ["sleep"]}
    assert contents(build(table, wide=True, **parts)) == contents(build(trial, **parts))


@pytest.mark.parametrize("other", ["Screening", "Baseline", "D3"])
def test_a_column_that_may_be_another_time_gets_a_warning_and_can_be_given_one(other, trial, build):
    table = spread(trial, lambda week: f"week_{week - 1}" if week else other)
    (warning,) = build(table, wide=True).warnings
    assert f'{{"{other}": null}}' in warning.message
    added = build(table, wide=True, time_values={other: -2, "week_10": None})
    assert (added.grid.tolist(), added.warnings) == ([-2, *range(10)], ())
    assert not build(table, wide=True, time_values={other: None}).warnings


def test_headings_that_tell_no_time_get_a_proposal(trial, build, error_of):
    table = spread(trial[trial["week"] < 2], ["pre", "post"].__getitem__)
    proposal = error_of(table, wide=True).proposal
    assert proposal == {"pre": 0, "post": 1}
    assert build(table, wide=True, time_values=proposal).n_rows == 12


def test_clock_times_as_headings_may_pass_midnight(trial, build):
    table = spread(trial, lambda week: f"{(20 + week // 2) % 24:02}:{week % 2 * 30:02}")
    assert build(table, wide=True).grid.tolist() == [20 + k / 2 for k in range(12)]


@pytest.mark.parametrize(
    ("names", "code"),
    [
        (["week_1", "week_01", "week_2"], "ambiguous_wide"),
        (["week_1", "week_1", "week_2"], "ambiguous_column"),
        (["week_1 (1)", "week_1 (2)", "week_2", "week_3"], "ambiguous_wide"),
        (["t-1", "t-2", "t3"], "ambiguous_wide"),
        (["first", "second"], "not_wide"),
    ],
)
def test_names_that_do_not_tell_the_times_are_refused(names, code, trial, error_of):
    table = (
        spread(trial, str).iloc[:, : 2 + len(names)].set_axis(["patient", "arm", *names], axis=1)
    )
    assert error_of(table, wide=True, time="week").code == code


def test_a_bad_cell_is_named_by_its_own_column_and_row(trial, error_of):
    table = spread(trial, "week_{}".format).astype(object)
    table.loc[4, "week_7"] = 0
    assert (
        'Column "week_7" must be above zero' in error_of(table, wide=True, transform="log").message
    )
    table.loc[4, "week_7"] = "low"
    assert '"week_7" must be numeric, but row 5 holds' in error_of(table, wide=True).message


@pytest.mark.parametrize("parts", [{}, {"time": "week_0", "response": "week_1"}])
def test_a_wide_table_sent_as_long_gets_a_hint(parts, trial, error_of):
    message = error_of(spread(trial, "week_{}".format), **parts).message
    assert '("week_0" to "week_11"), set columns.wide' in message


@pytest.mark.parametrize(
    ("names", "response"),
    [
        (["h1", "h2", "w1", "w2"], "h"),
        (["s_1", "s_2", "d_1", "d_2", "d_3"], "s"),
        (["w1", "w2", "h3"], None),
        (["day_1", "day_2", "week_1", "week_2"], "week"),
        (["week_1", "week_2", "2020"], None),
    ],
)
def test_other_measures_do_not_pass_for_visits(names, response, trial, build):
    table = spread(trial[trial["week"] < len(names)], names.__getitem__)
    assert build(table, wide=True, response=response).grid.tolist() == [1, 2]


@pytest.mark.parametrize("cells", ["2025-01-06", ["low", *"12345"]])
def test_a_baseline_that_is_not_all_numbers_stays_out_with_a_warning(cells, trial, build):
    table = spread(trial, lambda week: f"week_{week + 1}").assign(baseline=cells)
    curves = build(table, wide=True)
    assert (curves.n_rows, curves.warnings[0].code) == (72, "wide_columns_unused")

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


def test_columns_that_may_be_more_times_get_a_warning(trial, build):
    table = spread(trial, "week_{}".format).rename(
        columns={"week_0": "Baseline", "week_11": "month_3"}
    )
    (warning,) = build(table, wide=True).warnings
    assert 'without "Baseline", "month_3"' in warning.message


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
    table.loc[4, "week_7"] = "<50"
    assert '"week_7" must be numeric, but row 5 holds' in error_of(table, wide=True).message


@pytest.mark.parametrize("parts", [{}, {"time": "week_0", "response": "week_1"}])
def test_a_wide_table_sent_as_long_gets_a_hint(parts, trial, error_of):
    message = error_of(spread(trial, "week_{}".format), **parts).message
    assert '("week_0" to "week_11"), set columns.wide' in message

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from benchmarks.performance.covariates_dense import dense_quasi_f
from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.inference.chi_square import weighted_chi_square_tail
from shared_core.methods.covariates import quasi_f_fit, quasi_f_law
from tests.shared_core.notices import codes

GAIT = {"subject": "subject", "time": "cycle", "response": "knee"}
CYCLES = {"subject": "cycle", "time": "day", "response": "log_progesterone"}


def dense(table, full, reduced, complete=False):
    table = table.assign(one=1.0)
    arrays = (table[name].to_numpy() for name in ("y", full, reduced))
    return dense_quasi_f(table.id.to_numpy(), table.t.to_numpy(int), *arrays, complete)


@pytest.mark.parametrize(
    ("file", "last_day", "terms", "expected"),
    [
        ("gait.csv", None, ["hip"], (12.21521964, 2.97721e-19, 2.28398e-8)),
        ("gait.csv", None, ["hip", "hip^2"], (0.58781385, 0.7401100, 0.7530287)),
        ("progesterone.csv", 99, ["group"], (4.62441764, 0.0121668, 0.0124783)),
        ("progesterone.csv", 3, ["group"], (1.53615806, 0.1970149, 0.1931724)),
    ],
)
def test_reference_values(real, file, last_day, terms, expected):
    table, columns = real(file), GAIT
    if last_day:
        table, columns = table[table.day <= last_day], CYCLES
    options = {"tested": terms[-1:], "calibration": "published"}
    result = run_test("covariate-quasi-f", table, **columns, covariates=terms, **options)
    assert result.statistic == pytest.approx(expected[0], rel=1e-7)
    assert result.details.p_three_moment == pytest.approx(expected[1], rel=1e-4, abs=0)
    assert result.p_value == result.details.p_exact == pytest.approx(expected[2], rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("subjects", "missing", "effect", "method"),
    [
        (32, 0.0, 0.0, "pairwise"),
        (32, 0.15, 0.3, "pairwise"),
        (40, 0.1, 1.0, "complete"),
        (12, 0.0, 0.3, "pairwise"),
    ],
)
def test_every_row_of_the_table_equals_the_dense_route(
    study, run, subjects, missing, effect, method
):
    table = study(subjects, missing=missing, effect=effect)
    result = run("quasi-f", table, ["x", "age"], missing=method)
    assert [row.term for row in result.details.terms] == ["(Intercept)", "x", "age"]
    for row, kept in zip(
        result.details.terms, (["x", "age"], ["one", "age"], ["one", "x"]), strict=True
    ):
        twin = dense(table, ["one", "x", "age"], kept, method == "complete")
        c1, c2, c3 = twin.traces
        assert row.statistic == pytest.approx(twin.statistic, rel=1e-9)
        assert [row.a, row.d] == pytest.approx([c3 / c2, c2**3 / c3**2], rel=1e-7)
        assert row.q0 == pytest.approx(c2 * (c2**2 - c1 * c3) / c3**2, rel=1e-7)
        assert row.p_exact == pytest.approx(twin.p_exact, rel=1e-6, abs=0)


def test_the_series_and_the_pass_over_subjects_agree(study, run, monkeypatch):
    table = study(missing=0.2)
    by_series = run("quasi-f", table, ["x"]).p_value
    monkeypatch.setattr(quasi_f_law, "MAX_POLYNOMIALS", 0)
    assert run("quasi-f", table, ["x"]).p_value == pytest.approx(by_series, rel=1e-9, abs=0)


def test_fixed_covariates_give_the_test_of_shen_and_faraway(study, run, monkeypatch):
    table = study()
    curves = table.pivot(index="id", columns="t", values="y").to_numpy()
    design = pd.get_dummies(table.groupby("id").arm.first()).to_numpy(float)
    errors = curves - design @ np.linalg.lstsq(design, curves)[0]
    gain = np.sum((curves - curves.mean(axis=0)) ** 2) / np.sum(errors**2) - 1
    values = np.linalg.eigvalsh(errors.T @ errors)
    expected = weighted_chi_square_tail(0, [values, -gain * values], np.repeat([3, 28], 8))
    monkeypatch.setattr(quasi_f_law, "MANY_ROWS", 0)
    for is_fixed in (True, False):
        monkeypatch.setattr(quasi_f_fit.FullFit, "is_fixed", is_fixed)
        result = run("quasi-f", table, ["arm"])
        assert result.statistic == pytest.approx(gain * 28 / 3)
        assert result.p_value == pytest.approx(expected, rel=1e-8)


def test_one_time_gives_the_ordinary_regression(study, run):
    table = study(times=1)
    fit = sm.OLS(table.y, sm.add_constant(table[["x", "age"]])).fit()
    result = run("quasi-f", table, ["x", "age"], alpha=0.1)
    details = result.details
    assert [result.statistic, result.p_value] == pytest.approx([fit.fvalue, fit.f_pvalue])
    assert [row.p_value for row in details.terms] == pytest.approx(list(fit.pvalues))
    bands = [[series.lower[0], series.upper[0]] for series in (details.intercept, *details.effects)]
    np.testing.assert_allclose(bands, fit.conf_int(0.1))


def test_four_arms_against_two(study, run):
    table = study(missing=0.1)
    result = run("quasi-f", table, ["x", "arm"], reduced=["x", "paid"], term_table=False)
    table = table.join(pd.get_dummies(table.arm, dtype=float)).eval("both = c + d")
    twin = dense(table, ["x", "a", "b", "c", "d"], ["one", "x", "both"])
    assert [result.statistic, result.p_value] == pytest.approx([twin.statistic, twin.p_exact])
    assert result.details.df_tested == 2


def test_a_covariate_that_is_constant_at_baseline_has_no_estimate_there(study, run):
    table = study().assign(drug=lambda t: ((t.z > 0) & (t.t > 0)).astype(float))
    result = run("quasi-f", table, ["x", "drug"], tested=["drug"])
    twin = dense(table, ["one", "x", "drug"], ["one", "x"])
    assert [result.statistic, result.p_value] == pytest.approx([twin.statistic, twin.p_exact])
    assert result.details.df_tested == 7 / 8
    x, drug = result.details.effects
    assert [value is None for value in drug.y] == [True] + [False] * 7
    assert None not in x.y + result.details.intercept.y


def test_a_thin_time_is_left_out_with_a_warning(study, run):
    table = study()
    thin = run("quasi-f", table[(table.t < 7) | (table.id < 2)], ["x"])
    assert thin.p_value == pytest.approx(run("quasi-f", table[table.t < 7], ["x"]).p_value)
    assert "times_dropped" in codes(thin)
    assert (thin.sample.observations, thin.sample.dropped_rows) == (32 * 7, 2)


@pytest.mark.parametrize("origin", [0.0, 3.5, 1.7e9])
def test_bins_recover_the_planned_visits(study, run, origin):
    table = study()
    drift = np.random.default_rng(1).uniform(-2.5, 2.5, len(table))
    drifting = table.assign(t=origin + 7 * table.t + drift)
    with pytest.raises(DataError, match=r"bin_width.*covariate-score"):
        run("quasi-f", drifting, ["x"])
    result = run("quasi-f", drifting, ["x"], bin_width=7)
    assert result.p_value == pytest.approx(run("quasi-f", table, ["x"]).p_value)
    assert (result.details.times, result.details.merged_rows) == (8, 0)
    assert result.sample.design == "common"


def test_rows_in_one_bin_are_averaged_and_counted(study, run):
    table = study()
    means = table.assign(t=table.t // 2).groupby(["id", "t"])[["x", "y"]].mean().reset_index()
    result = run("quasi-f", table, ["x"], bin_width=2)
    assert result.statistic == pytest.approx(run("quasi-f", means, ["x"]).statistic)
    assert result.details.merged_rows == 32 * 4


def test_the_approximation_is_flagged_in_the_tail(study, run, monkeypatch):
    table = study(effect=1)
    chosen = run("quasi-f", table, ["x"], p_method="three-moment")
    assert chosen.p_value == chosen.details.p_three_moment
    assert chosen.details.p_exact is None
    assert "approximate_p_value" in codes(chosen)
    monkeypatch.setattr(quasi_f_fit, "AUTO_SECONDS", 0.0)
    assert run("quasi-f", table, ["x"]).details.p_method == "three-moment"


def test_complete_cases_are_refused_when_there_are_none(study, run):
    table = study()
    with pytest.raises(DataError, match="pairwise"):
        run("quasi-f", table[table.id % 8 != table.t], ["x"], missing="complete")


def test_too_many_times_are_refused_unless_the_covariates_are_fixed(study, run):
    table = study(subjects=8, times=1300)
    with pytest.raises(DataError, match="bin_width"):
        run("quasi-f", table, ["x"])
    assert len(run("quasi-f", table, ["paid"]).details.effects[0].x) == 200


def test_a_long_tail_of_dropout_is_still_a_common_grid(study, run):
    table = study(40, times=20)
    result = run("quasi-f", table[(table.t < 4) | (table.id < 5)], ["x"])
    assert (result.details.times, result.sample.design) == (20, "irregular")


def test_fixed_covariates_with_a_few_gaps_equal_the_dense_route(study, run):
    table = study().drop(index=[3, 4, 77])
    twin = dense(table, ["one", "age"], ["one"])
    assert run("quasi-f", table, ["age"]).p_value == pytest.approx(twin.p_exact, rel=1e-9)


def test_a_reduced_term_may_vanish_at_baseline(study, run):
    table = study().assign(arm=lambda t: t.arm.where(t.t > 0, "a"))
    table = table.assign(active=1.0 * (table.arm != "a")).join(
        pd.get_dummies(table.arm, dtype=float)
    )
    result = run("quasi-f", table, ["arm", "x"], reduced=["active"], term_table=False)
    twin = dense(table, ["x", "a", "b", "c", "d"], ["one", "active"])
    assert [result.statistic, result.p_value] == pytest.approx([twin.statistic, twin.p_exact])

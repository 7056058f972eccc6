from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.methods.covariance import direct
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

NAMES = {"subject": "id", "time": "t", "response": "y"}
BOTH = ["covariance-direct", "covariance-multivariate"]


def long_table(t, y):
    t = np.broadcast_to(t, y.shape)
    return pd.DataFrame({"id": np.arange(y.size) // y.shape[1], "t": t.ravel(), "y": y.ravel()})


def curves_on(t, rng, subjects=30, bend=0.0, effects=1.0):
    level, slope, z = rng.standard_normal((3, subjects, 1))
    y = effects * (level + slope * t) + bend * z * t**2
    return y + rng.standard_normal(y.shape)


def run(test, table, **options):
    return run_test(test, table, **NAMES | {"seed": 1} | options)


@pytest.mark.parametrize(
    ("file", "columns", "ratio"),
    [
        ("cd4.csv", ("subject", "month", "log_count"), 2.7041),
        ("dti_ms.csv", ("subject", "position", "fa"), 1160.6),
        ("child_growth.csv", ("subject", "day", "height"), 568.11),
        ("progesterone_nonconceptive.csv", ("cycle", "day", "log_progesterone"), 37.899),
    ],
)
def test_likelihood_ratios_equal_those_from_mgcv_and_lme4(real, file, columns, ratio):
    result = run("covariance-direct", real(file), **dict(zip(NAMES, columns, strict=True)))
    assert result.statistic == pytest.approx(ratio, rel=1e-3)
    assert result.p_value == pytest.approx(0.045 if file == "cd4.csv" else 1e-4, rel=0.15)


def test_the_direct_null_law_equals_that_of_rlrsim(run_r, tmp_path):
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, (6, 4))
    curves = build_curves(
        long_table(t, curves_on(t, rng, 6)), Columns(**NAMES), direct.METHOD.needs
    )
    design = (curves.curve[:, None] == np.arange(6)) * curves.scaled_time[:, None] ** 2
    np.savetxt(tmp_path / "z.txt", design)
    code = """
        set.seed(1); Z <- as.matrix(read.table("z.txt")); X <- matrix(1, nrow(Z))
        draws <- RLRTSim(X, Z, qr(X), diag(6), nsim = 40000)
        cat(mean(draws > 0.1), mean(draws > 1), mean(draws > 3))
    """
    expected = np.array(run_r(code, ["RLRsim"], cwd=tmp_path).split(), dtype=float)
    draws = direct.null_law(curves).simulate(rng, 40000)
    assert np.mean(draws[:, None] > [0.1, 1, 3], axis=0) == pytest.approx(expected, rel=0.12)


def test_with_many_subjects_the_direct_test_finds_the_bend_and_nears_the_limit_law():
    rng, t = np.random.default_rng(1), np.linspace(-1, 1, 6)
    table = long_table(5 * t, curves_on(t, rng, 3000, bend=2.0))
    details = run("covariance-direct", table, n_resamples=19).details
    assert (details.bend, details.quadratic_variance) == pytest.approx((2, 4 / 625), rel=0.1)
    law = direct.null_law(build_curves(table, Columns(**NAMES), direct.METHOD.needs))
    assert np.mean(law.simulate(rng, 4000) > stats.chi2.isf(0.2, 1)) == pytest.approx(
        0.1, abs=0.015
    )


def test_a_fit_on_the_boundary_has_a_ratio_of_zero_and_a_p_value_of_one():
    t = np.linspace(-1, 1, 7)
    y, bend = curves_on(t, np.random.default_rng(2)), t**2 - np.mean(t**2)
    result = run("covariance-direct", long_table(t, y - np.outer(y @ bend, bend) / (bend @ bend)))
    assert (result.statistic, result.p_value, result.details.bend) == (0, 1, 0)


def test_false_direct_rejections_that_the_mean_causes_carry_a_warning():
    rng, warned = np.random.default_rng(3), []
    for _ in range(12):
        t = rng.uniform(-1, 1, (60, 6))
        y = 30 * np.sin(3 * t) + curves_on(t, rng, 60, effects=20)
        if (result := run("covariance-direct", long_table(t, y), n_resamples=199)).reject:
            warned.append("depends_on_mean" in codes(result))
    assert len(warned) >= 4
    assert np.mean(warned) >= 0.75


@pytest.mark.parametrize(("n", "m"), [(12, 3), (12, 7), (5, 9)])
def test_the_multivariate_test_equals_its_definition_by_traces(n, m):
    rng = np.random.default_rng(4)
    t, one = np.sort(rng.uniform(0, 5, m)), np.ones(m)
    y = curves_on(t, rng, n, bend=0.3)
    e = y - y.mean(axis=0)
    span = [np.outer(one, one), np.outer(one, t) + np.outer(t, one), np.outer(t, t), np.eye(m)]

    def traces(middle):
        return np.array([[np.trace(a @ middle @ b @ middle) for a in span] for b in span])

    inverse, q = np.linalg.inv(traces(np.eye(m))), np.einsum("ij,kjl,il->ik", e, span, e)
    pairs = permutations(range(n), 2)
    statistic = np.mean([(e[i] @ e[j]) ** 2 - q[i] @ inverse @ q[j] for i, j in pairs])
    sigma = np.tensordot(inverse @ q.sum(axis=0) / (n - 1), span, 1)
    square, first = sigma @ sigma, inverse @ traces(sigma)
    xi2 = np.trace(square) ** 2 + np.trace(square @ square) + 2 * np.trace(first @ first)
    xi2 -= 4 * np.trace(inverse @ traces(square))
    g3 = np.trace(sigma) ** 2 + np.trace(square) - 2 * np.trace(first)
    excess = statistic - g3 / n**2

    result = run("covariance-multivariate", long_table(t, y))
    assert result.statistic == pytest.approx(statistic)
    assert result.details.z == pytest.approx(excess / np.sqrt(4 * xi2 / (n * (n - 1))))
    expected = stats.chi2.sf(n * excess, g3**2 / (2 * xi2), loc=-g3, scale=2 * xi2 / g3)
    assert result.p_value == pytest.approx(expected)


def test_the_multivariate_z_is_centred_with_far_more_times_than_subjects():
    rng, t = np.random.default_rng(5), np.linspace(-1, 1, 200)
    tables = (long_table(t, curves_on(t, rng, 20, effects=0.1)) for _ in range(60))
    z = [run("covariance-multivariate", table).details.z for table in tables]
    assert abs(np.mean(z)) < 0.4
    assert 0.7 < np.std(z) < 1.3


def test_the_multivariate_statistic_on_the_dti_data(real):
    names = {"subject": "subject", "time": "position", "response": "fa"}
    result = run("covariance-multivariate", real("dti_ms.csv"), **names)
    assert result.statistic == pytest.approx(0.004528, rel=1e-3)
    assert result.details.z == pytest.approx(44, rel=0.01)


def test_the_multivariate_test_refuses_irregular_and_incomplete_curves():
    rng, t = np.random.default_rng(6), np.linspace(-1, 1, 5)
    table = long_table(t, curves_on(t, rng))
    with pytest.raises(DataError, match=r"irregular.*use covariance-score"):
        run("covariance-multivariate", table.assign(t=rng.random(len(table))))
    with pytest.raises(DataError, match="only 29 of the 30 subjects"):
        run("covariance-multivariate", table[1:])


@pytest.mark.parametrize("test", BOTH)
def test_noise_free_curves_are_refused(test):
    t = np.linspace(-1, 1, 5)
    with pytest.raises(DataError, match="no noise"):
        run(test, long_table(t, np.exp(t) + np.arange(8)[:, None] * t))


@pytest.mark.parametrize("test", BOTH)
def test_heavy_tails_alone_bring_a_warning_and_a_bend_a_picture(test):
    rng, t = np.random.default_rng(7), np.linspace(-1, 1, 10)
    y = curves_on(t, rng, 80, bend=2.0)
    result = run(test, long_table(t, y))
    assert result.reject
    assert not result.warnings
    difference = METHODS[test].present(result, METHODS[test].options()).figures[0].panels[2]
    assert difference.values[0][-1] > 1
    heavy = run(test, long_table(t, y + 2 * rng.standard_t(3, y.shape)))
    assert "heavy_tails" in codes(heavy)


@pytest.mark.parametrize("test", BOTH)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-9, 1e9]))
def test_order_labels_and_units_change_no_p_value(test, seed, unit):
    t = np.linspace(-1, 1, 6)
    table = long_table(t, curves_on(t, np.random.default_rng(seed), 12, bend=1.0))
    other = table.sample(frac=1, random_state=seed)
    other = other.assign(id=99 - other.id, t=1.7e9 + 3e7 * other.t, y=unit * (other.y + 100))
    assert run(test, other).p_value == pytest.approx(run(test, table).p_value, rel=1e-6)

"""The null model, and what the three checks do alike with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from tests.shared_core.notices import codes

TESTS = ["mixed-model-gof", "mixed-model-cusum", "sizer"]
CURVES = {
    "exponential": (lambda t, a, b, c: a + b * np.exp(c * (t - 1)), [6, -4, -0.4]),
    "logistic": (lambda t, a, b, m, k: a + b / (1 + np.exp(-k * (t - m))), [1, 5, 6, 1.1]),
    "gompertz": (lambda t, a, b, m, k: a + b * np.exp(-np.exp(-k * (t - m))), [1, 5, 4, 0.8]),
    "emax": (lambda t, e0, top, half: e0 + top * t / (half + t), [1, 8, 2.5]),
}


def curved(name, subjects=60, noise=0.1):
    rng = np.random.default_rng(2)
    subject, x = np.repeat(np.arange(subjects), 11), np.tile(np.arange(1.0, 12), subjects)
    shape, truth = CURVES[name]
    y = shape(x, *truth) + rng.normal(0, 0.2, subjects)[subject] + rng.normal(0, noise, len(x))
    return pd.DataFrame({"subject": subject, "x": x, "y": y})


def answer(result):
    details = result.details
    return (details.slope, details.curvature) if result.test == "sizer" else result.p_value


def test_fits_equal_nlme(run, simulated, run_r, tmp_path):
    line, sigmoid = simulated(subjects=40, slope_sd=0.4), curved("logistic", 20, noise=0.3)
    line.to_csv(tmp_path / "line.csv")
    sigmoid.to_csv(tmp_path / "sigmoid.csv")
    code = """
    a <- lme(y ~ x + I(x^2) + dose + arm, read.csv("line.csv"), ~ x | subject, method = "ML")
    b <- nlme(y ~ a + b / (1 + exp(-k * (x - m))), read.csv("sigmoid.csv"), a + b + m + k ~ 1,
              a ~ 1 | subject, start = c(1, 5, 6, 1), method = "ML")
    cat(fixef(a), a$sigma, sqrt(getVarCov(a)[2, 2]), fixef(b), b$sigma)
    """
    expected = [float(word) for word in run_r(code, ["nlme"], cwd=tmp_path).split()]
    a = run(TESTS[1], line, degree=2, random="slope", covariates=["dose", "arm"]).details
    b = run(TESTS[1], sigmoid, curve="logistic").details
    found = [*a.coefficients, a.noise_sd, a.slope_sd, *b.coefficients, b.noise_sd]
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-5)
    assert a.coefficient_names == ["constant", "x", "x^2", "dose", "arm[treated]"]


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_recovered_and_told_from_another(run, name):
    result = run(TESTS[0], curved(name), curve=name, sensitivity=False)
    assert result.details.coefficients == pytest.approx(CURVES[name][1], rel=0.08)
    assert result.p_value > 0.01
    other = {"exponential": "emax", "emax": "exponential", "logistic": "gompertz"}.get(name)
    assert run(TESTS[0], curved(name), curve=other or "logistic", sensitivity=False).reject


def test_a_rising_exponential_is_reported_from_the_first_time(run, simulated):
    table = simulated(subjects=60, times="grid", noise_sd=0.05)
    table = table.assign(y=table.y - table.x + 2 * np.exp(1.5 * table.x), x=table.x + 1e9)
    details = run(TESTS[1], table, curve="exponential").details
    assert details.coefficients == pytest.approx([1, 2, 1.5], rel=0.1)
    assert "(t - 1000000000)" in details.formula


@pytest.mark.parametrize("test", TESTS)
@settings(max_examples=5)
@given(
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
    clock=st.sampled_from([(1e-6, 0.0), (86400.0, 1.7e9), (1.0, -50.0)]),
    order=st.integers(0, 99),
)
def test_order_labels_and_units_change_no_answer(run, simulated, test, unit, clock, order):
    table = simulated(effect=0.1)
    changed = table.sample(frac=1, random_state=order).assign(
        subject=lambda t: "id" + (t.subject * 7 % 23).astype(str),
        x=lambda t: clock[0] * t.x + clock[1],
        y=lambda t: unit * (t.y + 40),
    )
    assert answer(run(test, changed)) == answer(run(test, table))


@pytest.mark.parametrize("test", TESTS)
def test_copies_of_a_subject_within_its_cluster_add_no_evidence(run, simulated, test):
    table = simulated(seed=3, subjects=30, visits=5, times="grid", sizes="equal")
    copies = pd.concat(
        table.assign(family=table.subject, subject=table.subject + 100 * k) for k in range(25)
    )

    def alarm(**columns):
        result = run(test, copies, **columns)
        return any(f.firm for f in result.details.features) if test == "sizer" else result.reject

    assert alarm()
    assert not alarm(cluster="family")


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"subjects": 3, "visits": 3, "sizes": "equal", "times": "grid"}, {"random": "slope"}),
        ({"subjects": 9, "visits": 2, "sizes": "equal", "times": "grid"}, {"degree": 0}),
        ({"subjects": 40, "visits": 1, "sizes": "equal"}, {}),
        ({"intercept_sd": 0.0, "rounding": 1.0}, {"degree": 10, "random": "slope"}),
        ({"intercept_sd": 100.0, "noise_sd": 0.002, "slope_sd": 50.0}, {"random": "slope"}),
        ({"times": "grid"}, {"covariates": ["arm", "arm:x", "dose", "dose^2"]}),
    ],
)
def test_edge_designs_give_a_result_and_a_report(run, simulated, test, design, options):
    result = run(test, simulated(**design), **options)
    assert result.p_value is None if test == "sizer" else 0 < result.p_value <= 1
    method = METHODS[test]
    chosen = method.options(**{k: v for k, v in options.items() if k != "covariates"})
    shown = method.present(result, chosen)
    assert shown.figures[0].panels[0].x_label in ("x", "dose")
    assert "maximum likelihood" in shown.methods
    is_single = design.get("visits") == 1
    assert ("no_repeated_rows" in codes(result)) == is_single


@pytest.mark.parametrize("test", TESTS)
def test_a_noise_free_bend_is_found(run, simulated, test):
    table = simulated(times="grid", sizes="equal", visits=4, subjects=40)
    result = run(test, table.assign(y=table.x**2 + table.subject))
    assert "no clear evidence" not in result.conclusion


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("change", "options", "code", "advice"),
    [
        ({}, {"degree": 3}, "degree_too_high", "degree to 2 or less"),
        ({}, {"curve": "logistic"}, "degree_too_high", "Leave out curve"),
        ({}, {"curve": "emax", "degree": 1}, "conflicting_options", "one of them"),
        ({"y": lambda t: t.y + t.x**2}, {"curve": "emax"}, "no_convergence", "set degree"),
        ({"y": lambda t: 3 * t.x}, {}, "no_noise", "measured values"),
        ({"y": lambda t: 3 * t.x + t.subject}, {}, "no_noise", "measured values"),
        ({"dose": lambda t: 2 * t.x}, {"covariates": ["dose"]}, "collinear_term", "trend in time"),
        ({"subject": np.arange(80) // 2}, {"random": "slope"}, "too_few_visits", "intercept"),
    ],
)
def test_refusals_say_what_to_change(run, simulated, test, change, options, code, advice):
    table = simulated(visits=4, sizes="equal", times="grid").assign(**change)
    with pytest.raises(DataError, match=advice) as caught:
        run(test, table, **options)
    assert caught.value.code == code

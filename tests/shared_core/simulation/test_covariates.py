import numpy as np
import pytest

from shared_core.catalogue import METHODS
from shared_core.methods.covariates.completion import all_records
from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS
from shared_core.studies.replicates import run_replicate
from shared_core.tables.build import build_curves

SCORE = METHODS["covariate-score"]


def simulate(name, **settings):
    model = SCENARIOS[name]
    return model.simulate(np.random.default_rng(0), model.design(**settings))


def curves_of(name, **settings):
    model = SCENARIOS[name]
    return build_curves(
        simulate(name, **settings), model.columns(model.design(**settings)), SCORE.needs
    )


def test_the_concurrent_model_has_the_papers_moments():
    table = simulate("concurrent", subjects=20_000, visits=5, effect=8)
    start, end = table[table.time == 0], table[table.time == 1]
    assert start.x1.var() == pytest.approx(1 + 2 * 0.7**2 + 0.6**2, rel=0.03)
    assert start.y.var() == pytest.approx(2 * 2 + 0.9**2, rel=0.03)
    assert end.y.mean() == pytest.approx(4, abs=0.05)
    assert end.y.cov(end.x1) == pytest.approx(1 + 2 * 0.7**2, rel=0.05)


def test_sparse_curves_have_20_to_31_times_of_their_own():
    table = simulate("concurrent", schedule="sparse")
    counts = table.groupby("subject")[["y", "x1"]].count()
    assert (counts.min().min(), counts.max().max()) == (20, 31)
    assert len(table.dropna()) < 0.4 * counts.y.sum()


@pytest.mark.parametrize(("errors", "at_lag_two"), [("compound-symmetric", 0.5), ("ar1", 0.25)])
def test_the_trial_has_its_dropout_and_correlation(errors, at_lag_two):
    table = simulate("dropout-trial", subjects=8000, errors=errors)
    scores = table.pivot(index="subject", columns="week", values="score")
    assert list(scores.isna().mean()[[1, 16]]) == pytest.approx([0.1, 0.5], abs=0.02)
    assert scores[3].var() == pytest.approx(1.6, rel=0.05)
    assert scores[3].corr(scores[5]) == pytest.approx(at_lag_two, abs=0.04)


def test_the_placebo_moves_whole_curves_of_the_tested_covariate_alone():
    curves = curves_of("concurrent", subjects=20, visits=6, covariates=2)
    sampler = PLACEBOS["shuffle-covariate"].prepare(curves, SCORE.options(tested=["x1"]))
    shuffled = sampler(np.random.default_rng(1))

    def whole(each, *names):
        parts = [each.covariates[n].values if n != "y" else each.response for n in names]
        return {tuple(row) for row in np.hstack([each.as_matrix(part) for part in parts])}

    assert whole(shuffled, "x1") == whole(curves, "x1")
    assert whole(shuffled, "y", "x2") == whole(curves, "y", "x2")
    assert len(whole(shuffled, "y", "x1") & whole(curves, "y", "x1")) < 5


def test_the_placebo_removes_a_strong_effect_from_sparse_curves():
    curves = curves_of("concurrent", subjects=30, visits=30, schedule="sparse", effect=30)
    options = SCORE.check(curves, SCORE.options(n_resamples=99))
    sampler = PLACEBOS["shuffle-covariate"].prepare(curves, options)
    assert len(all_records(sampler(np.random.default_rng(0))).time) == len(all_records(curves).time)
    assert run_replicate(lambda _: curves, SCORE, options, 0.05, 0, 0).reject
    assert sum(run_replicate(sampler, SCORE, options, 0.05, 0, k).reject for k in range(20)) <= 4


@pytest.mark.parametrize("test", SCENARIOS["dropout-trial"].tests)
def test_each_test_is_near_its_level_on_a_small_trial(test):
    model, method = SCENARIOS["dropout-trial"], METHODS[test]
    settings = {"n_resamples": 99} if "n_resamples" in method.options.model_fields else {}
    options = method.options(tested=["incentive"], term_table=False, **settings)
    sampler = model.sampler(model.design(subjects=60, visits=4, other_effects=1), method.needs)
    p_values = [run_replicate(sampler, method, options, 0.05, 0, k).p_value for k in range(50)]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.13)
    assert np.mean(np.less_equal(p_values, 0.05)) <= 0.16

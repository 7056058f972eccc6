import numpy as np
import pytest

from shared_core.data.columns import Columns
from shared_core.methods.trend.null_fit import fit_trend
from shared_core.methods.trend.options import NEEDS, TrendOptions
from shared_core.simulation.trend import TrendDesign, flip_about_trend, simulate_trend
from shared_core.tables.build import build_curves


def draw(**design):
    return simulate_trend(np.random.default_rng(0), TrendDesign(**design))


def test_the_default_design_has_the_papers_group_sizes():
    assert draw().groupby("subject").size().tolist() == [5, 7, 8, 9, 10, 10, 11, 12, 13, 15] * 2


@pytest.mark.parametrize("noise", ["gaussian", "skewed"])
def test_the_model_has_the_papers_moments(noise):
    table = draw(subjects=8000, effect=0.2, departure="quadratic", intercept_sd=0.6, noise=noise)
    rest = table.y - (1 + 0.8 * table.x + 0.2 * table.x**2)
    within = rest.groupby(table.subject).var().mean()
    assert [table.x.var(), within, rest.var()] == pytest.approx([0.6, 0.09, 0.45], rel=0.06)
    assert rest.mean() == pytest.approx(0, abs=0.02)


def test_the_placebo_makes_the_fitted_trend_true_and_keeps_the_noise():
    table = draw(subjects=400, effect=1.0, times="grid", sizes="equal", intercept_sd=0.6)
    curves = build_curves(table, Columns(subject="subject", time="x", response="y"), NEEDS)
    line = fit_trend(curves, TrendOptions()).coefficients
    placebo = flip_about_trend(curves, TrendOptions())(np.random.default_rng(1))
    fit = fit_trend(placebo, TrendOptions(degree=3))
    assert fit.coefficients == pytest.approx([*line, 0, 0], abs=0.15)
    assert fit.scale * np.sqrt(fit.noise_variance) == pytest.approx(0.3, rel=0.05)

import numpy as np
import pytest
from scipy.stats import chi2, ks_2samp, kstest

from shared_core.inference.likelihood_ratio import LikelihoodRatio

DRAWS = 20_000
ZETA = 1 / np.arange(1, 9) ** 4.0


def rlrsim_and_eigenvalues(run_r, rows, call):
    """Return RLRsim's draws for a linear spline with 8 knots, and that design's ζ and ξ."""
    printed = run_r(
        f"""t <- seq(0, 1, length = {rows}); X <- cbind(1, t)
        Z <- pmax(outer(t, 1:8 / 9, "-"), 0)
        cat({call}, sqrt.Sigma = diag(8), seed = 1, nsim = {DRAWS}, log.grid.hi = 14))""",
        ["RLRsim"],
    )
    time = np.linspace(0, 1, rows)
    fixed, spline = np.vander(time, 2), np.maximum(time[:, None] - np.arange(1, 9) / 9, 0)
    left = spline - fixed @ np.linalg.lstsq(fixed, spline)[0]
    zeta, xi = (np.linalg.svd(columns, compute_uv=False) ** 2 for columns in (left, spline))
    return np.array(printed.split(), float), zeta, xi


@pytest.mark.parametrize("form", ["known variance", "restricted"])
def test_the_null_law_agrees_with_rlrsim(run_r, form):
    rows = 5000 if form == "known variance" else 25
    call = "RLRTSim(X, Z" if form == "restricted" else "LRTSim(X, Z, q = 1"
    theirs, zeta, xi = rlrsim_and_eigenvalues(run_r, rows, call)
    law = {
        "known variance": LikelihoodRatio(zeta, xi, 1),
        "restricted": LikelihoodRatio.restricted(zeta, rows - 2),
    }[form]
    ours = law.simulate(np.random.default_rng(0), DRAWS)
    assert ks_2samp(ours.round(3), theirs.round(3), method="asymp").pvalue > 0.001
    assert np.mean(ours > np.quantile(theirs, 0.95)) == pytest.approx(0.05, abs=0.007)


@pytest.mark.parametrize("signal", [1, 30, 1e6])
def test_the_search_finds_the_maximum_of_a_fine_grid(signal):
    squares = signal * np.random.default_rng(0).standard_normal((50, 8)) ** 2
    ratios = np.exp(np.arange(-12, 30, 0.005))[:, None]
    profile = squares @ (1 - 1 / (1 + ratios * ZETA)).T - np.log1p(ratios * 2 * ZETA).sum(axis=1)
    found = LikelihoodRatio(ZETA, 2 * ZETA).statistic(squares, np.zeros(50))
    assert found == pytest.approx(np.maximum(profile.max(axis=1), 0), abs=1e-3)


def test_without_a_spline_the_law_is_chi_square():
    draws = LikelihoodRatio(np.empty(0), np.empty(0), 2).simulate(np.random.default_rng(0), 5000)
    assert kstest(draws, chi2(2).cdf).pvalue > 0.001

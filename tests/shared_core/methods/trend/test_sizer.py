import numpy as np
import pytest

from shared_core.analysis import run_test
from shared_core.methods.trend import sizer
from shared_core.methods.trend.scale_space import stretches
from tests.shared_core.notices import codes


def test_progesterone_shows_the_papers_features(on_progesterone):
    result = on_progesterone("sizer")

    def kinds_at(day):
        return {f.kind for f in result.details.features if f.firm and f.start <= day <= f.end}

    assert "rising" in kinds_at(2)
    assert "falling" in kinds_at(7)
    # The inflection near day 2.
    assert "convex" in kinds_at(0)
    assert "concave" in kinds_at(4)
    assert (result.statistic, result.p_value, result.reject) == (None, None, None)


@pytest.mark.parametrize("calibration", ["robust", "published"])
def test_each_feature_agrees_with_most_rows_of_its_map(real, calibration):
    columns = {
        "subject": "cycle",
        "time": "day",
        "response": "log_progesterone",
        "cluster": "woman",
    }
    table = real("progesterone_nonconceptive.csv")
    result = run_test("sizer", table, seed=1, calibration=calibration, **columns)
    details, sign = result.details, {"rising": 1, "falling": -1, "convex": 1, "concave": -1}
    for feature in details.features:
        rows = details.slope if feature.kind in ("rising", "falling") else details.curvature
        inside = (
            np.abs(np.clip(details.locations, feature.start, feature.end) - details.locations)
            < 1e-6
        )
        assert np.all(sign[feature.kind] * np.nansum(np.array(rows, float), axis=0)[inside] >= 0)
    assert 'The residuals fall at "day" from -8 to' in result.conclusion


def test_firm_evidence_that_most_rows_outvote_is_still_told():
    z = np.array([[0, 3.0, 3, 0], [0, 3, 3, 0], [0, -9, -8, 0]])
    found = [
        (run.tolist(), row, column, usual)
        for run, row, column, usual in stretches(z, np.ones(3), 5)
    ]
    assert found == [([1, 2], 0, 1, True), ([1, 2], 2, 1, False)]


def test_robust_cells_are_weighted_fits_to_the_subjects_departures(simulated, as_curves):
    curves = as_curves(simulated(subjects=400, visits=8, sizes="equal", times="grid", effect=0.05))
    space = sizer.prepare(curves, sizer.SizerOptions(n_bandwidths=3, n_locations=11)).space
    t, y = curves.scaled_grid, curves.as_matrix(curves.response).T
    departures = y - np.vander(t, 2) @ np.polyfit(t, y, 1)
    for index, row, column in zip(*np.nonzero(~space.sparse), strict=True):
        offsets = (t - space.locations[column]) / space.bandwidths[row]
        top = np.polyfit(offsets, departures, index + 1, w=np.exp(-(offsets**2) / 4))[0]
        assert space.z[index, row, column] == pytest.approx(
            top.sum() / np.linalg.norm(top), rel=0.01
        )


def test_cells_equal_weighted_polynomial_fits_with_clustered_errors(simulated, as_curves, dense):
    curves = as_curves(simulated(subjects=12, effect=0.3))
    prepared = sizer.prepare(
        curves, sizer.SizerOptions(n_bandwidths=4, n_locations=11, calibration="published")
    )
    trend, space = prepared.trend, prepared.space
    white = trend.covariance.whiten(np.eye(curves.n_rows)) / trend.fit.scale
    x, inverse = np.vander(curves.time, 2), np.linalg.inv(dense(trend.covariance))
    less_fit = np.eye(len(x)) - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    by_subject = white @ less_fit @ (np.eye(12)[curves.curve] * trend.residuals[:, None])

    assert 0 < space.sparse.mean() < 0.5
    for index, row, column in np.ndindex(space.z.shape):
        offsets = (curves.scaled_time - space.locations[column]) / space.bandwidths[row]
        assert space.sparse[index, row, column] == (np.exp(-(offsets**2) / 2).sum() < 5)
        if not space.sparse[index, row, column]:
            fits = np.polyfit(offsets, by_subject, index + 1, w=np.exp(-(offsets**2) / 4))
            expected = fits[0].sum() / np.linalg.norm(fits[0])
            assert space.z[index, row, column] == pytest.approx(expected, abs=1e-6)
            assert index or space.family[row, column] == pytest.approx(fits[1].sum())


@pytest.mark.parametrize("wander", [0.0, 1.0], ids=["white noise", "unmodelled correlation"])
def test_a_right_trend_leaves_the_maps_nearly_blank(run, simulated, wander):
    marked, firm = [], 0
    for seed in range(40):
        table = simulated(seed, subjects=40, visits=12, times="grid", intercept_sd=0.0)
        size, phase = np.random.default_rng(seed).normal(size=(2, 40))[:, table.subject]
        table["y"] += wander * size * np.sin(4 * table.x + 3 * phase)
        details = run("sizer", table, n_bandwidths=6, n_locations=31).details
        marked += [any(row) for row in details.slope + details.curvature]
        firm += any(feature.firm for feature in details.features)
    assert 0 < np.mean(marked) <= 0.1
    assert firm <= 6


def test_a_bump_is_placed_and_described(run, simulated):
    table = simulated(subjects=100, times="uniform")
    table["y"] += 0.5 * np.exp(-(((table.x - 1.2) / 0.15) ** 2))
    result = run("sizer", table)
    peak = next(f for f in result.details.features if f.kind == "concave" and f.firm)
    assert peak.start < 1.2 < peak.end
    assert 'bend downwards, as at a peak, at "x"' in peak.description
    assert "departs from the linear trend" in result.conclusion


def test_too_few_resamples_mark_nothing_and_say_so(run, simulated):
    result = run("sizer", simulated(effect=1.0), alpha=0.001)
    assert not result.details.features
    assert "too_few_resamples" in codes(result)

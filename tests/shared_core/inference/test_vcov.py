"""The one estimation layer against textbook formulas and plain refits."""

import numpy as np
import pytest

from shared_core.data.assemble import assemble_curves
from shared_core.inference.flexible import covariances_differ, fit_flexible
from shared_core.inference.vcov import Sandwich
from shared_core.model.covariance.structures import polynomial
from shared_core.model.family import fit_mean
from shared_core.model.fit import EXACT, fit_model
from shared_core.model.span import Span
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial


def curves_of(table):
    group = (table["arm"] == "treated").to_numpy().astype(np.intp)
    columns = (table[name].to_numpy() for name in ("subject", "time", "response"))
    return assemble_curves(*columns, group=group, group_labels=("control", "treated"))


def trial(seed, **design):
    return simulate_trial(np.random.default_rng(seed), ClinicalDesign(**design))


def lines(curves):
    return np.column_stack([curves.time**0, curves.time, curves.group, curves.group * curves.time])


def test_the_degrees_of_freedom_of_two_means_are_bell_and_mccaffrey_s():
    curves = curves_of(trial(0, subjects=30, treated_share=0.2))
    fit = fit_model(curves.response, Span.of(lines(curves)), polynomial(curves, 2))
    variances = np.array([1 / 5, 1 / 23])
    df = variances.sum() ** 2 / (variances**2 @ [1 / 5, 1 / 23])
    assert Sandwich(curves, fit).estimates(np.eye(4)[2:]).df == pytest.approx([df, df], rel=1e-3)


def test_a_row_outside_the_model_s_row_space_has_no_estimate():
    curves = curves_of(trial(0, subjects=30))
    columns = np.column_stack([lines(curves), 1 - curves.group])
    vcov = Sandwich(curves, fit_mean(curves, Span.of(columns)))
    alone, gap = vcov.estimates(np.array([[0, 0, 1, 0, 0.0], [0, 0, 1, 0, -1]])).values
    assert np.isnan(alone)
    assert gap == pytest.approx(np.linalg.lstsq(lines(curves), curves.response)[0][2], abs=0.1)


def test_the_joint_sandwich_follows_refits_that_leave_a_subject_out():
    table = trial(1, subjects=80, dropout="high-in-one-arm")

    def fitted(rows):
        curves = curves_of(rows)
        mean, start = Span.of(lines(curves)), polynomial(curves, 2)
        return curves, fit_model(curves.response, mean, start, tolerance=EXACT)

    refits = [Sandwich(*fitted(table[table["subject"] != k])).coefficients[3] for k in range(80)]
    held, joint = (Sandwich(*fitted(table), each).estimates(np.eye(4)).se[3] for each in (0, 1))
    jackknife = np.std(refits) * np.sqrt(79)
    assert joint == pytest.approx(jackknife, rel=0.04)
    assert abs(joint - jackknife) < abs(held - jackknife)


@pytest.mark.parametrize(("spread", "least", "most"), [(1, 0, 0.2), (1.6, 0.9, 1)])
def test_groups_get_their_own_covariances_only_if_those_differ(spread, least, most):
    found = []
    for seed in range(40):
        curves = curves_of(trial(seed, subjects=60, treated_spread=spread, effect=2))
        fit = fit_mean(curves, Span.of(lines(curves)[:, :2]))
        found.append(covariances_differ(curves, fit, curves.group_of_curve))
    assert least <= np.mean(found) <= most


def test_a_covariance_for_each_group_has_each_group_s_variance(monkeypatch):
    monkeypatch.setattr("shared_core.inference.flexible.LARGE_STRATUM", 1000)
    curves = curves_of(trial(2, subjects=1000, treated_spread=2))
    fit = fit_flexible(curves, Span.of(lines(curves)))
    expected = (1.49 + curves.time**2) * np.where(curves.group, 4, 1)
    assert fit.scale**2 * fit.structure.variances == pytest.approx(expected, rel=0.2)
    root = fit.structure.unwhiten(np.eye(curves.n_rows, 14))
    assert np.sum(root**2, axis=1)[:14] == pytest.approx(fit.structure.variances[:14])
    assert fit.structure.solve(root @ root[:14].T) == pytest.approx(np.eye(curves.n_rows, 14))

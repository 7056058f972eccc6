import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from shared_core.inference.multiplicity import adjust

P_VALUES = st.floats(1e-4, 0.06) | st.floats(1e-4, 1.0)


def adjusted(sequences, alpha=0.05):
    found = adjust([len(each) for each in sequences], lambda k, step: sequences[k][step], alpha)
    return {place: step.p_values for place, step in found.items()}


@given(st.lists(P_VALUES, min_size=1, max_size=8))
def test_single_hypotheses_get_holm_s_adjustment(p_values):
    found = adjusted([[[p]] for p in p_values])
    expected = multipletests(p_values, method="holm")[1]
    assert [found[k, 0][0] for k in range(len(p_values))] == pytest.approx(expected)


@given(st.lists(st.lists(P_VALUES, min_size=1, max_size=3), min_size=1, max_size=3))
def test_the_rejections_are_those_of_the_closed_test(sequences):
    """Each intersection is tested by Bonferroni over its earliest hypothesis of each sequence."""
    places = [(k, step) for k, each in enumerate(sequences) for step in range(len(each))]
    standing = set()
    for mask in range(1, 2 ** len(places)):
        members = [place for bit, place in enumerate(places) if mask >> bit & 1]
        earliest = dict(reversed(members))
        if len(earliest) * min(sequences[k][step] for k, step in earliest.items()) > 0.05:
            standing.update(members)
    found = adjusted([[[p] for p in each] for each in sequences])
    assert {place for place, (p,) in found.items() if p <= 0.05} == set(places) - standing


def test_a_sequence_pays_once_and_stops_at_its_first_pass():
    found = adjusted([[[0.01], [0.02], [0.3], None], [[0.4]]])
    assert found == {(0, 0): (0.02,), (0, 1): (0.04,), (0, 2): (0.6,), (1, 0): (0.8,)}


def test_two_tests_split_a_hypothesis_s_share_and_either_rejects_it():
    found = adjusted([[[0.2, 0.01], [0.1, 0.2]], [[0.9]]])
    assert found == {(0, 0): (0.8, 0.04), (0, 1): (0.4, 0.8), (1, 0): (0.9,)}


def test_what_cannot_be_tested_costs_nothing():
    assert adjusted([[[]], [[0.001], []], [[0.04]]]) == {(1, 0): (0.002,), (2, 0): (0.04,)}


def test_false_alarms_stay_at_alpha_behind_true_ones():
    rng, alarms = np.random.default_rng(0), 0
    for a, b, c, d, e in rng.uniform(size=(4000, 5)):
        found = adjusted([[[0.0], [a], [b]], [[0.0, 0.0], [c, d]], [[0.0]], [[e]]])
        true = [(0, 1), (0, 2), (1, 1), (3, 0)]
        alarms += any(min(found.get(place, [1])) <= 0.05 for place in true)
    assert alarms / 4000 == pytest.approx(0.05, abs=0.011)

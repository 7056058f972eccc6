import json
import math

import numpy as np
import pytest

from benchmarks import rates
from benchmarks.same import replay
from benchmarks.same.compare import ABSENT, differences
from benchmarks.same.trees import report
from shared_core.framework import results

RESULT = {"p_value": 0.25, "reject": False, "effects": [{"se": 2e-3, "df": None}], "gap": math.nan}
SOURCE = rates.scenario("covariance", subjects=20, visits=5)


def test_rounding_error_is_no_difference():
    rounded = RESULT | {"p_value": 0.25 + 1e-8, "zero": -3e-17}
    assert not list(differences(RESULT | {"zero": 0}, json.loads(json.dumps(rounded))))


@pytest.mark.parametrize(
    ("change", "path", "new"),
    [
        ({"effects": [{"se": 2.00001e-3, "df": None}]}, ("effects", 0, "se"), 2.00001e-3),
        ({"effects": [{"se": 2e-3}]}, ("effects", 0, "df"), ABSENT),
        ({"effects": []}, ("effects", 0), ABSENT),
        ({"added": None}, ("added",), None),
        ({"reject": 0}, ("reject",), 0),
        ({"gap": 1.0}, ("gap",), 1.0),
    ],
)
def test_any_other_change_is_found_where_it_is(change, path, new):
    (found,) = differences(RESULT, RESULT | change)
    assert (found.path, found.new) == (path, new)


def test_the_report_names_the_section_the_cell_and_the_field(capsys):
    old = {"first": RESULT, "second": RESULT}
    assert report("means", old, old)
    assert not report("means", old, old | {"second": RESULT | {"p_value": 0.5}})
    assert not report("means", old, {"first": RESULT})
    assert not report("means", None, None)
    shown = capsys.readouterr().out
    assert "means: DIFFERS in 1 of 2 cells\n  p_value: 1 values, by up to 5.0e-01" in shown
    assert "in second\n    - 0.25\n    + 0.5" in shown


def test_reuse_takes_a_cell_only_if_its_whole_results_replay(tmp_path, monkeypatch):
    read = []

    def p_value(result):
        read.append(result)
        return [result.p_value]

    def cell():
        read.clear()
        return rates.outcomes(
            SOURCE, "covariance-direct", replicates=5, read=p_value, n_resamples=19
        )

    monkeypatch.setattr(rates, "PLAN", rates.Plan(reuse=True, cache=tmp_path))
    first = cell()
    monkeypatch.setattr(results, "__version__", "another release")
    np.testing.assert_array_equal(cell(), first)
    assert len(read) == replay.REPLICATES

    # The tabulated p-values stay as they were.
    monkeypatch.setattr(rates, "ALPHA", 0.999)
    np.testing.assert_array_equal(cell(), first)
    assert len(read) == replay.REPLICATES + 5


def test_a_study_s_replay_holds_the_results_that_it_only_counts():
    request = {"kind": "scenario", "test": "covariance-bootstrap", "subjects": [20], "seed": 1}
    study, (_, *results) = replay.short_study(None, request | {"options": {"n_resamples": 19}})
    tested = results[: replay.STUDY_REPLICATES]
    assert len({each["statistic"] for each in tested}) == study.details.rates[0].replicates == 10

import numpy as np
import pytest

from shared_core import DataError, run_test
from shared_core.base.errors import quoted
from shared_core.catalogue import METHODS
from shared_core.framework.runner import Analysis, FirstLook, no_progress, run_blocks
from shared_core.simulation.example import EXAMPLE_COLUMNS
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes
from tests.support import COLUMNS, TABLE


def analysis():
    method = METHODS["covariance-bootstrap"]
    curves = build_curves(TABLE, EXAMPLE_COLUMNS, method.needs)
    return Analysis(method, curves, method.check(curves, method.options()), 0.05, 7)


def test_blocks_from_separate_preparations_in_any_order_give_the_same_result():
    count = len(analysis().block_sizes)
    blocks = [analysis().block(index) for index in reversed(range(count))][::-1]
    assert count > 1
    assert not np.array_equal(blocks[0], blocks[1])
    assert analysis().finish(blocks, no_progress, 0).details == run_blocks(analysis()).details


def test_progress_rises_to_the_total_and_can_stop_the_run():
    seen = []
    run_blocks(analysis(), lambda done, total: seen.append((done, total)))
    assert (seen[0], seen[-1], sorted(seen)) == ((0, 999), (999, 999), seen)
    with pytest.raises(ZeroDivisionError):
        run_blocks(analysis(), lambda done, total: done / (done - seen[1][0]))


def test_a_first_look_ends_the_run_only_if_it_settles_it_and_else_changes_nothing():
    looked = []
    going_on = run_blocks(analysis(), look=FirstLook(199, looked.append))
    assert going_on.details == run_blocks(analysis()).details
    ended = run_blocks(analysis(), look=FirstLook(199, lambda _: True))
    assert [each.details for each in looked] == [ended.details]
    assert sum(ended.details.null_statistics.counts) == analysis().block_sizes[0]
    too_late = run_blocks(analysis(), look=FirstLook(600, lambda _: True))
    assert too_late.details == going_on.details


def test_too_few_resamples_for_the_level_are_warned_of():
    result = run_test("covariance-bootstrap", TABLE, alpha=0.01, n_resamples=19, **COLUMNS)
    assert "too_few_resamples" in codes(result)


@pytest.mark.parametrize("change", [{"alpha": 1}, {"seed": -1}, {"n_resample": 9}])
def test_bad_settings_name_their_field(change):
    with pytest.raises(DataError) as refused:
        run_test("covariance-bootstrap", TABLE, **COLUMNS, **change)
    assert [refused.value.field] == list(change)


def test_quoted_text_keeps_every_script_and_spells_out_what_a_terminal_would_obey():
    assert quoted("体重\u3000می\u200cشود") == '"体重\u3000می\u200cشود"'
    assert quoted("a\x1b[2J\n\u202e\ud800") == r'"a\x1b[2J\n\u202e\ud800"'

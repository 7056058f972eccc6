import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from shared_core.data.assemble import assemble_curves, select_rows
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves

COLUMNS = Columns(subject="id", time="t", response="y", group="arm", cluster="family")
NEEDS = Needs(group="optional", cluster="optional")


def tied_table(rng):
    """Few distinct values, so that many curves and some whole families are equal."""
    subject = np.repeat(np.arange(24), 2)
    table = {"id": subject, "family": subject // 2, "arm": rng.integers(2, size=24)[subject]}
    return pd.DataFrame(table | {"t": rng.integers(2, size=48), "y": rng.integers(2, size=48)})


@given(st.integers(0, 10**6))
def test_order_ignores_row_order_labels_and_units(seed):
    rng = np.random.default_rng(seed)
    table = tied_table(rng)
    other = table.assign(
        id=[f"s{label}" for label in rng.permutation(24)[table["id"]]],
        family=rng.permutation(12)[table["family"]],
        t=table["t"] * 7 + 2000,
        y=table["y"] * 1000 - 3,
    ).sample(frac=1, random_state=seed)
    first, second = build_curves(table, COLUMNS, NEEDS), build_curves(other, COLUMNS, NEEDS)
    for name in ("curve", "cluster", "group", "scaled_time"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_array_equal(first.response * 1000 - 3, second.response)


def test_a_subject_in_two_groups_is_two_curves_of_one_cluster():
    curves = assemble_curves(
        np.repeat([5, 9], 4),
        np.tile([0.0, 1.0], 4),
        np.arange(8.0),
        group=np.tile([0, 0, 1, 1], 2),
        group_labels=("before", "after"),
    )
    assert (curves.n_subjects, curves.n_clusters, curves.n_curves) == (2, 2, 4)
    assert curves.is_paired
    assert sorted(curves.sum_by_cluster(curves.response)) == [6, 22]


def test_times_that_differ_by_rounding_are_one_time():
    curves = assemble_curves(np.array([0, 0, 1, 1]), np.array([0, 0.3, 0, 0.1 + 0.2]), np.ones(4))
    assert len(curves.grid) == 2


def test_selected_rows_count_the_rest_as_dropped():
    curves = assemble_curves(np.repeat([0, 1, 2], 3), np.tile([0.0, 1, 2], 3), np.arange(9.0))
    kept = select_rows(curves, curves.response >= 4)
    assert (kept.n_curves, kept.dropped_rows, sorted(kept.response)) == (2, 4, [4, 5, 6, 7, 8])

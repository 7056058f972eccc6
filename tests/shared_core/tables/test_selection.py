import pandas as pd
import pytest

from shared_core.tables.notes import ColumnNote, attach_notes
from tests.shared_core.notices import codes


@pytest.fixture
def sited(trial):
    return trial.assign(site=trial.index // 24 + 1)


def test_a_filter_comes_before_numbers_and_messages_keep_the_table_s_rows(
    trial, build, error_of, contents
):
    table = pd.concat([trial.assign(test="HCV", score="negative"), trial.assign(test="ALT")])
    curves = build(table, where={"TEST": "alt"})
    assert (contents(curves), curves.dropped_rows, curves.warnings) == (
        contents(build(trial)),
        0,
        (),
    )
    table.iloc[80, table.columns.get_loc("score")] = "low"
    assert 'row 81 holds "low"' in error_of(table, where={"test": "ALT"}).message


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (lambda site: site, ["01", "02"]),
        (lambda site: site.astype(float), [1, 2]),
        (lambda site: "0" + site.astype(str), [1, 2.0]),
        (lambda site: site.map({1: "1", 2: "1", 3: "01"}), "1"),
        (lambda site: site < 3, True),
        (lambda site: site.map({3: "derived"}), None),
        (lambda site: site.map({1: "Y", 3: "N"}), ["y", None]),
        (lambda site: pd.Timestamp("2025-01-01") + pd.to_timedelta(site // 3, "D"), "2025-01-01"),
    ],
)
def test_a_filter_s_values_match_however_the_cells_are_typed(cells, wanted, sited, build, contents):
    curves = build(sited.assign(site=cells(sited["site"])), where={"site": wanted})
    assert contents(curves) == contents(build(sited[:48]))


def test_filters_and_levels_take_value_labels(sited, build):
    labels = {"1": "north", "2": "east", "3": "west"}
    attach_notes(sited, {"site": ColumnNote(value_labels=labels)})
    curves = build(sited, group="site", where={"site": ["north", 3]}, levels={"site": ["west"]})
    assert curves.group_labels == ("west", "north")


def test_a_filter_that_finds_nothing_says_what_there_is(sited, build, error_of):
    error = error_of(sited, where={"arm": "treatd"})
    assert (error.field, 'Did you mean "treated"?' in error.message) == ("columns.where", True)
    assert error_of(sited, where={"ward": 1}).code == "missing_column"
    assert "all the conditions" in error_of(sited, where={"site": 1, "patient": "P06"}).message
    (warning,) = build(sited, where={"patient": ["P01", "P77", "P02", "P03"]}).warnings
    assert (warning.code, "P77" in warning.message) == ("setting_unmatched", False)


def test_levels_order_the_group_and_make_a_covariate_a_factor(sited, build, error_of):
    levels = {"arm": ["Treated", "control", "unused"], "site": [3, 1]}
    curves = build(sited, group="arm", covariates=["site"], levels=levels)
    assert (curves.group_labels, codes(curves)) == (("treated", "control"), [])
    site = curves.covariates["site"]
    assert site.levels == ("3", "1", "2")
    assert curves.response[curves.group == 0].sum() == pytest.approx(
        sited.query("arm == 'treated'")["score"].sum()
    )
    assert curves.response[site.values == 0].sum() == pytest.approx(
        sited.query("site == 3")["score"].sum()
    )
    error = error_of(sited, group="arm", levels={"arm": ["treatd", "control"]})
    assert (error.field, 'Did you mean "treated"?' in error.message) == ("columns.levels", True)


@pytest.mark.parametrize(
    "write",
    [
        "{}%".format,
        "{}\u202f%".format,
        lambda y: str(y).translate({k: k + 0xFEE0 for k in range(45, 58)}),
    ],
)
def test_percent_signs_and_full_width_digits_are_numbers(write, trial, build, contents):
    assert contents(build(trial.assign(score=trial["score"].map(write)))) == contents(build(trial))


def test_a_percent_sign_in_only_some_cells_is_refused(trial, error_of):
    table = trial.assign(score=["58%", "0.6"] * 36)
    assert "in all of its cells, or in none" in error_of(table).message

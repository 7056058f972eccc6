import inspect
import pickle
import re
import typing
from html import escape

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import curvecheck
from curvecheck.keywords import Reading, Settings
from curvecheck.questions import TESTS
from services.tables.options import ReadOptions
from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.studies.schema import KINDS
from tests.standard_tables import ADAM
from tests.support import COLUMNS, CSV, DATA, TABLE, answer

QUESTIONS = {
    curvecheck.effect_curves: ["effect-curves"],
    **{getattr(curvecheck, f"{name}_test"): tests.values() for name, tests in TESTS.items()},
    curvecheck.checkup: ["checkup"],
    curvecheck.dropout_sensitivity: ["dropout-sensitivity"],
    curvecheck.mixed_model: ["mixed-model"],
}
MATRIX = TABLE["score"].to_numpy().reshape(30, 12)
ARMS = TABLE["arm"][::12]


def bands(data, **changes):
    settings = COLUMNS | {"group": "arm", "seed": 1, "n_resamples": 99} | changes
    return curvecheck.mean_test(data, method="bands", **settings)


@pytest.fixture(scope="module")
def result():
    return bands(TABLE)


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return {choice for part in typing.get_args(annotation) for choice in choices(part)}


def test_every_test_has_a_function_whose_keywords_are_its_options():
    assert {test for tests in QUESTIONS.values() for test in tests} == set(METHODS)
    shared = {"data", "method", "alpha", "seed", "more", "formula", *Columns.model_fields}
    for function, tests in QUESTIONS.items():
        wanted = {}
        for test in tests:
            for name, field in METHODS[test].options.model_fields.items():
                wanted.setdefault(name, set()).update(choices(field.annotation))
        keywords = inspect.signature(function).parameters
        own = {name: choices(keywords[name].annotation) for name in keywords.keys() - shared}
        assert own == {name: wanted[name] for name in wanted.keys() - shared}, function
    named = {"subject", "time", "response", "group", "cluster", "covariates"}
    assert Settings.__annotations__.keys() >= Columns.model_fields.keys() - named
    assert Reading.__annotations__.keys() == ReadOptions.model_fields.keys()
    fields = {name for kind in KINDS.values() for name in kind.model_fields}
    assert fields - inspect.signature(curvecheck.study).parameters.keys() == {"columns", "options"}


def test_every_function_documents_every_parameter():
    for function in filter(inspect.isfunction, (getattr(curvecheck, n) for n in dir(curvecheck))):
        entries = re.findall(r"^    (\S[^:]*):", inspect.getdoc(function), re.M)
        documented = set(re.findall(r"\w+", " ".join(entries)))
        assert documented >= inspect.signature(function).parameters.keys(), function


def test_a_result_is_the_core_s(result):
    core = run_test("mean-bands", TABLE, group="arm", seed=1, n_resamples=99, **COLUMNS)
    assert answer(result.raw) == answer(core.model_dump(mode="json"))
    assert result.effects == core.effects


def test_files_and_every_library_s_frames_give_one_result(result, trial_file):
    forms = [
        *(trial_file, str(trial_file), CSV, curvecheck.read(CSV)),
        *(pl.DataFrame(DATA), pa.table(DATA), DATA, TABLE.to_dict("records")),
        *(TABLE.set_index(["patient", "week"]), TABLE.convert_dtypes(), TABLE.to_records()),
        pl.DataFrame(DATA).reverse().cast({"arm": pl.Categorical}),
    ]
    for form in forms:
        assert bands(form).conclusion == result.conclusion


def test_a_matrix_with_gaps_equals_its_long_table():
    gaps = np.random.default_rng(1).random(MATRIX.shape) < 0.1
    settings = {"subject": None, "time": range(12), "group": ARMS}
    stacked = bands(np.where(gaps, np.nan, MATRIX), **settings)
    assert stacked.effects[0].p_value == bands(TABLE[~gaps.ravel()]).effects[0].p_value
    with pytest.raises(curvecheck.DataError, match="30 curves at 12 times, so time needs 12"):
        bands(MATRIX, **settings | {"time": range(30)})
    sleep = {"sleep": TABLE["sleep"].to_numpy().reshape(30, 12)}
    concurrent = curvecheck.covariate_test(MATRIX, covariates=sleep, method="quasi-f")
    long = curvecheck.covariate_test(TABLE, covariates="sleep", method="quasi-f", **COLUMNS)
    assert concurrent.statistic == pytest.approx(long.statistic)


def test_a_factor_keeps_its_order_of_levels(result):
    order = ["unused", "treated", "control"]
    for found in (
        bands(TABLE.assign(arm=pd.Categorical(TABLE["arm"], order))),
        bands(pl.DataFrame(DATA).cast({"arm": pl.Enum(order)})),
        bands(TABLE, levels={"arm": order[1:]}),
    ):
        assert found.effects[0].label == "control − treated"
        assert found.effects[0].estimate == pytest.approx(-result.effects[0].estimate)


def test_categories_that_are_numbers_stay_a_factor():
    dose = np.repeat([1, 2, 10], 120)
    statistics = [
        curvecheck.covariate_test(
            TABLE.assign(dose=cells), covariates="dose", method="quasi-f", **COLUMNS
        ).statistic
        for cells in (pd.Categorical(dose), [f"d{each}" for each in dose], dose)
    ]
    assert statistics[0] == pytest.approx(statistics[1])
    assert statistics[0] != pytest.approx(statistics[2])


def test_a_result_prints_briefly_and_has_a_table_a_figure_and_a_report(result, tmp_path):
    assert repr(result).startswith(result.conclusion)
    assert len(repr(result).splitlines()) < 12
    assert result.to_frame().loc[0, "estimate"] == result.effects[0].estimate
    with pytest.raises(KeyError, match=r"It has: .*effects"):
        result.to_frame("none")
    assert result.plot().axes[0].lines
    page = result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    assert f'srcdoc="{escape(page)}"' in result._repr_html_()
    assert len(repr(page)) < 50
    assert pickle.loads(pickle.dumps(result)).raw == result.raw


def test_a_result_does_not_follow_later_changes_to_the_frame(result):
    table = TABLE.copy()
    found = bands(table)
    del table["score"]
    assert found.figures == result.figures


def test_a_guess_is_a_warning_and_a_standard_table_needs_its_measure():
    (warning, *_) = curvecheck.mean_test(TABLE, method="l2").warnings
    assert warning.code == "columns_guessed"
    assert "subject='patient', time='week', response='score', group='arm'" in warning.message
    with pytest.raises(curvecheck.DataError, match="Pick one with where"):
        curvecheck.mean_test(ADAM, method="l2")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"response": "scor"}, 'Did you mean "score"?'),
        ({"n_resample": 9}, 'Did you mean "n_resamples"?'),
        ({"time_unit": "eons"}, "time_unit: "),
        ({"method": "plr"}, 'Did you mean "plrt"?'),
        ({"subject": TABLE["patient"]}, "subject takes column names"),
        ({"data": None}, "Give data"),
        ({"data": "gone.csv"}, "Cannot read gone.csv"),
    ],
)
def test_a_refusal_names_the_keyword(change, words):
    with pytest.raises(curvecheck.DataError, match=re.escape(words)) as refused:
        curvecheck.mean_test(**{"data": TABLE} | COLUMNS | change)
    assert not re.search(r"columns\.|options\.", str(refused.value))


def test_a_screen_s_rows_equal_the_single_tests():
    shared = {"subject": "patient", "time": "week", "group": "arm", "seed": 1, "n_resamples": 99}
    rows = curvecheck.screen(TABLE, responses=["score", "sleep", "gone"], **shared).to_frame()
    for row in rows[:2].itertuples():
        single = curvecheck.mean_test(TABLE, response=row.label, **shared)
        assert (row.p_value, row.estimate) == (single.p_value, single.effects[0].estimate)
    assert 'no column "gone"' in rows["error"][2]


def test_a_study_reports_its_progress_and_gives_its_rates():
    told = []
    study = curvecheck.study(
        "scenario",
        "mean-l2",
        subjects=20,
        effects=[0, 5],
        replicates=10,
        seed=1,
        progress=lambda done, total: told.append(done / total),
    )
    assert study.to_frame()["effect"].tolist() == [0, 5]
    assert "subjects  visits  effect  calibration  rate" in repr(study)
    assert told[-1] == 1

import numpy as np
import pytest

import curvecheck
from services.reports.data_figure import data_figure
from services.reports.drawing import draw_figure
from shared_core.data.assemble import select_rows
from shared_core.framework.results import Sample
from shared_core.simulation.example import example_table

TAKEN = {"censored": True}
TRIAL = example_table(10)
SCORE, LIMIT = TRIAL["score"], 46.05
LOW = SCORE < LIMIT
AT_LIMIT = SCORE.clip(LIMIT)
TEXT = SCORE.astype(str).mask(LOW, f"<{LIMIT}")
WORDS = SCORE.astype(str).mask(LOW, "BLQ")
OPERATOR = np.where(LOW, 4171756, 4172703)
HALVED = {"AVAL": SCORE.mask(LOW, LIMIT / 2), "DTYPE": np.where(LOW, "HALFLLOQ", "")}


def bounded(curves):
    return sorted(zip(curves.time, curves.response.round(9), curves.censoring, strict=True))


RIGHT = sorted(zip(TRIAL["week"], AT_LIMIT, -1 * LOW, strict=True))


@pytest.mark.parametrize(
    ("cells", "parts"),
    [
        ({"y": TEXT}, {}),
        ({"y": TEXT.str.replace("<", "≤ ").str.replace(".", ",")}, {}),
        ({"y": TEXT.str.replace("<", "<=")}, {}),
        ({"y": WORDS}, {"detection_limit": LIMIT}),
        ({"y": WORDS.replace("BLQ", "<LLOQ"), "lod": LIMIT}, {"detection_limit": "lod"}),
        ({"y": SCORE.mask(LOW, 0)}, {"detection_limit": str(LIMIT)}),
        ({"y": AT_LIMIT, "sign": np.where(LOW, "<", "=")}, {"censored": "sign"}),
        ({"y": AT_LIMIT, "comparator": np.where(LOW, "<=", None)}, {}),
        ({"value_as_number": AT_LIMIT, "operator_concept_id": OPERATOR}, {}),
        ({"LBSTRESN": SCORE.mask(LOW), "LBSTRESC": TEXT}, {}),
        ({"PCSTRESN": SCORE.mask(LOW, 0), "PCSTRESC": WORDS, "PCLLOQ": LIMIT}, {}),
        ({"AVAL": SCORE.mask(LOW, 20), "AVALC": TEXT}, {}),
        (HALVED, {}),
        (HALVED | {"AVALC": WORDS}, {"where": {"DTYPE": [None, "HALFLLOQ"]}}),
        ({"AVAL": AT_LIMIT, "DTYPE": np.where(LOW, "LLOQ", None)}, {}),
    ],
)
def test_every_way_of_writing_a_bound_gives_the_same_curves(cells, parts, build):
    curves = build(TRIAL.assign(**cells), TAKEN, response=next(iter(cells)), **parts)
    assert (bounded(curves), curves.warnings) == (RIGHT, ())


@pytest.mark.parametrize("kind", ["csv", "german", "xlsx", "parquet", "json", "dta", "wide"])
def test_bounds_survive_every_format(kind, build, tmp_path):
    table, path = TRIAL.assign(score=TEXT), tmp_path / f"t.{kind}"
    if kind == "german":
        table.assign(score=TEXT.str.replace(".", ",")).to_csv(path, sep=";", decimal=",")
    elif kind == "xlsx":
        table.assign(score=SCORE.astype(object).mask(LOW, TEXT)).to_excel(path, index=False)
    elif kind == "wide":
        table.pivot(index="patient", columns="week", values="score").to_csv(path)
    elif kind == "json":
        table.to_json(path, orient="records")
    else:
        getattr(table, f"to_{'stata' if kind == 'dta' else kind}")(path)
    assert bounded(build(curvecheck.read(path.read_bytes()), TAKEN, wide=kind == "wide")) == RIGHT


def test_a_bound_alone_can_show_or_leave_open_the_decimal_mark(build, error_of):
    def read(bound, **reading):
        table = TRIAL.assign(score=(10 * SCORE).astype(int).astype(str).mask(LOW, bound))
        text = table.drop(columns="sleep").to_csv(sep=";", index=False)
        return curvecheck.read(text.encode(), **reading)

    assert build(read("< 0,5"), TAKEN).response.min() == 0.5
    with pytest.warns(UserWarning, match="decimal mark"):
        error = error_of(read(">750.000"), TAKEN)
    limits = [build(read(">750.000", **f["reading"]), TAKEN).response.max() for f in error.fixes]
    assert limits == [750, 750_000]


def test_the_viral_loads_keep_their_own_limits_through_the_logarithm(real, build):
    parts = {"time": "month", "response": "rna", "transform": "log"}
    curves = build(real("viral_load.csv"), TAKEN, **parts)
    assert Sample.of(curves).censored.model_dump() == {"below": 26, "above": 7}
    assert set(np.exp(curves.response[curves.censoring != 0]).round()) == {50, 400, 750_000}
    late = select_rows(curves, curves.time > 0)
    assert bounded(late) == [row for row in bounded(curves) if row[0] > 0]
    assert select_rows(curves, curves.censoring == 0).censoring is None


def test_a_word_with_no_limit_and_a_heap_with_no_marks_are_refused(mended):
    error, curves = mended(TRIAL.assign(score=WORDS), "limit_needed", TAKEN)
    assert error.fixes[0]["columns"] == {"detection_limit": SCORE[~LOW].min()}
    assert np.count_nonzero(curves.censoring) >= LOW.sum()
    assert bounded(mended(TRIAL.assign(score=AT_LIMIT), "heaped_at_limit", TAKEN)[1]) == RIGHT
    _, capped = mended(TRIAL.assign(score=SCORE.clip(upper=58.05)), "heaped_at_limit", TAKEN)
    assert capped.censoring.sum() == (SCORE > 58.05).sum()


@pytest.mark.parametrize(
    "score",
    [
        AT_LIMIT - LIMIT,
        (SCORE + 45).clip(upper=100),
        (SCORE / 55).clip(upper=1),
        (SCORE - 25).round().clip(upper=30),
        SCORE.where(TRIAL["week"] > 0, 20.5),
    ],
    ids=["zeros", "percentage", "utility", "points", "fixed baseline"],
)
def test_zeros_and_bounded_scores_are_clean(score, build):
    assert build(TRIAL.assign(score=score)).censoring is None


def test_a_limit_does_not_hide_a_code_for_missing(error_of):
    table = TRIAL.assign(score=SCORE.mask(TRIAL.index == 7, -99))
    assert error_of(table, TAKEN, detection_limit=LIMIT).code == "suspect_code"


def test_categories_beside_their_codes_are_no_bounds(build):
    code = TRIAL.index % 3
    table = TRIAL.assign(AVAL=code, AVALC=np.array(["<1", "1-2", ">2"])[code])
    assert build(table, response="AVAL").censoring is None


@pytest.mark.parametrize(
    ("cells", "parts", "code", "words"),
    [
        ({"score": TEXT}, {}, "censored_unsupported", "Use mixed-model"),
        ({"x": np.resize(["<1", "<1", "2"], 120)}, {"covariates": ["x"]}, "not_numeric", "limit"),
        (HALVED, {"covariates": ["AVAL"]}, "not_numeric", '"DTYPE"'),
        ({"week": TRIAL["week"].astype(str).replace("0", "<1")}, {}, "not_numeric", '"<1"'),
        (HALVED | {"CHG": SCORE - 50}, {"response": "CHG"}, "derived_rows", "only bounds"),
        ({"x": 1 * LOW}, {"censored": "x"}, "invalid_censoring", '"1"'),
        ({}, {"detection_limit": "lloq"}, "missing_column", '"lloq"'),
    ],
)
def test_what_cannot_be_censored_is_refused(cells, parts, code, words, error_of):
    error = error_of(TRIAL.assign(**cells), **parts)
    assert (error.code, words in error.message) == (code, True)


def test_the_figure_draws_each_bound(build):
    figure = data_figure(build(TRIAL.assign(score=TEXT), TAKEN))
    bounds = figure.panels[0].bounds
    assert (bounds.x, set(bounds.y)) == (sorted(set(TRIAL["week"][LOW])), {LIMIT})
    plain = figure.model_copy(
        update={"panels": [figure.panels[0].model_copy(update={"bounds": None})]}
    )
    marks = [str(draw_figure(each, "f", {})).count("<use") for each in (figure, plain)]
    assert marks[0] - marks[1] == len(bounds.x)

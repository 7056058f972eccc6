"""The form sends what it shows. These tests read the request, and few run its job."""

import random

import pandas as pd
import pytest
from playwright.sync_api import expect

from services.questions import QUESTIONS
from services.tables.options import ReadOptions
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.studies.schema import KINDS
from tests.api.web.steps import ask, assert_plain_words, control, load, run, says, sent, unfold
from tests.api.web.walk import assert_is_shown, step
from tests.standard_tables import ADAM, TRIAL
from tests.support import CSV, TABLE

VISITS = ADAM.drop(columns=["AVISITN", "ADY"]).assign(CHG=ADAM["AVAL"] + 1, SITE=ADAM.index // 100)
SCREENED = VISITS.replace({"AVISIT": {"Week 1": "<i>Screening"}})


def test_reading_again_keeps_every_choice_and_a_new_file_keeps_none(page, service):
    load(page, service, VISITS)
    first = sent(page)
    ask(page, "model", formula="CHG ~ TRTP * AVISIT + (1 | USUBJID)", label="first try")
    control(page, "Measure (PARAMCD)").select_option("SLEEP")
    control(page, "Response").select_option("CHG")
    control(page, "Transform").select_option("log")
    control(page, "Move treated up").click()
    control(page, "Significance level").fill("0.1")
    before = sent(page)
    assert before["columns"]["levels"] == {"TRTP": ["treated", "control"]}
    for words in (
        "150 values of change from baseline in Sleep (h) in CHG from 30 subjects, as logarithms",
        "PARAMCD is SLEEP, by TRTP with treated as the reference",
        "from 0 to 4 weeks (Baseline = 0, Week 1 = 1,",
        "at the 10% level.",
    ):
        says(page, words)

    control(page, "Missing values").fill("-99")
    after = sent(page)
    assert after == before | {"dataset_id": after["dataset_id"]} != before
    control(page, "Columns to store").fill("USUBJID|AVISIT|TRTP|AVAL")
    page.get_by_role("button", name="Read it again").click()
    says(page, "Response: CHG", "#set-aside")

    load(page, service, VISITS)
    assert sent(page) | {"dataset_id": first["dataset_id"]} == first
    expect(page.locator("#set-aside")).to_be_hidden()


def test_what_a_question_or_a_unit_cannot_take_is_named_and_comes_back(page, service):
    load(page, service, SCREENED)
    assert sent(page) is None
    control(page, "<i>Screening").fill("-2")
    ask(page, "model", formula="AVAL ~ TRTP * AVISIT + (1 | USUBJID)", at="3", n_resamples="99")
    before = sent(page)
    ask(page, "time")
    assert sent(page)["options"] == {"null": "constant", "n_resamples": 99}
    for words in ("Model formula: AVAL ~", "Visit of the main comparison: 3", "Group: TRTP"):
        says(page, words, "#set-aside")
    ask(page, "model")
    assert sent(page) == before

    control(page, "Unit of time").select_option("days")
    request = sent(page)
    days = {"<i>Screening": -14, "Baseline": 0, "Week 2": 14, "Week 3": 21, "Week 4": 28}
    assert (request["columns"]["time_values"], request["columns"]["time_unit"]) == (days, "days")
    assert "at" not in request["options"]
    says(page, "Visit of the main comparison: 3", "#set-aside")
    assert page.locator("main i").count() == 0


def test_another_measures_labels_are_read_or_asked_for(page, service):
    table = VISITS[(VISITS["PARAMCD"] == "SLEEP") | (VISITS["AVISIT"] != "Week 4")].copy()
    table.loc[table["AVISIT"] == "Week 3", "AVISIT"] = table["PARAMCD"].map(
        {"SCORE": "__proto__", "SLEEP": "Unscheduled"}
    )
    load(page, service, table)
    measure = control(page, "Measure (PARAMCD)")
    measure.select_option("SCORE")
    expect(control(page, "__proto__")).to_be_visible()
    page.get_by_role("button", name="Use these times").click()
    measure.select_option("SLEEP")
    expect(control(page, "Week 4")).to_have_value("4")
    says(page, 'the time of "Unscheduled" in step 2')

    measure.select_option("SCORE")
    for label, day in {"__proto__": "21", "Week 1": "7", "Week 2": "14"}.items():
        control(page, label).fill(day)
    assert sent(page)["columns"]["time_values"]["__proto__"] == 21
    measure.select_option("SLEEP")
    assert sent(page) is None
    says(page, '"Week 4" and "Unscheduled"', "#run-problem")
    says(page, "Times of visit labels: __proto__", "#set-aside")
    expect(control(page, "Week 4")).to_have_value("")
    unfold(page)
    control(page, "Unit of time").select_option("days")
    expect(control(page, "Week 4")).to_have_value("28")
    expect(control(page, "Week 2")).to_have_value("14")


def test_run_stays_under_the_pointer_while_the_picture_changes(page, service):
    load(page, service, SCREENED.assign(AVAL=SCREENED["AVAL"].mask(SCREENED.index == 2)))
    control(page, "<i>Screening").fill("-2")
    page.locator("#run").hover()
    box, height = page.locator("#run").bounding_box(), page.locator("#columns").bounding_box()

    def press_slowly():
        page.mouse.down()
        # This brings a picture, a warning and a longer sentence, all above the button.
        control(page, "Response").evaluate(
            "menu => { menu.value = 'SITE'; menu.dispatchEvent(new Event('change')); }"
        )
        expect(page.locator("#curves .axis").first).to_have_text("SITE")
        control(page, "Measure (PARAMCD)").evaluate(
            "menu => { menu.value = ''; menu.dispatchEvent(new Event('change')); }"
        )
        expect(page.locator("#columns-problem")).to_be_visible()
        assert page.locator("#columns").bounding_box()["height"] != height["height"]
        assert page.locator("#run").bounding_box() == pytest.approx(box, abs=1)
        page.mouse.up()

    assert sent(page, press_slowly)["columns"]["time_values"]["<i>Screening"] == -2


def test_a_screen_by_the_measures_name_takes_every_measure(page, service):
    load(page, service, VISITS)
    control(page, "Screen many outcomes").check()
    for by, where in (("PARAMCD", None), ("PARAM", None), ("SITE", {"PARAMCD": "SCORE"})):
        control(page, "Column that names the outcome").select_option(by)
        request = sent(page)
        assert (request["by"], request["columns"].get("where")) == (by, where)
    control(page, "Column that names the outcome").select_option("")
    page.get_by_role("group", name="Outcomes").get_by_label("CHG").check()
    assert sent(page)["responses"] == ["AVAL", "CHG"]


def test_a_refusals_fixes_are_buttons_and_the_controls_show_them(page, service):
    load(page, service, TRIAL.replace({"week": {4: 99}}).rename(columns={"week": "alpha week"}))
    says(page, '"alpha week" has what looks like a code', "#columns-problem")
    assert_plain_words(page)
    unfold(page)
    control(page, "Add a label").fill("99")
    assert sent(page)["columns"]["time_values"] == {"99": None}
    says(page, "120 values")

    load(page, service, TRIAL.assign(score=TRIAL["score"].mask(TRIAL.index % 40 == 1, 999)))
    page.locator("#run").click()
    page.locator("#run-problem").get_by_role("button", name="as missing").click()
    says(page, "147 values")
    says(page, "Cells to replace", "summary:has-text('corrections')")
    expect(page.locator(".problem:visible")).to_have_count(0)

    thousands = TRIAL.assign(score=[f"{1 + k % 7},{100 + k}" for k in range(len(TRIAL))])
    load(page, service, thousands.drop(columns="sleep").to_csv(sep="\t", index=False).encode())
    assert_plain_words(page)
    page.get_by_role("button", name="with a decimal comma").click()
    says(page, "150 values")
    says(page, "Decimal mark", "#reading summary")


def test_filters_are_picked_from_a_columns_values(page, service):
    is_last = VISITS["AVISIT"] == "Week 4"
    retests = VISITS[VISITS["AVISIT"] == "Week 1"][:6].assign(AVAL=20.0, ANL01FL=None)
    table = VISITS.assign(ANL01FL="Y", DTYPE=is_last.map({True: "LOCF"}))
    load(page, service, pd.concat([table, retests]))
    assert_plain_words(page)
    page.get_by_role("button", name='Keep the rows flagged in "ANL01FL"').click()
    says(page, "120 values")
    says(page, 'add "DTYPE" = (empty) or "LOCF" to “Filters”', "#columns-warnings")
    unfold(page)
    control(page, "Add a filter on").select_option("DTYPE")
    page.get_by_role("group", name="DTYPE").get_by_role("button", name="Tick all").click()
    where = {"ANL01FL": "Y", "DTYPE": ["LOCF", None], "PARAMCD": "SCORE"}
    assert sent(page)["columns"]["where"] == where
    says(page, "150 values")
    assert page.locator("main b", has_text="points").count() == 0


def test_the_event_is_named_and_can_be_swapped(page, service):
    events = (TRIAL["score"] > TRIAL["score"].median()).map({True: "Event", False: "No event"})
    load(page, service, TRIAL.assign(score=events).drop(columns="sleep"))
    says(page, "with Event as the event")
    unfold(page)
    control(page, "Move Event up").click()
    says(page, "with No event as the event")


def test_a_question_is_sized_or_refused_but_never_swapped_for_another(page, service):
    wide = TRIAL.pivot(index="patient", columns="week", values="score")[[0, 4]]
    load(page, service, wide.set_axis(["Pre", "Post"], axis=1).reset_index())
    page.get_by_role("button", name="Use these times").click()
    says(page, "(Pre = 0 and Post = 1)")
    for task, question in (("test", "when"), ("test", "change"), ("power", "differ")):
        page.locator(f"[name=task][value={task}]").check()
        ask(page, question)
        assert sent(page) is None
        says(page, "This question needs a group", "#run-problem")

    control(page, "Difference to detect").fill("4")
    control(page, "Power to reach").fill("90")
    assert sent(page) is None
    says(page, "above 0 and below 1. For 90%, write 0.9.", "#run-problem")
    control(page, "Power to reach").fill("0.9")
    control(page, "Numbers of subjects").fill("20,30")
    says(page, "put a space after each comma")
    control(page, "Numbers of subjects").fill("20, 30")
    request = sent(page)
    assert [request[k] for k in ("kind", "difference", "subjects")] == ["power", 4, [20, 30]]
    ask(page, "time")
    assert "difference" not in sent(page)
    says(page, "Difference to detect: 4", "#set-aside")
    says(page, "the pilot's own effect")

    control(page, "Count false alarms").check()
    ask(page, "differ")
    assert sent(page)["placebo"] == "random-groups"


def test_a_trials_analysis_plan_can_be_stated(page, service):
    load(page, service, VISITS)
    ask(page, "model", margin="-2")
    control(page, "What to show").select_option("greater")
    for structure in ("Toeplitz (toep)", "ar1"):
        control(page, structure).check()
    page.get_by_role("group", name="Subgroups").get_by_label("SITE").check()
    page.get_by_role("button", name="Add one").click()
    says(page, "Under “Name of the estimate”, give a value.")
    typed = {"Name of the estimate": "late", "treated": "1", "control": "−1"}
    for label, text in (typed | {"Visits to average": "3 = 1, Week 4 = 2"}).items():
        control(page, label).fill(text)
    assert_plain_words(page)
    estimate = {"groups": {"treated": 1, "control": -1}, "times": {"3": 1, "Week 4": 2}}
    assert sent(page)["options"] == {
        "estimates": [{"label": "late", **estimate}],
        "by": ["SITE"],
        "alternative": "greater",
        "margin": -2,
        "fallback": ["toep", "ar1"],
    }
    report = run(page).locator("body")
    for words in ("late", "SITE", "≤ −2"):
        expect(report).to_contain_text(words)
    control(page, "Measure (PARAMCD)").select_option("SLEEP")
    says(page, "Margin: -2", "#set-aside")


def test_assumptions_about_dropout_can_be_stated(page, service):
    stops = VISITS["USUBJID"].map(dict.fromkeys(VISITS["USUBJID"].unique()[:4], 3))
    load(page, service, VISITS.replace("control", "vehicle").assign(STOP=stops))
    ask(page, "dropout-sensitivity")
    says(page, "with vehicle as the reference")
    control(page, "copy reference").uncheck()
    control(page, "Time of the intercurrent event").select_option("STOP")
    control(page, "treated").fill("0, 1.5")
    assert sent(page)["options"] == {
        "assumptions": ["mar", "jump_to_reference", "copy_increments"],
        "event_time": "STOP",
        "deltas": {"treated": [0, 1.5]},
    }
    expect(run(page).locator("#answer")).to_contain_text('"treated" − "vehicle"')


def test_the_services_own_validator_is_put_in_the_pages_words(page, service):
    load(page, service, CSV)
    ask(page, "model", times=", ".join(["1"] * 101))
    page.locator("#run").click()
    expect(page.locator("#run-problem")).to_have_text(
        "“Times of the comparisons” must have at most 100 items."
    )


def test_a_table_can_be_erased(page, service):
    page.on("dialog", lambda dialog: dialog.accept())
    for erase in ("#erase", "#tables li:has-text('erase me.csv') button"):
        load(page, service, CSV, "erase me.csv")
        address = f"/v1/datasets/{sent(page)['dataset_id']}"
        unfold(page)
        page.locator(erase).click()
        says(page, "was erased", "#data-status")
        expect(page.locator("#analysis")).to_be_hidden()
        assert service.http.get(address).status_code == 404


def test_every_test_and_field_has_a_control_in_plain_words(page, service):
    load(page, service, TABLE.assign(score=TABLE["score"].round()))
    control(page, "Kind of response").select_option("poisson")

    def names():
        assert_plain_words(page)
        return set(
            page.locator("[data-field]").evaluate_all("all => all.map(f => f.dataset.field)")
        )

    def check(group, value):
        page.locator(f"[name={group}][value={value}]").evaluate("radio => radio.click()")

    assert {f"columns.{name}" for name in Columns.model_fields} <= names()
    assert {f"reading.{name}" for name in ReadOptions.model_fields} <= names()
    whole = {each.test: each.id for each in QUESTIONS if not (each.group or each.options)}
    for name, method in METHODS.items():
        check("question", whole.get(name, name))
        assert {f"options.{option}" for option in method.options.model_fields} <= names()
    check("question", "mean-plrt")
    for kind, study in KINDS.items():
        check("task", kind)
        if kind == "power":
            control(page, "Difference to detect").fill("1")
        assert set(study.model_fields) - names() <= {
            "kind",
            "test",
            "options",
            "columns",
            "settings",
        }


def test_after_a_random_walk_the_request_is_what_the_page_shows(page, service):
    rng, compared = random.Random(0), 0
    load(page, service, SCREENED)
    unfold(page)
    for _ in range(12):
        for _ in range(8):
            step(page, rng)
        request = sent(page)
        if not request and (fix := page.locator("#run-problem button")).count():
            fix.click()
            request = sent(page)
        assert_plain_words(page)
        if request:
            compared += 1
            assert_is_shown(page, service, request)
        else:
            expect(page.locator("#summary.lacking")).to_be_visible()
    assert compared >= 6

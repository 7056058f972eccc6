import csv
import io
import json
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
from playwright.sync_api import expect

from services.job_requests import Source, local_job, parse_analysis
from services.reports.page import render_report
from shared_core.catalogue import METHODS
from shared_core.framework.runner import run_blocks
from tests import support
from tests.api.web.printing import cut_off
from tests.api.web.steps import (
    ask,
    assert_plain_words,
    drop,
    load,
    open_job,
    report_in,
    run,
    unfold,
)
from tests.standard_tables import ADAM
from tests.support import CSV, TABLE
from tests.typed_text import LABELS, NAMES, NOTE, TYPED_TABLE


def tab_to(page, selector):
    for _ in range(60):
        if page.locator(f"{selector}:focus").count():
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"the Tab key does not reach {selector}")


def test_a_dropped_file_leads_to_a_report(page, service):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    policy = page.goto(service.url).headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    drop(page, "trial.csv", CSV)
    expect(page.locator("#data-status")).to_have_text("trial.csv has 360 rows and 5 columns.")
    expect(page.locator("#curves .subject")).to_have_count(30)
    offered = page.locator(".question small").all_text_contents()
    assert {about.split()[0] for about in offered} == set(METHODS)
    expect(page.locator("[name=question][value=mean-l2]")).to_be_hidden()
    expect(page.locator("[name=question]:checked")).to_have_value("checkup")

    report = run(page)
    job = open_job(page, service.http)
    assert (job["test"], job["request"]["columns"]["group"]) == ("checkup", "arm")
    expect(report.locator("#answer")).to_have_text(job["result"]["conclusion"])
    # Were the report's style sheet blocked, there would be no border.
    expect(report.locator(".answer")).to_have_css("border-left-width", "4px")
    with page.expect_download() as saved:
        page.get_by_role("button", name="Download").click()
    assert (
        saved.value.path().read_bytes() == service.http.get(f"/v1/jobs/{job['id']}/report").content
    )
    assert all(url.startswith((service.url, "data:")) for url in asked)


def test_a_bad_file_leads_to_a_clear_message(page, service):
    page.goto(service.url)
    picture = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
    drop(page, "scan.png", picture)
    reason = service.http.post("/v1/datasets", content=picture).json()["detail"]
    expect(page.get_by_role("alert")).to_have_text(reason)
    expect(page.locator("#data-status")).to_have_text("scan.png was not read.")
    expect(page.locator("#analysis")).to_be_hidden()

    drop(page, "trial.csv", CSV + b"P01,control,12,7,n.r.\n")
    expect(page.get_by_role("alert")).to_contain_text('numeric, but row 361 holds "n.r."')
    response = page.get_by_label("Response", exact=True)
    expect(response).to_have_attribute("aria-invalid", "true")

    page.get_by_text("How to read the file").click()
    page.get_by_label("Missing values").fill("n.r.")
    page.get_by_role("button", name="Read it again").click()
    expect(page.locator("#columns-warnings")).to_contain_text("1 of 361 rows")
    expect(page.get_by_role("alert")).to_have_count(0)

    ask(page, "differ", n_resamples="many")
    page.get_by_role("button", name="Run the analysis").click()
    expect(page.get_by_role("alert")).to_contain_text("“Number of resamples”, write a plain number")


def test_markup_dollars_and_other_scripts_show_as_typed(page, service):
    page.goto(service.url)
    drop(page, "<b>試験$.csv", TYPED_TABLE.to_csv(index=False).encode())
    expect(page.locator("#preview th bdi")).to_have_text(list(NAMES.values()))
    expect(page.locator("#curves .axis")).to_have_text([NAMES["score"], NAMES["week"]])
    expect(page.locator("#curves .legend li")).to_have_count(2)
    assert set(page.locator("#curves .legend li").all_inner_texts()) == set(LABELS.values())

    ask(page, "mean-l2", label=NOTE)
    report = run(page)
    curves = report.locator("figure").last
    expect(curves.locator("svg .label")).to_have_text([NAMES["week"], NAMES["score"]])
    assert set(curves.locator(".legend bdi").all_inner_texts()) == set(LABELS.values())
    expect(report.locator("#record")).to_contain_text(NOTE)
    expect(page.locator("#jobs li").first).to_contain_text(f"{NOTE} · <b>試験$.csv")
    assert page.locator("main img, main script").count() == 0
    assert report.locator("b, i, img, script").count() == 0


def test_a_key_the_keyboard_and_a_narrow_screen_suffice(page, keyed_service):
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(keyed_service.url)
    expect(page.get_by_label("Key")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_have_text("The service does not know that key.")
    page.keyboard.type("secret-a\n")
    expect(page.locator("#choose")).to_be_focused()
    tab_to(page, "#example")
    page.keyboard.press("Enter")
    expect(page.locator("#curves .mean")).to_have_count(2)
    tab_to(page, "#questions input")
    page.keyboard.press("ArrowDown")
    second = page.get_by_role("radio", name="Do the groups differ?")
    expect(second).to_be_checked()
    tab_to(page, "#run")
    page.keyboard.press("Enter")

    report = report_in(page)
    expect(report.locator(".origin")).to_contain_text("mean-plrt")
    for root in (page, report):
        assert root.locator("html").evaluate("page => page.scrollWidth <= page.clientWidth")
    tab_to(page, "#download-json")
    with page.expect_download() as saved:
        page.keyboard.press("Enter")
    with keyed_service.client("secret-a") as http:
        assert json.loads(saved.value.path().read_text()) == open_job(page, http)
    page.reload()
    report_in(page)
    assert "secret" not in page.url


def test_a_key_that_stops_working_brings_back_the_form_and_loses_no_choice(page, keyed_service):
    page.goto(f"{keyed_service.url}#key=secret-b")
    load(page, keyed_service, CSV)
    page.evaluate("sessionStorage.setItem('curvecheck-key', 'withdrawn')")
    page.get_by_label("Response", exact=True).select_option("sleep")
    expect(page.locator("#key-problem")).to_have_text("The service no longer takes that key.")
    expect(page.locator("#workspace")).to_be_hidden()
    page.get_by_label("Key", exact=True).fill("secret-a")
    page.keyboard.press("Enter")
    expect(page.locator("#summary")).to_contain_text("360 values of sleep")


def test_wide_tables_dates_and_transforms(page, service):
    page.goto(service.url)
    dates = pd.Timestamp("2025-01-13") + pd.to_timedelta(7 * TABLE.week, "D")
    drop(page, "dated.csv", TABLE.assign(week=dates).to_csv(index=False).encode())
    expect(page.locator("#curves .mean")).to_have_count(2)
    unfold(page)
    page.get_by_label("Unit of time").select_option("weeks")
    expect(page.locator("#curves .across")).to_have_text("week (weeks)")

    wide = TABLE.pivot(index="patient", columns="week", values="score").add_prefix("day_")
    drop(page, "wide.csv", wide.to_csv().encode())
    expect(page.get_by_label("A column for each time")).to_be_checked()
    expect(page.locator("#curves .across")).to_have_text("day")
    unfold(page)
    page.get_by_label("Transform", exact=True).select_option("log")
    expect(page.locator("#curves .axis")).to_have_text(["log(value)", "day"])
    ask(page, "mean-l2")
    run(page)
    assert open_job(page, service.http)["result"]["sample"]["observations"] == len(TABLE)


def saved(page, link):
    with page.expect_download() as download:
        link.click()
    return download.value.path().read_text("utf-8-sig")


def test_a_question_in_words_gives_an_effect_to_take_into_a_paper(page, service):
    load(page, service, CSV)
    page.get_by_label("Do the groups change differently?").check()
    assert not any("_" in label for label in page.locator(".field label").all_text_contents())
    report = run(page)
    job = open_job(page, service.http)
    assert (job["test"], job["request"]["options"]["null"]) == ("mean-plrt", "constant")
    expect(report.locator("h1")).to_have_text("Do the groups change differently?")
    expect(page.locator("#jobs a").first).to_have_text("score: Do the groups change differently?")
    expect(report.locator("#effect")).to_contain_text("change from week = 0 to week = 11")

    table = saved(page, report.get_by_role("link", name="as CSV").first)
    row = next(csv.DictReader(io.StringIO(table)))
    assert float(row["Estimate"]) == job["result"]["effects"][0]["estimate"]
    picture = ElementTree.fromstring(saved(page, report.get_by_role("link", name="as SVG").first))
    assert {"control", "treated", "week", "score"} <= set(picture.itertext())

    page.set_viewport_size({"width": 360, "height": 640})
    for region in report.locator(".scroll").all():
        assert region.evaluate("table => table.scrollWidth <= table.clientWidth")


def test_counts_are_drawn_and_compared_as_rates(page, service):
    table = TABLE.assign(score=(TABLE.score.round() % 7) ** 3 // 20, days=TABLE.week + 7)
    load(page, service, table.to_csv(index=False).encode())
    page.get_by_label("Response", exact=True).select_option("score")
    expect(page.locator("#columns-warnings")).to_contain_text('set “Kind of response” to "a count')
    expect(page.get_by_label("Time at risk")).to_be_hidden()
    page.get_by_label("Kind of response").select_option("poisson")
    page.get_by_label("Time at risk").select_option("days")
    expect(page.locator("#curves .axis").first).to_have_text("rate of score per days")
    ask(page, "differ", n_resamples="99")
    expect(run(page).locator("#effect")).to_contain_text("Rate ratio of score")


def test_a_wide_table_is_screened_by_its_measures(page, service):
    wide = TABLE.pivot(index=["patient", "arm"], columns="week", values=["score", "sleep"])
    wide.columns = [f"{name.upper()}_{week}" for name, week in wide.columns]
    load(page, service, wide.reset_index())
    page.get_by_label("Screen many outcomes").check()
    expect(page.locator("[name=question][value=checkup]")).to_be_hidden()
    ask(page, "mean-l2")
    expect(run(page).locator(".plot svg")).to_have_count(2)
    rows = open_job(page, service.http)["result"]["details"]["rows"]
    assert [(row["label"], row["observations"]) for row in rows] == [("SCORE", 360), ("SLEEP", 360)]


def test_studies_start_from_the_page_with_data_or_without(page, service):
    page.goto(service.url)
    page.get_by_role("button", name="Simulate a scenario").click()
    ask(page, "mean-l2")
    page.get_by_label("Scenario", exact=True).select_option("mean-paired")
    page.get_by_label("Numbers of subjects").fill("20")
    page.get_by_label("Data sets to simulate").fill("10")
    page.get_by_label("Noise variance").fill("2")
    run(page)
    request = open_job(page, service.http)["request"]
    assert (request["scenario"], request["settings"]["noise_variance"]) == ("mean-paired", 2)

    load(page, service, CSV)
    page.get_by_label("Count false alarms").check()
    ask(page, "differ", n_resamples="19")
    page.get_by_label("Data sets to simulate").fill("10")
    page.get_by_label("robust", exact=True).check()
    page.get_by_label("as published").check()
    report = run(page)
    rates = open_job(page, service.http)["result"]["details"]["rates"]
    assert [row["calibration"] for row in rates] == ["robust", "published"]
    expect(report.locator("#warnings")).to_contain_text("Raise “Data sets to simulate”.")
    assert_plain_words(report)


def test_history_keeps_its_place_and_follows_a_running_job(page, service):
    columns = support.COLUMNS | {"response": "sleep"}
    quick = {"test": "mean-l2", "data": support.DATA, "columns": columns}
    made = [support.submit(service.http, quick) for _ in range(12)]
    support.ended(service.http, made[-1])
    job_id = support.submit(service.http, support.long_request())
    listed = page.locator(f"#jobs li:has([href='#{job_id}'])")
    oldest = page.locator(f"#jobs a[href='#{made[0]}']")
    try:
        page.goto(service.url)
        page.get_by_role("button", name="Show older jobs").click()
        expect(oldest).to_have_text("sleep: Does the mean change over time?")
        listed.locator("a").click()
        expect(page.locator("#count")).to_have_text(
            re.compile(r"[\d,]+ of 1,000,000 steps · \d+ s")
        )
        page.go_back()
        expect(listed).to_contain_text("of 1,000,000 steps")
    finally:
        service.http.post(f"/v1/jobs/{job_id}/cancel")
    expect(listed.locator("b")).to_have_text("cancelled")
    listed.locator("a").click()
    expect(report_in(page).locator("#answer")).to_contain_text("cancelled")
    page.on("dialog", lambda dialog: dialog.accept())
    listed.get_by_role("button").click()
    expect(listed).to_have_count(0)
    expect(page.locator("#result")).to_be_hidden()
    expect(oldest).to_be_visible()
    assert service.http.get(f"/v1/jobs/{job_id}").status_code == 404


@pytest.mark.parametrize("transform", ["log", None])
def test_a_printed_report_cuts_off_no_figure_or_table(page, program, tmp_path, transform):
    arms = ADAM["USUBJID"].str[1:].astype(int) % 3
    table = ADAM.assign(
        TRTP=arms.map(["Placebo", "Active 10 mg daily", "Active 20 mg daily"].__getitem__)
    )
    columns = {"subject": "USUBJID", "time": "AVISIT", "response": "AVAL", "group": "TRTP"}
    columns |= {"where": {"PARAMCD": "SLEEP"}, "transform": transform}
    source = Source(table.assign(AVAL=1e12 * table["AVAL"]), "")
    document = {
        "test": "mixed-model",
        "columns": columns,
        "options": {"n_resamples": 19},
        "seed": 1,
    }
    plan = parse_analysis(document).plan(source)
    job = local_job("test", plan.request, run_blocks(plan.work).model_dump(mode="json"))
    page.set_content(render_report(job, source))
    assert (page.locator(".cards").count() > 0) == (transform is None)
    assert cut_off(page, program("pdftotext"), tmp_path / "report.pdf") == []

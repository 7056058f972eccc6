import json
import re

import pandas as pd
from playwright.sync_api import expect

from shared_core.catalogue import METHODS
from tests import support
from tests.api.web.steps import ask, drawn, drop, forgive_refusals, open_job, report_in, run
from tests.standard_tables import ADAM, TRIAL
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


def test_a_bad_file_leads_to_a_clear_message(page, service, console):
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
    expect(page.get_by_role("alert")).to_contain_text('"Number of resamples", write a plain number')
    forgive_refusals(console, 422, 422)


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


def test_a_key_the_keyboard_and_a_narrow_screen_suffice(page, keyed_service, console):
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
    second = page.get_by_label("Do the groups differ?")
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
    forgive_refusals(console, 401, 401)


def test_wide_tables_dates_and_transforms(page, service):
    page.goto(service.url)
    dates = pd.Timestamp("2025-01-13") + pd.to_timedelta(7 * TABLE.week, "D")
    drop(page, "dated.csv", TABLE.assign(week=dates).to_csv(index=False).encode())
    page.get_by_label("Unit of time").select_option("weeks")
    expect(page.locator("#curves .across")).to_have_text("week (weeks)")

    wide = TABLE.pivot(index="patient", columns="week", values="score").add_prefix("day_")
    drop(page, "wide.csv", wide.to_csv().encode())
    expect(page.get_by_label("A column for each time")).to_be_checked()
    page.get_by_label("transform").select_option("log")
    expect(page.locator("#curves .axis")).to_have_text(["log(value)", "day"])
    ask(page, "mean-l2")
    run(page)
    assert open_job(page, service.http)["result"]["sample"]["observations"] == len(TABLE)


def test_an_earlier_job_can_be_followed_cancelled_and_deleted(page, service):
    page.goto(service.url)
    job_id = support.submit(service.http, support.long_request())
    try:
        page.reload()
        page.locator(f"#jobs a[href='#{job_id}']").click()
        expect(page.get_by_role("progressbar")).to_have_attribute("value", re.compile(r"^0\."))
        page.get_by_role("button", name="Cancel").click()
        expect(report_in(page).locator("#answer")).to_contain_text("cancelled")
    finally:
        service.http.post(f"/v1/jobs/{job_id}/cancel")
    page.on("dialog", lambda dialog: dialog.accept())
    # The list is made anew at each change of status, which would lose a click under way.
    listed = page.locator(f"#jobs li:has([href='#{job_id}'])")
    expect(listed.locator("b")).to_have_text("cancelled")
    listed.get_by_role("button").click()
    expect(page.locator("#result")).to_be_hidden()
    assert service.http.get(f"/v1/jobs/{job_id}").status_code == 404


def test_a_standard_table_offers_its_measures_and_takes_filters(page, service):
    page.goto(service.url)
    drop(page, "adqs.csv", ADAM.to_csv(index=False).encode())
    measure = page.get_by_label("Measure (PARAMCD)")
    expect(measure.locator(":checked")).to_have_text("SCORE: Score <b>(points) (150 rows)")
    expect(page.locator("#curves")).to_contain_text("30 subjects, 150 observations")
    measure.select_option("")
    expect(page.locator("#columns-warnings")).to_contain_text('differ in "PARAMCD"')
    measure.select_option("SLEEP")
    drawn(page)
    page.get_by_text("Filters, restarting labels").click()
    page.get_by_label("Keep only the rows where").fill(
        "AVISIT = Baseline\nAVISIT = Week 1\nAVISITN = 0\nAVISITN=1"
    )
    page.get_by_label("Order of levels").fill("TRTP = treated")
    page.get_by_label("Labels restart within").select_option("TRTP")
    expect(page.locator("#curves")).to_contain_text("30 subjects, 60 observations")
    expect(page.locator("#curves .legend li")).to_have_text(["treated", "control"])
    ask(page, "mean-l2")
    run(page)
    assert open_job(page, service.http)["request"]["columns"]["where"]["PARAMCD"] == "SLEEP"
    assert page.locator("main b", has_text="points").count() == 0


def test_labels_that_tell_no_time_get_a_form(page, service, console):
    labels = ["<i>Screening", "Baseline", "Week 4", "Week 8", "__proto__"]
    page.goto(service.url)
    drop(
        page,
        "visits.csv",
        TRIAL.assign(week=TRIAL["week"].map(labels.__getitem__)).to_csv(index=False).encode(),
    )
    expect(page.get_by_label("Week 8")).to_have_value("8")
    page.get_by_label("<i>Screening").fill("-2")
    page.get_by_role("button", name="Use these times").click()
    expect(page.locator("#curves")).to_contain_text("30 subjects, 120 observations")
    ask(page, "mean-l2")
    report = run(page)
    found = open_job(page, service.http)["result"]["variables"]["time_values"]
    assert found == dict(zip(labels, [-2, 0, 4, 8, None], strict=True))
    expect(report.locator("#record")).to_contain_text("<i>Screening")
    assert page.locator("main i").count() == report.locator("i").count() == 0
    forgive_refusals(console, 422)

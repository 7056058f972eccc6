import pytest

from services.reports.policy import POLICY
from shared_core.base.plots import Presentation
from tests import support
from tests.support import COLUMNS, TABLE, ended, problem, request, submit, upload


def test_a_job_has_a_report_and_figures_with_the_curves_while_they_are_stored(http):
    dataset = upload(http)
    job = ended(http, submit(http, request(dataset_id=dataset)))
    report = http.get(f"/v1/jobs/{job['id']}/report")
    assert report.headers["content-type"] == "text/html; charset=utf-8"
    assert report.headers["content-security-policy"] == f"{POLICY}; frame-ancestors 'none'"
    assert job["id"] in report.text

    def titles():
        shown = Presentation(**http.get(f"/v1/jobs/{job['id']}/figures").json())
        return [figure.title for figure in shown.figures]

    before = titles()
    assert report.text.count("<figure>") == len(before)
    http.delete(f"/v1/datasets/{dataset}")
    assert before == [*titles(), "The curves"]


def test_an_unfinished_job_has_no_report_and_a_cancelled_one_says_so(http):
    path = f"/v1/jobs/{submit(http, support.long_request())}"
    early = [http.get(f"{path}/{part}") for part in ("report", "figures")]
    http.post(f"{path}/cancel")
    for response in early:
        problem(response, 409, "job_not_ended")
    assert "This job was cancelled" in http.get(f"{path}/report").text
    problem(http.get(f"{path}/figures"), 409, "no_result")


def test_the_preview_shows_cells_as_text_and_gaps_as_null(http):
    dataset = upload(http, b"id,day,value\n007,1,2.5\n007,2,\n008,1,4\n008,2,5\n")
    preview = http.get(f"/v1/datasets/{dataset}/preview").json()
    assert preview["first_rows"][:2] == [["007", "1", "2.5"], ["007", "2", None]]
    assert (preview["guess"]["subject"], preview["guess"]["time"]) == ("id", "day")


def test_the_curves_of_a_data_set_follow_the_columns_and_hold_no_labels(http):
    path = f"/v1/datasets/{upload(http)}/curves"
    response = http.get(path, params=COLUMNS | {"group": "arm", "transform": "sqrt"})
    (panel,) = response.json()["figure"]["panels"]
    assert [series["label"] for series in panel["series"]] == ["control", "treated"]
    drawn = sorted(value for series in panel["background"] for value in series["y"])
    assert drawn == pytest.approx(sorted(TABLE.score**0.5))
    assert "P01" not in response.text
    problem(http.get(path, params=COLUMNS | {"response": "arm"}), 422, "not_numeric")
    problem(http.get(path, params={"subject": "patient"}), 422, "invalid_request")


def test_a_table_large_enough_for_another_process_has_a_preview_and_a_report(http):
    dataset = upload(http, support.large_csv())
    assert http.get(f"/v1/datasets/{dataset}/preview").json()["guess"]["time"] == "week"
    job = ended(http, submit(http, {"test": "mean-l2", "dataset_id": dataset, "columns": COLUMNS}))
    assert "60 of the 5,000 curves" in http.get(f"/v1/jobs/{job['id']}/report").text

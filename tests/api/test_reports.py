import pytest
from typer.testing import CliRunner

from api.cli import app
from services.reports.policy import POLICY
from shared_core.errors import DataError
from shared_core.plots import Presentation
from shared_core.simulation.example import example_table
from tests import support
from tests.support import COLUMNS, CSV, TABLE, ended, problem, request, submit, upload

FLAGS = [f"--{part}={name}" for part, name in COLUMNS.items()]


@pytest.fixture
def http(service):
    return service.http


@pytest.fixture
def table(tmp_path):
    (tmp_path / "trial.csv").write_bytes(CSV)
    return tmp_path / "trial.csv"


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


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
    dataset = upload(http, example_table(5000).to_csv(index=False).encode())
    assert http.get(f"/v1/datasets/{dataset}/preview").json()["guess"]["time"] == "week"
    job = ended(http, submit(http, {"test": "mean-l2", "dataset_id": dataset, "columns": COLUMNS}))
    assert "60 of the 5,000 curves" in http.get(f"/v1/jobs/{job['id']}/report").text


def test_reports_and_previews_are_for_their_owner_alone(keyed_service):
    with keyed_service.client("secret-a") as own, keyed_service.client("secret-b") as other:
        dataset = upload(own)
        job = ended(own, submit(own, request(19, dataset_id=dataset)))["id"]
        for path in (
            f"/v1/jobs/{job}/report",
            f"/v1/jobs/{job}/figures",
            f"/v1/datasets/{dataset}/preview",
            f"/v1/datasets/{dataset}/curves?subject=patient&time=week&response=score",
        ):
            statuses = [http.get(path).status_code for http in (own, other, keyed_service.http)]
            assert statuses == [200, 404, 401], path


def test_the_command_writes_the_same_report_here_and_from_a_service(service, table, tmp_path):
    pages = []
    for where in ([], ["--url", service.url]):
        out = tmp_path / f"{len(pages)}.html"
        command("run", "mean-bands", table, *FLAGS, "--seed=1", "--report", out, *where)
        pages.append(out.read_text("utf-8").partition('id="record"')[0])
    assert pages[0] == pages[1]
    assert "The curves" in pages[0]


def test_a_study_writes_its_report_from_a_service(service, tmp_path):
    out = tmp_path / "study.html"
    size = ["--subjects=20", "--effects=0", "--replicates=10"]
    command("study", "scenario", "mean-l2", *size, "--report", out, "--url", service.url)
    assert "Rejection rates" in out.read_text("utf-8")


@pytest.mark.parametrize("name", ["absent/out.html", ".", "trial.csv"])
def test_a_bad_report_path_is_refused_before_the_data_is_read(table, tmp_path, name):
    with pytest.raises(DataError) as refused:
        command("run", "mean-l2", table, *FLAGS, "--group=absent", "--report", tmp_path / name)
    assert refused.value.code == "unwritable_file"
    assert table.read_bytes() == CSV


def test_a_refused_run_leaves_no_report_and_keeps_an_older_one(table, tmp_path):
    (tmp_path / "old.html").write_text("older")
    for name in ("old.html", "new.html"):
        with pytest.raises(DataError, match="no column"):
            command("run", "mean-l2", table, *FLAGS, "--group=absent", "--report", tmp_path / name)
    assert (tmp_path / "old.html").read_text() == "older"
    assert not (tmp_path / "new.html").exists()

"""What a release has stored opens, whole, in every later one."""

import pytest

from benchmarks.harness import Deployment, until
from services.store.records import FORMAT
from tests import support
from tests.services.store import snapshots
from tests.support import answer, as_much_as


@pytest.fixture(scope="module", params=range(1, FORMAT + 1))
def opened(request, tmp_path_factory):
    snapshot = snapshots.load(snapshots.FOLDER / f"format-{request.param}.json.gz")
    with Deployment(tmp_path_factory.mktemp("formats")) as roles:
        with roles.start_redis().redis() as store:
            snapshots.restore(store, snapshot["records"])
        yield roles.start_api().ready("/healthz"), snapshot


def test_every_record_reads_as_it_did_and_every_ended_job_has_its_report(opened):
    roles, snapshot = opened
    http, dataset, jobs = roles.http, snapshot["dataset"], snapshot["jobs"]
    assert as_much_as(http.get(f"/v1/datasets/{dataset['id']}").json(), dataset) == dataset
    assert until(lambda: http.get("/v1/datasets").json()["items"], 10)[0]["id"] == dataset["id"]
    listed = [job["id"] for job in http.get("/v1/jobs").json()["items"]]
    assert as_much_as([support.job(http, job_id) for job_id in listed], jobs) == jobs
    assert len({job["status"] for job in jobs}) == 5
    for job in {(job["kind"], job["test"], job["status"]): job for job in jobs}.values():
        if job["finished_at"]:
            report = http.get(f"/v1/jobs/{job['id']}/report").raise_for_status().text
            assert ("<svg" if job["result"] else job["status"]) in report
    assert support.submit(http, snapshot["repeated"], headers=snapshots.REPEATED) == jobs[0]["id"]


def test_unfinished_jobs_and_deliveries_go_on(opened):
    roles, snapshot = opened
    # This worker has no allow-list, so it refuses the stored URL and dials nothing.
    http = roles.start_worker().ready().http
    for job in snapshot["jobs"]:
        if not job["finished_at"]:
            resumed = support.ended(http, job["id"])["result"]
            assert answer(resumed) == answer(support.result(http, job["request"]))
    (pending,) = (j for j in snapshot["jobs"] if (j["webhook"] or {}).get("status") == "pending")
    before = len(pending["webhook"]["attempts"])
    until(lambda: len(support.job(http, pending["id"])["webhook"]["attempts"]) > before)


def test_a_record_from_a_newer_release_is_refused(opened):
    roles, snapshot = opened
    dataset_id = snapshot["dataset"]["id"]
    with roles.redis() as store:
        store.hset(f"curvecheck:dataset:{dataset_id}", "format", FORMAT + 1)
    support.problem(roles.http.get(f"/v1/datasets/{dataset_id}"), 409, "newer_format")

"""A data folder that the released service filled, opened by today's."""

import io
import signal

import numpy as np
import pytest

from benchmarks.harness import Deployment, until
from tests import support
from tests.api.contract import schema_errors
from tests.support import answer, as_much_as, request, submit

pytestmark = pytest.mark.outside

STUDY = {
    "kind": "scenario",
    "test": "covariance-bootstrap",
    "subjects": [50],
    "options": {"n_resamples": 199},
    "replicates": 100,
    "seed": 1,
}


def fill(http, contract):
    """Store data sets, a result of every test and kind of study, and the other endings."""
    dataset_id, erased = support.upload(http), support.upload(http)
    as_json = http.post("/v1/datasets", json=support.DATA).json()["id"]
    for entry in http.get("/v1/tests").json()["items"]:
        support.result(http, entry["example"] | {"dataset_id": dataset_id})
    support.result(http, request(metadata={"ward": "é"}))
    studies = contract["paths"]["/v1/studies"]["post"]["requestBody"]["content"]
    for example in studies["application/json"]["examples"].values():
        assert support.ended(http, submit(http, example["value"], "/v1/studies"))["result"]
    submit(http, support.long_request(dataset_id=erased))
    http.delete(f"/v1/datasets/{erased}")
    http.post(f"/v1/jobs/{submit(http, support.long_request())}/cancel")
    return [http.get(f"/v1/datasets/{each}").json() for each in (dataset_id, as_json)]


def half_finish(roles, body, path):
    """Return a job that has some parts stored, and that the workers now pass over."""
    job_id = submit(roles.http, body, path)
    with roles.redis() as store:
        until(lambda: store.exists(f"curvecheck:job:{job_id}:parts"), every=0.005)
        until(
            lambda: store.zrem("curvecheck:lane:long", job_id) == 0 and not roles.leases(),
            every=0.005,
        )
    assert support.job(roles.http, job_id)["status"] == "running"
    return job_id


def spoil_parts(store, job_id):
    """Change the stored draws as another method would have, so that any use of them shows."""
    key = f"curvecheck:job:{job_id}:parts"
    for part, stored in store.hgetall(key).items():
        version, _, array = stored.partition(b"\n")
        spoiled = io.BytesIO()
        np.save(spoiled, np.full_like(np.load(io.BytesIO(array)), 1e-9))
        store.hset(key, part, version + b"\n" + spoiled.getvalue())


@pytest.fixture(scope="module")
def upgraded(first_release, tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("upgrade")) as roles:
        today, roles.source = roles.source, first_release
        http = roles.start_serve().ready().http
        datasets = fill(http, http.get("/openapi.json").json())
        ended = [support.job(http, job["id"]) for job in http.get("/v1/jobs").json()["items"]]
        unfinished = {
            path: half_finish(roles, body, path)
            for path, body in {
                "/v1/jobs": request(80_000, dataset_id=datasets[0]["id"]),
                "/v1/studies": STUDY,
            }.items()
        }
        with roles.redis() as store:
            for job_id in unfinished.values():
                spoil_parts(store, job_id)
        assert roles.kill("serve", signal.SIGTERM) == 0

        roles.source = today
        roles.start_serve().ready()
        with roles.redis() as store:
            store.zadd("curvecheck:lane:long", dict.fromkeys(unfinished.values(), 0))
        yield http, datasets, ended, unfinished


def test_every_ended_job_reads_as_it_did_and_gives_its_report_and_figures(upgraded):
    http, _, ended, _ = upgraded
    assert len({job["test"] for job in ended if job["result"]}) == 15
    assert {job["status"] for job in ended} == {"succeeded", "failed", "cancelled"}
    assert {job["id"] for job in ended} < {j["id"] for j in http.get("/v1/jobs").json()["items"]}
    for job in ended:
        assert as_much_as(support.job(http, job["id"]), job) == job
        assert schema_errors("Job", support.job(http, job["id"])) == [], job["test"]
        # test_formats.py draws the report of each test that this release had.
        if job["kind"] == "study" or not job["result"]:
            report = http.get(f"/v1/jobs/{job['id']}/report")
            assert report.status_code == 200, (job["kind"], job["test"], report.text)
            assert ("<svg" if job["result"] else job["status"]) in report.text
        if job["result"]:
            assert http.get(f"/v1/jobs/{job['id']}/figures").json()["figures"], job["test"]


def test_data_sets_open_and_every_stored_request_runs_again(upgraded):
    http, datasets, ended, _ = upgraded
    for dataset in datasets:
        assert as_much_as(http.get(f"/v1/datasets/{dataset['id']}").json(), dataset) == dataset
    listed = [each["id"] for each in http.get("/v1/datasets").json()["items"]]
    assert listed == [each["id"] for each in reversed(datasets)]
    for job in ended:
        if job["result"] and job["request"]["dataset_id"]:
            again = support.result(http, job["request"] | {"dataset_id": datasets[1]["id"]})
            assert as_much_as(again["sample"], job["result"]["sample"]) == job["result"]["sample"]


@pytest.mark.parametrize("path", ["/v1/jobs", "/v1/studies"])
def test_a_half_finished_job_ends_with_none_of_the_release_s_blocks(upgraded, path):
    http, _, _, unfinished = upgraded
    job = support.ended(http, unfinished[path])
    assert job["status"] == "succeeded", job["error"]
    fresh = support.ended(http, submit(http, job["request"], path))
    assert answer(job["result"]) == answer(fresh["result"])
    assert job["progress"] == fresh["progress"]


def test_today_s_workers_take_over_under_the_released_api_and_from_a_released_worker(
    first_release, tmp_path
):
    with Deployment(tmp_path, lease_seconds=2) as roles:
        today, roles.source = roles.source, first_release
        roles.start_redis().start_api().start_worker("released")
        job_id = submit(roles.ready().http, request(20_000))
        support.frozen_holder(roles, job_id)
        roles.kill("released", with_children=True)
        assert [lease["job"] for lease in roles.leases()] == [job_id]

        roles.source = today
        roles.start_worker()
        resumed = support.ended(roles.http, job_id)["result"]
        assert answer(resumed) == answer(support.result(roles.http, request(20_000)))
        with roles.redis() as store:
            until(lambda: not store.exists("curvecheck:wake"))

import base64
import gzip
import hashlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy
import pytest
import scipy

from benchmarks.harness import until
from benchmarks.receiver import Receiver
from services.job_requests import Source, parse_analysis
from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.simulation.example import example_table
from tests import support
from tests.support import COLUMNS, CSV, DATA, TABLE, answer, problem, request, submit


def test_a_long_checkup_runs_in_parts_and_gives_the_library_s_result(service):
    def body(n_resamples):
        options = {"n_resamples": n_resamples}
        return {"test": "checkup", "columns": COLUMNS, "options": options, "seed": 1}

    count = support.enough_to_split(lambda n: parse_analysis(body(n)).plan(Source(TABLE, "")).cost)
    job = support.ended(service.http, submit(service.http, body(count) | {"data": DATA}))
    with service.redis() as store:
        assert int(store.hget(f"curvecheck:job:{job['id']}", "parts")) > 1
    local = run_test("checkup", TABLE, seed=1, n_resamples=count, **COLUMNS)
    assert answer(job["result"]) == answer(local.model_dump(mode="json"))
    assert job["progress"]["done"] == job["progress"]["total"]


@pytest.mark.parametrize(
    "body",
    [
        {"content": CSV},
        {"files": {"file": ("trial.csv", CSV)}},
        {"json": DATA},
        {"json": TABLE.to_dict("records")},
        {"content": gzip.compress(CSV), "headers": {"Content-Encoding": "gzip"}},
    ],
    ids=["raw", "multipart", "columns", "records", "gzip"],
)
def test_every_way_to_upload_gives_the_inline_result(http, body):
    dataset = http.post("/v1/datasets", **body).json()
    assert dataset["rows"] == len(TABLE)
    assert [column["name"] for column in dataset["columns"]] == list(TABLE)
    assert http.get(f"/v1/datasets/{dataset['id']}").json() == dataset
    uploaded = support.result(http, request(dataset_id=dataset["id"]))
    assert answer(uploaded) == answer(support.result(http, request()))
    assert uploaded["provenance"]["data_sha256"] == dataset["sha256"]


def test_a_data_set_carries_the_hash_of_its_file_and_can_be_erased(http):
    made = http.post("/v1/datasets", content=CSV)
    assert made.json()["sha256"] == hashlib.sha256(CSV).hexdigest()
    assert http.delete(made.headers["location"]).status_code == 204
    problem(http.get(made.headers["location"]), 404, "dataset_not_found")
    problem(
        http.post("/v1/jobs", json=request(dataset_id=made.json()["id"])), 404, "dataset_not_found"
    )


def test_provenance_has_all_that_repeats_a_result(http):
    coded = TABLE.assign(score=TABLE.score.where(TABLE.index != 7, 12.345)).to_csv(index=False)
    reading = {"missing": "score=12.345"}
    dataset = http.post("/v1/datasets", content=coded, params=reading).json()
    job = support.ended(http, submit(http, request(dataset_id=dataset["id"])))
    recorded = job["result"]["provenance"]
    assert recorded["reading"] == dataset["reading"] == reading
    assert recorded["libraries"] == {"numpy": numpy.__version__, "scipy": scipy.__version__}
    assert "score=12.345" in http.get(f"/v1/jobs/{job['id']}/report").text
    again = http.post("/v1/datasets", content=coded, params=recorded["reading"]).json()
    repeated = support.result(http, job["request"] | {"dataset_id": again["id"]})
    assert (answer(repeated), repeated["sample"]["dropped_rows"]) == (answer(job["result"]), 1)


def test_a_key_s_data_sets_are_listed_newest_first_in_pages(http):
    made = [http.post("/v1/datasets", content=CSV).json() for _ in range(4)]
    http.delete(f"/v1/datasets/{made.pop(1)['id']}")
    first = http.get("/v1/datasets?limit=2").json()
    second = http.get(f"/v1/datasets?limit=1&cursor={first['next_cursor']}").json()
    assert first["items"] + second["items"] == made[::-1]
    assert http.get("/v1/datasets?limit=1000").json()["next_cursor"] is None


@pytest.mark.parametrize("name", METHODS)
def test_every_test_gives_the_library_result_and_its_request_repeats_it(http, name):
    entry = next(item for item in http.get("/v1/tests").json()["items"] if item["name"] == name)
    dataset_id, example = (
        support.upload(http, http.get("/v1/example.csv").content),
        entry["example"],
    )
    first = support.ended(http, submit(http, example | {"dataset_id": dataset_id}))
    local = run_test(name, example_table(), seed=1, **example["columns"], **example["options"])
    assert answer(first["result"]) == answer(local.model_dump(mode="json"))
    assert answer(support.result(http, first["request"])) == answer(first["result"])
    assert set(first["request"]["options"]) == set(entry["options"]["properties"])


def test_a_job_is_accepted_and_then_polled(http):
    body = request(metadata={"study": "<b>é</b>"})
    del body["seed"]
    response = http.post("/v1/jobs", json=body)
    assert (response.status_code, response.headers["retry-after"]) == (202, "1")
    assert response.json()["result"] is None
    job = http.get(response.headers["location"], headers={"Prefer": "wait=60"}).json()
    assert job["status"] == "succeeded"
    assert job["progress"] == {"done": 99, "total": 99}
    assert job["metadata"] == {"study": "<b>é</b>"}
    assert job["request"]["seed"] == job["result"]["provenance"]["seed"]
    assert "data" not in job["request"]
    assert job["created_at"] <= job["started_at"] <= job["finished_at"] < job["expires_at"]


@pytest.mark.parametrize(
    "wait",
    [
        {"params": {"wait": 60}},
        {"headers": {"Prefer": "x, wait=600"}},
        {"headers": [("Prefer", "respond-async"), ("Prefer", "wait=60")]},
    ],
)
def test_an_awaited_job_answers_200(http, wait):
    response = http.post("/v1/jobs", json=request(), **wait)
    assert (response.status_code, response.json()["status"]) == (200, "succeeded")


def test_a_long_job_shows_progress_lets_a_short_one_pass_and_can_be_cancelled(http):
    long = submit(http, support.long_request(), params={"wait": 0.1})
    until(lambda: 0 < support.job(http, long)["progress"]["done"] < 1_000_000)
    assert support.result(http, request())["p_value"] > 0
    assert support.job(http, long)["status"] == "running"
    cancelled = http.post(f"/v1/jobs/{long}/cancel").json()
    assert (cancelled["status"], cancelled["result"]) == ("cancelled", None)
    assert http.post(f"/v1/jobs/{long}/cancel").json() == cancelled


def test_cancelling_an_ended_job_changes_nothing_and_deleting_erases_it(http):
    job = support.ended(http, submit(http, request()))
    assert http.post(f"/v1/jobs/{job['id']}/cancel").json() == job
    assert http.delete(f"/v1/jobs/{job['id']}").status_code == 204
    problem(http.get(f"/v1/jobs/{job['id']}"), 404, "job_not_found")


def test_deleting_a_data_set_fails_the_jobs_that_need_it(http):
    dataset_id = support.upload(http)
    long = submit(http, support.long_request(dataset_id=dataset_id))
    http.delete(f"/v1/datasets/{dataset_id}")
    assert support.job(http, long)["error"]["code"] == "dataset_deleted"


def test_the_list_is_newest_first_paged_filtered_and_without_details(http):
    ids = [support.ended(http, submit(http, request(19)))["id"] for _ in range(3)]
    cancelled = submit(http, support.long_request())
    http.post(f"/v1/jobs/{cancelled}/cancel")
    query = {"limit": 2, "status": "succeeded", "test": "covariance-bootstrap"}
    first = http.get("/v1/jobs", params=query).json()
    second = http.get("/v1/jobs", params=query | {"cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["items"] + second["items"]][:3] == ids[::-1]
    assert "details" not in first["items"][0]["result"]
    assert (
        http.get("/v1/jobs", params={"status": "cancelled"}).json()["items"][0]["id"] == cancelled
    )
    assert http.get("/v1/jobs", params={"limit": 1000}).json()["next_cursor"] is None


def test_concurrent_repeats_of_an_idempotency_key_make_one_job(http):
    body, headers = request(metadata={"case": "repeat"}), {"Idempotency-Key": "night-1"}
    del body["seed"]
    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(lambda _: submit(http, body, headers=headers), range(8)))
    reordered = dict(reversed(body.items()))
    assert ids == {submit(http, reordered, headers=headers)}
    jobs = http.get("/v1/jobs").json()["items"]
    assert sum(job["metadata"] == {"case": "repeat"} for job in jobs) == 1
    for changed in ({"alpha": 0.1}, {"data": DATA | {"score": DATA["score"][::-1]}}):
        other = http.post("/v1/jobs", json=body | changed, headers=headers)
        problem(other, 422, "idempotency_key_reused")


def test_a_repeat_finds_its_job_after_the_data_set_is_gone(http):
    body, headers = request(dataset_id=support.upload(http)), {"Idempotency-Key": "night-2"}
    job = support.ended(http, submit(http, body, headers=headers))
    http.delete(f"/v1/datasets/{body['dataset_id']}")
    assert submit(http, body, headers=headers) == job["id"]


def with_cell(value):
    return {"data": DATA | {"score": [*DATA["score"][:4], value, *DATA["score"][5:]]}}


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"columns": COLUMNS | {"response": "scor"}}, "columns.response", ["scor", 'mean "score"']),
        (with_cell("high"), "columns.response", ["score", "row 5", "high"]),
        (with_cell("Inf"), "columns.response", ["score", "row 5", "finite"]),
        ({"data": TABLE[:12].to_dict("list")}, "columns.subject", ["patient", "has 1"]),
        ({"data": TABLE[::12].to_dict("list")}, "columns.time", ["week", "has 1"]),
        ({"data": DATA | {"score": [1] * len(TABLE)}}, "columns.response", ["score", "same value"]),
        ({"options": {"n_resample": 99}}, "options.n_resample", ['mean "n_resamples"']),
        ({"options": {"calibration": "robst"}}, "options.calibration", ["robust"]),
        ({"options": {"n_resamples": 1_000_001}}, "options.n_resamples", ["1,000,000"]),
        ({"test": "covariance-boostrap"}, "test", ['mean "covariance-bootstrap"']),
        ({"sed": 1}, "sed", ['mean "seed"']),
        ({"alpha": 5}, "alpha", ["less than 1"]),
        ({"data": None}, "dataset_id", ["dataset_id or data"]),
        ({"metadata": {"note": "x" * 20_000}}, "metadata", ["16,384"]),
        ({"webhook": {"url": "http://127.0.0.1/"}}, "webhook.secret", ["signed"]),
        ({"webhook": {"url": "http://127.0.0.1/", "secret": "x"}}, "webhook.secret", ["whsec_"]),
        ({"webhook": {"url": "http://127.0.0.2/"}}, "webhook.url", ["CURVECHECK_WEBHOOK_ALLOW"]),
    ],
)
def test_bad_input_names_its_cause_and_queues_nothing(http, changes, field, words):
    before = [job["id"] for job in http.get("/v1/jobs").json()["items"]]
    response = http.post("/v1/jobs", json=request(**changes))
    refused = problem(response, 422, response.json()["code"])
    assert refused["errors"][0]["field"] == field
    assert all(word in refused["detail"] for word in words), refused["detail"]
    assert [job["id"] for job in http.get("/v1/jobs").json()["items"]] == before


@pytest.mark.parametrize(
    "body", [b"", b"[1]", b"{", b'{"test": NaN}', b"\xff\xfe", b'{"test": {}}']
)
def test_a_body_that_is_no_request_is_a_422(http, body):
    assert http.post("/v1/jobs", content=body).status_code == 422


def test_an_empty_file_is_refused_as_empty(http):
    response = http.post("/v1/datasets", content=b"")
    assert response.status_code == 422
    assert "empty" in response.json()["detail"]


def test_routing_errors_are_problems_too(http):
    problem(http.get("/v2/jobs"), 404, "not_found")
    problem(http.put("/v1/tests"), 405, "method_not_allowed")
    problem(http.get("/v1/jobs?limit=0"), 422, "invalid_request")
    assert 'mean "sheet"' in http.post("/v1/datasets?shet=1", content=CSV).json()["detail"]


def test_head_answers_as_get_does_without_the_body(http):
    for path in ("/healthz", "/readyz", "/v1/tests", "/v1/jobs/none", "/", "/web/page.css"):
        head, get = http.head(path), http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b""), path
        assert head.headers["content-length"] == str(len(get.content))


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        ("/v1/jobs", {"GET", "HEAD", "POST"}),
        ("/v1/jobs/any", {"GET", "HEAD", "DELETE"}),
        ("/v1/datasets/any", {"GET", "HEAD", "DELETE"}),
        ("/v1/jobs/any/cancel", {"POST"}),
        ("/healthz", {"GET", "HEAD"}),
        ("/openapi.json", {"GET", "HEAD"}),
        ("/web/page.css", {"GET", "HEAD"}),
    ],
)
def test_allow_names_every_method_of_the_path(http, path, allowed):
    response = http.put(path)
    problem(response, 405, "method_not_allowed")
    assert set(response.headers["allow"].split(", ")) == allowed


def test_a_short_webhook_secret_is_refused_with_the_advised_size_and_old_sizes_work(http):
    def post(size):
        webhook = {"url": receiver.url, "secret": "whsec_" + base64.b64encode(bytes(size)).decode()}
        return http.post("/v1/jobs", json=support.long_request(webhook=webhook))

    with Receiver() as receiver:
        assert "24 to 64" in problem(post(15), 422, "invalid_request")["detail"]
        for size in (16, 100):
            assert http.delete(post(size).headers["location"]).status_code == 204


def test_metrics_count_jobs_and_their_durations(http):
    sample = partial(support.metric, http)
    names = "curvecheck_jobs_total", "curvecheck_job_duration_seconds_count"
    until(lambda: sample("curvecheck_queue_depth") == sample("curvecheck_jobs_running") == 0)
    before = [sample(name) for name in names]
    support.result(http, request())
    assert [sample(name) for name in names] == [count + 1 for count in before]
    assert sample("curvecheck_workers") == 1
    missed = {"method": "GET", "route": "/v1/jobs/{job_id}", "status": "404"}
    before = sample("curvecheck_requests_total", **missed)
    http.get("/v1/jobs/none")
    assert sample("curvecheck_requests_total", **missed) == before + 1
    sizes = [sample(f"curvecheck_store_{name}_bytes") for name in ("largest_key", "used", "max")]
    assert min(sizes) > 0
    assert max(sizes) == sizes[-1]

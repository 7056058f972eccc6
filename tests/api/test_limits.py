"""Limits and expiry, against an API whose limits are small and that has no worker."""

import gzip

import pytest

from benchmarks.harness import Deployment, until
from tests import support
from tests.support import CSV, problem, request, submit

LIMITS = {
    "api_keys": "a:secret-a,b:secret-b,c:secret-c",
    "max_body_mb": 2,
    "max_rows": 50_000,
    "max_columns": 8,
    "max_json_depth": 6,
    "max_resamples": 500_000,
    "max_cost_seconds": 2,
    "max_queued_jobs": 2,
    "max_requests_per_second": 40,
    "dataset_ttl_seconds": 2,
    "result_ttl_seconds": 1,
}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("limited"), **LIMITS) as roles:
        yield roles.start_redis().start_api().ready("/healthz")


@pytest.fixture
def http(limited):
    with limited.client("secret-a") as client:
        yield client
        for job in client.get("/v1/jobs").json()["items"]:
            client.delete(f"/v1/jobs/{job['id']}")


def test_with_no_worker_the_service_lives_but_is_not_ready_and_computes_nothing(http):
    problem(http.get("/readyz"), 503, "no_worker")
    response = http.post("/v1/jobs?wait=0.2", json=request(19))
    assert (response.status_code, response.json()["status"]) == (202, "queued")


@pytest.mark.parametrize("path", ["/v1/datasets", "/v1/jobs"])
def test_a_large_body_is_refused_also_when_chunked_or_compressed(http, path):
    large = b"1,2\n" * 600_000
    for body in (
        {"content": large},
        {"content": iter([large[:100], large[100:]])},
        {"content": gzip.compress(large), "headers": {"Content-Encoding": "gzip"}},
    ):
        assert "2 MB" in problem(http.post(path, **body), 413, "too_large")["detail"]


def test_a_small_file_may_unpack_to_the_limit_and_no_further(http):
    def post(rows):
        return http.post(
            "/v1/datasets", content=gzip.compress(b"a,b\n" + (b"x" * 98 + b",1\n") * rows)
        )

    assert post(15_000).json()["rows"] == 15_000
    assert "2,097,152" in problem(post(25_000), 413, "too_large")["detail"]


def test_a_broken_envelope_is_named(http):
    def post(**headers):
        return http.post("/v1/datasets", content=CSV, headers=headers)

    problem(post(**{"content-encoding": "gzip"}), 400, "invalid_encoding")
    problem(post(**{"content-encoding": "br"}), 415, "unsupported_encoding")
    problem(post(**{"content-type": "multipart/form-data; boundary=x"}), 400, "invalid_multipart")
    problem(http.post("/v1/datasets", files={"table": CSV}), 422, "invalid_request")


def test_tables_past_a_limit_name_it_also_when_parsed_in_another_process(http):
    rows = b"a,b\n" + b"1.2345678901,2.3456789012\n" * 50_001
    assert (
        "50,000" in problem(http.post("/v1/datasets", content=rows), 413, "too_many_rows")["detail"]
    )
    assert http.post("/v1/datasets", content=rows[:-26]).json()["rows"] == 50_000
    wide = b"a,b,c,d,e,f,g,h,i\n1,2,3,4,5,6,7,8,9\n"
    problem(http.post("/v1/datasets", content=wide), 413, "too_many_columns")
    deep = http.post("/v1/jobs", json=request(metadata={"a": [[[[[[1]]]]]]}))
    assert deep.status_code in (413, 422)
    assert "6" in deep.json()["detail"]


def test_costly_jobs_are_refused_with_the_estimate(http):
    problem(http.post("/v1/jobs", json=request(500_001)), 422, "too_many_resamples")
    refused = problem(http.post("/v1/jobs", json=request(500_000)), 422, "too_costly")
    assert "would take about" in refused["detail"]


def test_a_full_queue_is_a_429_for_that_key_alone(limited, http):
    first, _ = submit(http, request()), submit(http, request())
    refused = http.post("/v1/jobs", json=request())
    problem(refused, 429, "queue_full")
    assert refused.headers["retry-after"]
    with limited.client("secret-b") as other:
        submit(other, request())
    http.post(f"/v1/jobs/{first}/cancel")
    submit(http, request())


def test_a_key_past_its_rate_gets_a_429(limited):
    with limited.client("secret-c") as eager:
        refused = until(lambda: (r := eager.get("/v1/jobs")).is_error and [r], every=0)[0]
    problem(refused, 429, "rate_limited")
    assert refused.headers["retry-after"] == "1"


def test_a_data_set_expires_but_not_under_a_job_and_a_result_expires(limited, http):
    needed = support.upload(http)
    job_id = submit(http, request(dataset_id=needed))
    idle = support.upload(http)
    until(lambda: http.get(f"/v1/datasets/{idle}").status_code == 404, every=0.2)
    assert http.get(f"/v1/datasets/{needed}").status_code == 200
    assert http.post(f"/v1/jobs/{job_id}/cancel").json()["expires_at"]
    assert http.get(f"/v1/datasets/{needed}").status_code == 404
    until(lambda: http.get(f"/v1/jobs/{job_id}").status_code == 404, every=0.2)
    assert http.get("/v1/jobs").json()["items"] == []


def test_a_full_store_refuses_new_work_keeps_the_old_and_still_erases(limited, http):
    kept, erased = submit(http, request()), submit(http, request())
    with limited.redis() as store:
        store.config_set("maxmemory", 1)
        try:
            assert http.delete(f"/v1/jobs/{erased}").status_code == 204
            problem(http.post("/v1/jobs", json=request()), 503, "store_full")
            problem(http.post("/v1/datasets", content=CSV), 503, "store_full")
            assert support.job(http, kept)["status"] == "queued"
        finally:
            store.config_set("maxmemory", 0)
    submit(http, request())


def test_an_id_cannot_name_a_record_s_other_keys(http):
    dataset_id = support.upload(http)
    job_id = submit(http, request(dataset_id=dataset_id))
    problem(http.get(f"/v1/jobs/{job_id}:todo"), 404, "job_not_found")
    problem(http.get(f"/v1/datasets/{dataset_id}:jobs"), 404, "dataset_not_found")


def test_with_redis_down_the_answer_is_503_and_then_all_is_back(limited, http):
    job_id = submit(http, request())
    limited.kill("redis")
    for response in (
        http.get("/v1/jobs"),
        http.post("/v1/jobs", json=request()),
        http.get("/readyz"),
    ):
        problem(response, 503, "store_unavailable")
    assert http.get("/healthz").status_code == 200
    limited.start_redis()
    assert support.job(http, job_id)["status"] == "queued"

"""Real workers that are killed, stopped, frozen and starved."""

import json
import signal

import psutil
import pytest

from benchmarks.harness import Deployment, is_alive, signal_all, suspended, until
from shared_core import run_test
from tests import support
from tests.support import COLUMNS, TABLE, answer, frozen_holder, request, submit

RESAMPLES = 60_000


@pytest.fixture(scope="module")
def roles(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("recovery"), lease_seconds=2) as deployment:
        yield deployment.start_redis().start_api().start_worker().ready()


@pytest.fixture(scope="module")
def expected():
    local = run_test("covariance-bootstrap", TABLE, seed=1, n_resamples=RESAMPLES, **COLUMNS)
    return answer(local.model_dump(mode="json"))


def under_way(roles):
    job_id = submit(roles.http, request(RESAMPLES))
    until(lambda: support.job(roles.http, job_id)["progress"]["done"])
    assert support.job(roles.http, job_id)["status"] == "running"
    return job_id


def test_a_job_survives_its_process_its_pool_and_redis(roles, expected):
    job_id = under_way(roles)
    frozen_holder(roles, job_id).kill()
    roles.kill("redis")
    roles.start_redis()
    frozen_holder(roles, job_id).parent().kill()
    job = support.ended(roles.http, job_id)
    assert answer(job["result"]) == expected
    assert job["progress"] == {"done": RESAMPLES, "total": RESAMPLES}


def test_a_job_outlasts_a_redis_that_refuses_writes_and_then_a_full_one(roles, expected):
    job_id = under_way(roles)
    with roles.redis() as store:
        try:
            store.config_set("min-replicas-to-write", 1)
            support.problem(roles.http.post("/v1/jobs", json=request()), 503, "store_unavailable")
            until(lambda: store.info("errorstats")["errorstat_NOREPLICAS"]["count"] > 25)
            store.config_set("maxmemory", 1)
            store.config_set("min-replicas-to-write", 0)
            assert answer(support.ended(roles.http, job_id)["result"]) == expected
        finally:
            store.config_set("maxmemory", 0, "min-replicas-to-write", 0)


@pytest.mark.outside
def test_a_job_whose_message_was_lost_still_runs(roles):
    # With its upkeep held, nothing restarts the pool, and nobody is left to take the message first.
    with suspended(psutil.Process(roles.processes["worker"].pid)), roles.redis() as store:
        while living := [*filter(is_alive, roles.descendants("worker"))]:
            signal_all(living, signal.SIGKILL)
        until(lambda: all(client["cmd"] != "brpop" for client in store.client_list()))
        job_id = submit(roles.http, request())
        assert store.delete("curvecheck:queue:short")
    assert support.ended(roles.http, job_id)["status"] == "succeeded"


def test_a_job_that_keeps_killing_its_worker_fails_after_three_tries(roles):
    job_id = submit(roles.http, support.long_request())
    kills = 0
    # Losses count for each task, and a kill can land just after its task has ended.
    while support.job(roles.http, job_id)["status"] != "failed" and kills < 30:
        process = frozen_holder(roles, job_id)
        process.kill()
        until(lambda: all(lease["pid"] != process.pid for lease in roles.leases()), every=0.01)  # noqa: B023
        kills += 1
    error = support.job(roles.http, job_id)["error"]
    assert kills >= 3
    assert (error["code"], "three tries" in error["detail"]) == ("worker_lost", True)
    assert support.result(roles.http, request())["p_value"] > 0


def test_cancelling_frees_a_process_that_does_not_listen(roles):
    job_id = submit(roles.http, support.long_request())
    process, log = frozen_holder(roles, job_id), roles.folder / "worker.log"
    logged = log.stat().st_size
    roles.http.post(f"/v1/jobs/{job_id}/cancel")
    until(lambda: not is_alive(process) and not roles.leases())
    assert support.job(roles.http, job_id)["status"] == "cancelled"
    # Celery has noticed the loss by the time that it gives the lane another task.
    after = support.started(roles.http, submit(roles.http, support.long_request()))
    roles.http.delete(f"/v1/jobs/{after}")
    entries = [json.loads(line) for line in log.read_bytes()[logged:].splitlines()]
    assert {(entry["level"], entry.get("code")) for entry in entries} == {("INFO", None)}


@pytest.mark.outside
def test_a_silent_worker_loses_its_task_and_its_late_answer_is_ignored(roles, expected):
    job_id = under_way(roles)
    silent = [psutil.Process(roles.processes["worker"].pid), frozen_holder(roles, job_id)]
    silent += [process for process in roles.descendants("worker") if process not in silent]
    with suspended(*silent):
        roles.start_worker("second")
        job = support.ended(roles.http, job_id)
    assert answer(job["result"]) == expected
    family = roles.descendants("second")
    roles.kill("second")
    until(lambda: not any(map(is_alive, family)))
    support.result(roles.http, request())
    assert support.job(roles.http, job_id) == job


@pytest.mark.outside
def test_sigterm_hands_work_back_and_then_the_limits_end_jobs(roles):
    job_id = support.started(roles.http, submit(roles.http, support.long_request()))
    family = roles.descendants("worker")
    assert roles.kill("worker", signal.SIGTERM) == 0
    assert (support.job(roles.http, job_id)["status"], roles.leases()) == ("queued", [])
    until(lambda: not any(map(is_alive, family)))

    roles.start_worker(max_job_seconds=1)
    assert support.ended(roles.http, job_id)["error"]["code"] == "time_limit"
    roles.kill("worker", signal.SIGTERM)

    roles.start_worker(max_job_memory_mb=20)
    job = support.ended(roles.http, submit(roles.http, support.long_request()))
    assert (job["error"]["code"], "20 MB" in job["error"]["detail"]) == ("memory_limit", True)

"""Celery as its operators know it: queues, `inspect`, events, and processes that are spawned."""

import contextlib
import json
import signal
import subprocess
import sys

import pytest

from benchmarks.harness import COMMAND, Deployment, environment, is_alive, suspended, until
from services.queue import celery_app
from tests import support
from tests.support import answer, frozen_holder, metric, request, submit

# What billiard does on macOS.
SPAWN = """
from billiard import context
context._default_context._default_context = context._concrete_contexts["spawn"]
"""


@pytest.fixture(scope="module")
def roles(tmp_path_factory):
    settings = {"task_events": True, "webhook_secret": "whsec_" + "A" * 22}
    with Deployment(tmp_path_factory.mktemp("celery"), **settings) as deployment:
        yield deployment.start_redis().start_api().start_worker().ready()


@pytest.fixture
def app(roles):
    with celery_app(roles.redis_url) as app:
        yield app


@pytest.fixture(autouse=True)
def _no_job_left(roles):
    yield
    for job in roles.http.get("/v1/jobs").json()["items"]:
        roles.http.delete(f"/v1/jobs/{job['id']}")
    until(lambda: not roles.leases())


def tasks_left(roles, job_id):
    with roles.redis() as store:
        return store.llen(f"curvecheck:job:{job_id}:todo")


def test_the_queues_and_the_gauge_count_the_waiting_tasks(roles):
    http, (_, *processes) = roles.http, roles.descendants("worker")
    long = submit(http, support.long_request())
    with suspended(holder := frozen_holder(roles, long)):
        # The spare process is free, and must leave the long job's messages where they are.
        support.result(http, request())
        waiting = tasks_left(roles, long)
        assert waiting >= 15
        until(lambda: roles.messages() == waiting, 30)
        assert metric(http, "curvecheck_tasks_waiting", lane="long") == waiting
        with suspended(*set(processes) - {holder}):
            short = [submit(http, request()) for _ in range(15)]
            until(lambda: roles.messages() == waiting + 15)
            assert metric(http, "curvecheck_tasks_waiting", lane="short") == 15
            for job_id in (long, *short):
                http.delete(f"/v1/jobs/{job_id}")
            until(lambda: roles.messages() == metric(http, "curvecheck_tasks_waiting") == 0)


def test_inspect_answers_while_a_task_runs_and_after_redis_restarts(roles, app):
    job_id = support.started(roles.http, submit(roles.http, support.long_request()))
    inspect = app.control.inspect(limit=1)
    (task,) = until(lambda: next(iter((inspect.active() or {}).values()), None), 20)
    assert (task["name"], task["args"]) == ("curvecheck.run_task", ["long"])
    (queues,) = until(inspect.active_queues).values()
    assert {queue["name"].rpartition(":")[2] for queue in queues} == {"short", "long"}
    roles.http.delete(f"/v1/jobs/{job_id}")
    roles.kill("redis")
    roles.start_redis()
    assert support.result(roles.http, request())["p_value"] > 0
    command = [sys.executable, "-P", "-m", "celery", "-A", "worker", "inspect", "ping", "--json"]
    env = environment(roles.source, redis_url=roles.redis_url)
    said = until(lambda: subprocess.run(command, env=env, capture_output=True).stdout)
    assert list(json.loads(said).values()) == [{"ok": "pong"}]


def test_events_show_one_message_for_each_task(roles, app):
    events = []

    def listen_until(condition):
        def heard():
            with contextlib.suppress(TimeoutError):
                connection.drain_events(timeout=0.2)
            return condition()

        until(heard, 30, every=0)

    with app.connection_for_read() as broker:
        receiver = app.events.Receiver(broker, handlers={"*": events.append})
        with receiver.consumer_context() as (connection, _, _):
            listen_until(lambda: any(event["type"] == "worker-heartbeat" for event in events))
            job_id = submit(roles.http, support.split_request())
            support.ended(roles.http, job_id)
            with roles.redis() as store:
                tasks = int(store.hget(f"curvecheck:job:{job_id}", "parts")) + 1

            def its_own():
                return [e["uuid"] for e in events if e.get("result") == repr(job_id)]

            listen_until(lambda: len(its_own()) >= tasks)
    assert len(set(its_own())) == tasks > 2
    for uuid in its_own():
        kinds = [event["type"] for event in events if event.get("uuid") == uuid]
        assert kinds == ["task-received", "task-started", "task-succeeded"]


def test_a_worker_advises_on_a_short_secret_that_it_still_uses(roles):
    assert "24 to 64" in roles.logs()


@pytest.mark.outside
def test_spawned_processes_run_jobs_and_a_large_one_is_replaced_only_between_jobs(roles):
    expected = support.result(roles.http, support.split_request())
    size = max(process.memory_info().rss for process in roles.descendants("worker")) // 2**20
    roles.kill("worker", signal.SIGTERM)
    (roles.folder / "sitecustomize.py").write_text(SPAWN)
    env = environment(roles.source, redis_url=roles.redis_url, max_job_memory_mb=size * 3 // 2)
    env["PYTHONPATH"] += f":{roles.folder}"
    roles.start("spawning", [*COMMAND, "worker", "--workers", 1], env).ready()

    spawned = [p for p in roles.descendants("spawning") if "--billiard-fork" in p.cmdline()]
    holders = set()
    job_id = submit(roles.http, support.split_request())

    def is_done():
        holders.update(lease["pid"] for lease in roles.leases())
        return support.job(roles.http, job_id)["result"]

    assert answer(until(is_done, 60)) == answer(expected)
    assert set() < holders <= {process.pid for process in spawned}
    until(lambda: not all(map(is_alive, spawned)))
    assert all(map(json.loads, (roles.folder / "spawning.log").read_text().splitlines()))

"""A worker that lives but takes no work says so, and is mended."""

import json
import subprocess
import sys

import psutil
import pytest

from benchmarks.harness import Deployment, environment, is_alive, suspended, until
from services.queue import celery_app
from tests import support
from tests.support import frozen_holder, problem, request, submit

pytestmark = pytest.mark.outside
PATIENCE = 45


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("stalls"), stall_seconds=3) as roles:
        yield roles.start_redis().start_api().start_worker()


@pytest.fixture
def roles(deployment):
    return deployment.ready()


def succeeds(roles, job_id):
    return until(lambda: support.job(roles.http, job_id)["status"] == "succeeded", PATIENCE)


def passes_the_container_s_check(roles):
    command = [sys.executable, "-P", "-m", "worker.health"]
    env = environment(roles.source, redis_url=roles.redis_url)
    return subprocess.run(command, env=env, capture_output=True).returncode == 0


def test_a_suspended_consumer_fails_both_checks_and_is_replaced(roles):
    assert passes_the_container_s_check(roles)
    pool = roles.descendants("worker")[0]
    with suspended(pool):
        job_id = submit(roles.http, request())
        refusal = until(lambda: (r := roles.http.get("/readyz")).is_error and [r], PATIENCE)[0]
        problem(refusal, 503, "no_worker")
        # Held still, the worker cannot become healthy again while the check starts up.
        with suspended(psutil.Process(roles.processes["worker"].pid)):
            assert not passes_the_container_s_check(roles)
        succeeds(roles, job_id)
        assert not is_alive(pool)
    assert "no sign of life" in roles.logs()


def test_a_consumer_that_lives_but_leaves_a_lane_waiting_is_replaced(roles):
    pool = roles.descendants("worker")[0]
    with celery_app(roles.redis_url) as app:
        queue = "curvecheck:queue:short"
        until(lambda: app.control.cancel_consumer(queue, reply=True, limit=1), PATIENCE)
    # The request for a message that was open then may still get one.
    until(lambda: submit(roles.http, request()) and roles.messages(), PATIENCE, every=0.2)
    job_id = submit(roles.http, request())
    until(lambda: roles.http.get("/readyz").is_error, PATIENCE)
    succeeds(roles, job_id)
    assert not is_alive(pool)
    assert "leaves tasks waiting" in roles.logs()


def test_suspended_processes_are_replaced_with_or_without_a_task(roles):
    job_id = submit(roles.http, support.split_request())
    holder = frozen_holder(roles, job_id)
    processes = holder.parent().children()
    with suspended(*processes):
        until(lambda: not any(map(is_alive, processes)), PATIENCE)
    succeeds(roles, job_id)
    assert all(map(json.loads, (roles.folder / "worker.log").read_text().splitlines()))


def test_a_lease_that_no_process_works_on_is_taken_back(roles):
    """A failover brings one back, if the replica had missed the step that ended it."""
    job_id = support.ended(roles.http, submit(roles.http, request()))["id"]
    until(lambda: not roles.leases() and not roles.messages())
    pool, idle, _ = roles.descendants("worker")
    lease = {"job": job_id, "task": "final", "lane": "short", "worker": pool.cmdline()[-2]}
    with roles.redis() as store, store.pipeline() as undo:
        now = 1000 * store.time()[0]
        lease |= {"pid": idle.pid, "since": now, "ends": now + 15_000}
        undo.hset(f"curvecheck:job:{job_id}", "status", "running")
        undo.hset("curvecheck:leases", "left over", json.dumps(lease)).execute()
    succeeds(roles, job_id)

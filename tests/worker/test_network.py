"""Calls to the store that come late, come twice or lose their reply, and failovers."""

import random
import re

import pytest

from benchmarks.failover import ReplicatedRedis
from benchmarks.harness import Deployment, suspended, until
from benchmarks.receiver import Receiver
from tests import support
from tests.support import answer, frozen_holder, problem, request, submit

pytestmark = pytest.mark.outside
TIMEOUT = 2
SETTINGS = {
    "api_keys": "a:secret-a,b:secret-b",
    "webhook_allow": "127.0.0.1",
    "store_timeout_seconds": TIMEOUT,
}


@pytest.fixture(scope="module")
def network(tmp_path_factory, program):
    with (
        Deployment(tmp_path_factory.mktemp("network"), **SETTINGS) as roles,
        ReplicatedRedis(roles, program("redis-server")) as store,
    ):
        # The URL's timeout wins over every other, also in releases that have no setting for it.
        roles.start_api().start_worker(redis_url=f"{store.relay.url}?socket_timeout=1").ready()
        support.result(roles.client("secret-a"), request())
        yield roles, store


@pytest.fixture
def roles(network):
    return network[0]


@pytest.fixture
def relay(network):
    return network[1].relay


@pytest.fixture
def http(roles):
    with roles.client("secret-a") as client:
        yield client


def sprung(trap):
    until(trap.sprung.is_set)
    return trap


def test_a_late_result_does_not_reach_the_next_job_of_its_process(roles, relay, http):
    late = relay.trap("delay", "succeed")
    blocker = submit(http, support.long_request())
    busy = frozen_holder(roles, blocker)
    # With one of the two processes out of the way, the other runs both jobs.
    with roles.client("secret-b") as other:
        try:
            mine = support.result(http, request(seed=1))
            working = relay.trap("delay", "succeed"), relay.trap("delay", "succeed")
            theirs = submit(other, request(seed=2))
            sprung(working[0])
            sprung(late).release()
            for trap in working:
                relay.disarm(trap)
            found = support.ended(other, theirs)["result"]
        finally:
            busy.resume()
            http.delete(f"/v1/jobs/{blocker}")
        assert (mine["provenance"]["seed"], found["provenance"]["seed"]) == (1, 2)
        assert answer(found) == answer(support.result(other, request(seed=2)))


def test_a_claim_that_comes_again_later_takes_no_task(roles, relay, http):
    until(lambda: not roles.leases())
    pool, *processes = roles.descendants("worker")
    copies = [relay.trap("double", "claim", str(process.pid)) for process in processes]
    support.result(http, request())
    with suspended(pool, *processes):
        job_id = submit(http, request())
        for copy in copies:
            if copy.sprung.is_set():
                copy.release()
            relay.disarm(copy)
        assert any(copy.answered.is_set() for copy in copies)
        assert (support.job(http, job_id)["status"], roles.leases()) == ("queued", [])
    assert support.ended(http, job_id)["status"] == "succeeded"


def test_a_worker_whose_replies_are_lost_runs_each_task_once_and_says_so(roles, relay, http):
    expected = support.result(http, request(seed=3))
    traps = [relay.trap("drop reply", step, hang_up=True) for step in ("succeed", "table")]
    traps += [relay.trap("drop reply", "claim", "short", hang_up=True)]
    retries = support.metric(http, "curvecheck_retries_total")
    job = support.ended(http, submit(http, request(seed=3)))
    assert answer(job["result"]) == answer(expected)
    until(lambda: re.search(f"job succeeded.*{job['id']}", roles.logs()), 30)
    assert all(trap.sprung.is_set() for trap in traps)
    assert support.metric(http, "curvecheck_retries_total") == retries


def test_a_task_outlasts_two_calls_that_vanish(relay, http):
    traps = [relay.trap("drop", "table") for _ in range(2)]
    retries = support.metric(http, "curvecheck_retries_total")
    assert support.result(http, request())["p_value"] > 0
    assert all(trap.sprung.is_set() for trap in traps)
    assert support.metric(http, "curvecheck_retries_total") == retries


def test_a_table_too_large_for_a_quick_call_is_stored_and_read_again(roles, http):
    rng = random.Random(0)
    table = support.TABLE.assign(note=[rng.randbytes(4000).hex() for _ in support.TABLE.index])
    dataset_id = support.upload(http, table.to_csv(index=False).encode())
    with roles.redis() as store:
        assert store.hstrlen(f"curvecheck:dataset:{dataset_id}", "table") > 2**20
    job = support.ended(http, submit(http, request(dataset_id=dataset_id)))
    assert job["result"]["p_value"] == support.result(http, request())["p_value"]
    assert http.get(f"/v1/jobs/{job['id']}/figures").is_success


@pytest.mark.parametrize("kind", ["job", "dataset"])
def test_a_delete_whose_reply_is_lost_answers_204(relay, http, kind):
    path = f"/v1/{kind}s/{submit(http, request()) if kind == 'job' else support.upload(http)}"
    trap = relay.trap("drop reply", f"delete_{kind}", hang_up=True)
    assert http.delete(path).status_code == 204
    assert trap.answered.is_set()
    problem(http.delete(path), 404, f"{kind}_not_found")


@pytest.mark.parametrize(("kind", "step"), [("job", "submit"), ("dataset", "put_dataset")])
def test_a_late_copy_does_not_bring_back_what_was_erased(relay, http, kind, step):
    copy = relay.trap("double", step)
    path = f"/v1/{kind}s/{submit(http, request()) if kind == 'job' else support.upload(http)}"
    assert http.delete(path).status_code == 204
    copy.release()
    problem(http.get(path), 404, f"{kind}_not_found")


def test_a_submission_that_got_a_503_does_not_become_a_job_long_afterwards(roles, relay, http):
    before = http.get("/v1/jobs?limit=1").json()["items"][0]["id"]
    traps = [relay.trap("delay", "submit", hang_up=True) for _ in range(2)]
    problem(http.post("/v1/jobs", json=request()), 503, "store_unavailable")
    with roles.redis() as store:
        refused = store.time()[0]
        until(lambda: store.time()[0] > refused + 3 * TIMEOUT)
    for trap in traps:
        trap.release()
    assert http.get("/v1/jobs?limit=1").json()["items"][0]["id"] == before


def test_a_doubled_record_and_a_doubled_redelivery_count_once(relay, http):
    def delivered():
        return until(
            lambda: (w := support.job(http, job_id)["webhook"])["status"] == "delivered" and w
        )

    copies = [relay.trap("double", step) for step in ("record", "redeliver")]
    with Receiver() as receiver:
        job_id = submit(http, request(webhook=receiver.webhook))
        delivered()
        http.post(f"/v1/jobs/{job_id}/webhook/redeliver")
        before = delivered()
        for copy in copies:
            copy.release()
        assert support.job(http, job_id)["webhook"] == before


def test_a_subscription_that_has_fallen_silent_is_replaced(roles, relay, http):
    silent = relay.trap("drop", "SUBSCRIBE")
    with roles.redis() as store:
        store.client_kill_filter(_type="pubsub")
        sprung(silent)

        def is_heard():
            http.post("/v1/jobs?wait=60", json=request())
            return store.pubsub_numsub("curvecheck:ended")[0][1]

        until(is_heard, 30)


def test_after_a_failover_every_role_finds_the_new_primary(network, http):
    roles, store = network
    body = support.split_request(dataset_id=support.upload(http))
    running = support.started(http, submit(http, body))
    store.fail_over()
    with Receiver() as receiver:
        dataset_id = support.upload(http)
        job_id = submit(http, request(dataset_id=dataset_id, webhook=receiver.webhook))
        assert until(lambda: receiver.received)[0].event["data"]["id"] == job_id
    assert support.ended(http, running)["status"] == "succeeded"
    roles.ready()
    assert "pool stalled" not in roles.logs()

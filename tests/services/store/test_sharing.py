"""Keys take turns in the queues, and each has a share of the memory."""

import asyncio
import contextlib
import os

import pytest

from services.problems import ProblemError
from services.settings import Settings
from worker import courier


def run_tasks(store, lane, count):
    owners = ""
    for _ in range(count):
        owner, task = store.claim(lane)
        store.finish(task)
        owners += owner
    return owners


@pytest.mark.parametrize("lane", ["short", "long"])
def test_a_key_that_arrives_behind_a_flood_is_next_and_then_they_alternate(store, lane):
    for _ in range(10):
        store.submit("a", lane)
    assert run_tasks(store, lane, 2) == "aa"
    for _ in range(3):
        store.submit("b", lane, cost=3600)
    assert run_tasks(store, lane, 8) == "bababaaa"


def test_keys_that_send_one_job_at_a_time_do_not_starve_one_that_waits(store):
    for owner in "aaaabc":
        store.submit(owner)
    served = ""
    for _ in range(9):
        served += run_tasks(store, "short", 1)
        if served[-1] != "a":
            store.submit(served[-1])
    assert served[:3] * 3 == served
    assert sorted(served[:3]) == ["a", "b", "c"]


def test_a_key_with_slow_tasks_does_not_come_to_hold_every_process(store):
    store.submit("a", "long", parts=9)
    assert store.claim("long")[0] == "a"
    store.submit("b", "long", parts=9)
    assert run_tasks(store, "long", 4) == "bbbb"


def test_jobs_in_the_shared_queue_of_release_0_1_keep_their_order_and_take_turns(store):
    jobs = [store.submit(owner) for owner in "aaaab"]
    store.redis.delete(*store.redis.keys("curvecheck:lane:*"), "curvecheck:owners:short")
    store.redis.zadd("curvecheck:lane:short", {job: place for place, job in enumerate(jobs)})
    assert store.run(store.api.status()).waiting_tasks == {"short": 5, "long": 0}
    # That release's API ends a job without knowing of the owner's queue.
    store.redis.delete(f"curvecheck:job:{jobs[1]}:todo")
    started = [store.claim()[1][1] for _ in range(4)]
    assert [job for job in started if job != jobs[4]] == [jobs[0], *jobs[2:4]]
    assert jobs[4] in started[:2]


@pytest.mark.parametrize("flood", ["uploads", "inline data", "results"])
def test_a_key_fills_its_share_and_no_more_and_deleting_frees_it(store, flood):
    store.configure(api_keys="a:1,b:2")
    add = {
        "uploads": lambda: store.upload("a", os.urandom(300_000)),
        "inline data": lambda: store.submit("a", inline=os.urandom(300_000)),
        "results": lambda: store.submit("a"),
    }[flood]
    ids, before = [], store.redis.info("memory")["used_memory"]
    with pytest.raises(ProblemError) as refused:  # noqa: PT012
        while True:
            ids.append(add())
    assert (refused.value.problem.status, refused.value.problem.code) == (429, "store_share_full")
    if flood == "results":
        for _ in ids:
            store.finish(store.claim()[1], os.urandom(100_000))
    used = store.redis.info("memory")["used_memory"] - before
    assert 0.25 < used / (20 * 2**20) < 0.55
    store.submit("b", dataset=store.upload("b", os.urandom(300_000)))
    for name in ids:
        store.run((store.api.delete_dataset if "ds_" in name else store.api.delete_job)("a", name))
    assert store.held("a") == 0
    add()


def test_a_key_s_slow_webhooks_leave_room_for_another_s(store, monkeypatch):
    async def never_answered(self, job, held_until):
        attempts.append(job.text("owner"))
        if job.text("owner") == "b":
            stopping.set()
        await stopping.wait()

    for owner in "a" * 60 + "b":
        store.run(store.api.cancel_job(owner, store.submit(owner, webhook="{}")))
    attempts, stopping = [], asyncio.Event()
    for name, value in {"MAX_AT_ONCE": 50, "BUSY_FROM": 25, "TICK_SECONDS": 0.01}.items():
        monkeypatch.setattr(courier, name, value)
    monkeypatch.setattr(courier.Courier, "_deliver", never_answered)
    store.run(asyncio.wait_for(courier.Courier(store.settings).run(stopping), 10))
    assert "".join(attempts) == "a" * 25 + "b"


def test_the_default_share_is_equal_but_at_least_a_quarter():
    def share(keys, **more):
        return Settings(api_keys=keys, **more).key_store_share

    assert [share({}), share("a:1,a:2"), share("a:1,b:2")] == [1, 1, 0.5]
    assert share(",".join(f"{name}:{name}" for name in "abcdefgh")) == 0.25
    assert share("a:1", max_key_store_share=0.1) == 0.1


def test_without_maxmemory_the_share_is_of_the_stated_memory(store):
    store.redis.config_set("maxmemory", 0)
    store.configure(api_keys="a:1,b:2", store_memory_mb=1)
    with contextlib.suppress(ProblemError):
        for _ in range(9):
            store.upload("a", bytes(100_000))
    assert 400_000 < store.held("a") < 500_000


def test_a_page_of_large_jobs_ends_early_and_the_pages_hold_them_all(store):
    jobs = [store.submit("a", request=b"x" * 900_000) for _ in range(5)]
    pages, cursor = [], None
    while cursor or not pages:
        page, cursor = store.run(store.api.list_jobs("a", cursor, 1000, None, None))
        pages.append([job.id for job in page])
    assert pages == [jobs[:1:-1], jobs[1::-1]]

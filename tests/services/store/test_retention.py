"""What is deleted or has expired leaves the lists, the key's share and the disk."""

import asyncio
import contextlib
import logging

import psutil
import pytest

from services.store import retention
from services.store.retention import Retention

NAME = b"Zygmunt Quixote"


@pytest.fixture(autouse=True)
def _quick_and_logged(monkeypatch, caplog):
    monkeypatch.setattr(retention, "TICK_SECONDS", 0.02)
    caplog.set_level(logging.DEBUG, "curvecheck")


@contextlib.contextmanager
def retaining(store, url=None):
    """Run retention, which gets its turns whenever the test awaits anything."""
    stack = contextlib.AsyncExitStack()
    store.run(stack.enter_async_context(Retention(url or store.url, store.settings).running()))
    try:
        yield
    finally:
        store.run(stack.aclose())


def until(store, condition):
    async def poll():
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.02)

    store.run(poll())


def rewrites(caplog):
    return caplog.messages.count("append-only file rewritten")


def test_many_deletions_share_a_rewrite_and_a_clean_stop_purges_the_rest(store, caplog):
    kept = store.upload("a", b"still wanted")
    with retaining(store):
        store.run(store.api.delete_dataset("a", store.upload("a", NAME)))
        until(store, lambda: rewrites(caplog) == 1)
        assert not store.on_disk(NAME)
        for _ in range(20):
            store.run(store.api.delete_job("a", store.submit("a", inline=NAME)))
            store.run(asyncio.sleep(0.005))
        assert store.on_disk(NAME)
    assert (rewrites(caplog), store.on_disk(NAME), store.on_disk(b"still wanted")) == (
        2,
        False,
        True,
    )
    assert store.run(store.api.describe_dataset("a", kept))


def test_expiry_is_logged_and_purged_and_inline_data_lives_no_longer_than_an_upload(store, caplog):
    store.configure(dataset_ttl_seconds=0.2, compact_seconds=0.1)
    upload, job = store.upload("a", NAME), store.submit("a", inline=NAME, webhook="{}")
    inline = store.redis.hget(f"curvecheck:job:{job}", "dataset").decode()
    with retaining(store):
        until(store, lambda: "expired" in caplog.messages)
        assert store.redis.exists(f"curvecheck:dataset:{inline}"), "a queued job needs it"
        store.finish(store.claim()[1])
        until(store, lambda: caplog.messages.count("expired") == 2 and not store.on_disk(NAME))
    expired = [record.fields for record in caplog.records if record.msg == "expired"]
    assert expired == [{"key": "a", "dataset_id": name} for name in (upload, inline)]
    assert store.run(store.api.get_job("a", job)).status == "succeeded"
    assert store.redis.hkeys("curvecheck:sizes:a") == [job.encode()]


def test_a_failed_rewrite_is_tried_again(store, caplog):
    store.configure(compact_seconds=0.1)
    # The child that rewrites the file waits this long for each key, and is killed meanwhile.
    store.redis.config_set("rdb-key-save-delay", 1_000_000)
    store.run(store.api.delete_dataset("a", store.upload("a", NAME)))
    purging = Retention(store.url, store.settings).finish(30)

    async def kill_the_rewrite():
        while not store.redis.info("persistence")["aof_rewrite_in_progress"]:
            await asyncio.sleep(0.01)
        psutil.Process(store.redis.info("server")["process_id"]).children()[0].kill()

    async def both():
        return await asyncio.gather(purging, kill_the_rewrite())

    assert (store.run(both())[0], store.on_disk(NAME)) == (False, True)
    store.redis.config_set("rdb-key-save-delay", 0)
    assert store.run(Retention(store.url, store.settings).finish(30))
    assert not store.on_disk(NAME)


def test_a_redis_that_keeps_erased_data_is_named_at_the_start(store, caplog):
    rights = ["on", ">secret", "~*", "+@all", "-bgrewriteaof"]
    store.redis.execute_command("ACL", "SETUSER", "limited", *rights)
    store.redis.config_set("save", "3600 1")
    with retaining(store, store.url.replace("//", "//limited:secret@")):
        until(store, lambda: "refuses BGREWRITEAOF" in caplog.text)
    assert "stays in the snapshots" in caplog.text


def test_records_of_release_0_1_are_listed_and_charged_once(store):
    uploads = [store.upload("a", bytes(1000)) for _ in range(3)]
    store.submit("a", inline=bytes(1000))
    held = store.held("a")
    store.redis.delete(*(f"curvecheck:{key}" for key in ("usage", "sizes:a", "datasets:a")))
    for _ in range(2):
        with retaining(store):
            until(store, lambda: store.held("a") == held)
            store.run(asyncio.sleep(0.05))
    listed, _ = store.run(store.api.list_datasets("a", None, 50))
    assert (sorted(each["id"] for each in listed), store.held("a")) == (sorted(uploads), held)

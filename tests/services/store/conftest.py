"""The store's own classes on a real server, with no API or worker process."""

import asyncio
import itertools

import pytest

from services.embedded import EmbeddedStore
from services.settings import Settings
from services.store.connection import as_dict, connect, script
from services.store.records import JobRecord, StoredTable
from services.store.requests import Store


class BareStore:
    def __init__(self, embedded, run):
        self.folder, self.url, self.run = embedded.folder, embedded.url, run
        self.redis, self._numbers, self._stores = connect(embedded.url), itertools.count(1), []
        self._tasks = script(self.redis, "tasks")
        self.redis.hset("curvecheck:claims:worker", "short", 0)
        self.configure()

    def configure(self, **settings):
        self.settings = Settings(redis_url=self.url, **settings)
        self.api = Store(self.settings)
        self._stores.append(self.api)

    def close(self):
        for each in self._stores:
            self.run(each.close())
        self.redis.close()

    def upload(self, owner, content=b"table"):
        return self.run(self.api.put_dataset(owner, StoredTable({"rows": 1}, content)))["id"]

    def submit(self, owner, lane="short", parts=0, inline=None, **fields):
        fields = {"kind": "test", "test": "t", "request": "{}", "cost": 1, "total": 1} | fields
        fields |= {"owner": owner, "lane": lane, "parts": parts}
        return self.run(self.api.submit(fields, inline and StoredTable({"rows": 1}, inline))).id

    def claim(self, lane="short"):
        """Start a task in a new process. Return its job's owner, and the task's name."""
        number = next(self._numbers)
        token = f"token{number}"
        task, fields = self._tasks("claim", token, number, lane, "worker", number, 99, 60_000)
        job = JobRecord(as_dict(fields))
        return job.text("owner"), (token, job.id, task)

    def finish(self, task, output=b"{}"):
        if task[2] == b"final":
            assert self._tasks("succeed", *task, "{}", output, 1, 1)
        else:
            assert self._tasks("save_part", *task, 1, output)

    def held(self, owner):
        return int(self.redis.hget("curvecheck:usage", owner) or 0)

    def on_disk(self, text):
        """Return whether any file holds the text. One that vanishes meanwhile may have."""
        try:
            return any(p.is_file() and text in p.read_bytes() for p in self.folder.rglob("*"))
        except FileNotFoundError:
            return True


@pytest.fixture
def store(tmp_path):
    embedded = EmbeddedStore(tmp_path, 20)
    with embedded.start() as server, asyncio.Runner() as runner:
        bare = BareStore(embedded, runner.run)
        bare.redis.config_set("rdbcompression", "no")
        yield bare
        bare.close()
        server.terminate()

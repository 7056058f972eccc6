"""Snapshots of a store that holds every type of record, one for each format version.

`python -m tests.services.store.snapshots` writes the one for today's format. A snapshot is never
written again: it stands for what users have stored. Its data is simulated.
"""

import gzip
import json
import tempfile
from pathlib import Path

from benchmarks.harness import Deployment, until
from benchmarks.receiver import Receiver
from services.store.records import FORMAT
from tests import support
from tests.support import request, submit

FOLDER = Path(__file__).parent
CENTURY = 36_500 * 86_400
REPEATED = {"Idempotency-Key": "kept"}


def load(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def restore(store, records):
    for key, (kind, value) in records.items():
        if kind == "hash":
            store.hset(key, mapping={name: text.encode("latin-1") for name, text in value.items()})
        elif kind == "zset":
            store.zadd(key, dict(value))
        else:
            {"string": store.set, "list": store.rpush, "set": store.sadd}[kind](key, *value)


def dump(store):
    """Return every record, with bytes written as Latin-1 text."""
    readers = {
        "hash": store.hgetall,
        "zset": lambda key: store.zrange(key, 0, -1, withscores=True),
        "string": lambda key: [store.get(key)],
        "list": lambda key: store.lrange(key, 0, -1),
        "set": lambda key: sorted(store.smembers(key)),
    }
    keys = sorted(store.scan_iter("curvecheck:*"))
    return {key: (store.type(key), readers[store.type(key)](key)) for key in keys}


def fill(roles):
    http = roles.http
    dataset_id, erased = support.upload(http), support.upload(http)
    for entry in http.get("/v1/tests").json()["items"]:
        support.result(http, entry["example"] | {"dataset_id": dataset_id})
    study = {"kind": "scenario", "test": "mean-l2", "subjects": [20], "replicates": 10}
    support.ended(http, submit(http, study, "/v1/studies"))
    with Receiver(lambda count: (500 if count else 200, {})) as receiver:
        for _ in range(2):
            job_id = submit(http, request(webhook=receiver.webhook, metadata={"ward": "é"}))
            until(lambda: support.job(http, job_id)["webhook"]["attempts"])  # noqa: B023
        submit(http, support.long_request(dataset_id=erased))
        http.delete(f"/v1/datasets/{erased}")
        http.post(f"/v1/jobs/{submit(http, support.long_request())}/cancel")
        running = submit(http, request(40_000, dataset_id=dataset_id))
        until(lambda: support.job(http, running)["progress"]["done"], every=0.01)
        roles.kill("worker", with_children=True)
    queued = request(dataset_id=dataset_id)
    submit(http, queued, headers=REPEATED)
    return dataset_id, queued


def main():
    lives = {"dataset_ttl_seconds": CENTURY, "result_ttl_seconds": CENTURY}
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder), webhook_allow="127.0.0.1", **lives) as roles,
    ):
        http = roles.start_redis().start_api().start_worker().ready().http
        dataset_id, queued = fill(roles)
        roles.redis_url += "?decode_responses=True&encoding=latin-1"
        with roles.redis() as store:
            records = dump(store)
        snapshot = {
            "records": records,
            "dataset": http.get(f"/v1/datasets/{dataset_id}").json(),
            "jobs": [support.job(http, job["id"]) for job in http.get("/v1/jobs").json()["items"]],
            "repeated": queued,
        }
    with gzip.open(FOLDER / f"format-{FORMAT}.json.gz", "xt") as file:
        json.dump(snapshot, file)


if __name__ == "__main__":
    main()

"""What one key's flood does to another key, and how soon a deleted table leaves the disk."""

import contextlib
import lzma
import os
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from benchmarks.harness import Deployment, until
from benchmarks.pages import table
from benchmarks.timing import held
from shared_core.simulation.example import example_table

WORKERS, STORE_MB, BACKLOG, UPLOADERS, ROUNDS = 2, 200, 300, 6, 30
COLUMNS = {"subject": "patient", "time": "week", "response": "score"}
CSV = example_table().to_csv(index=False).encode()
NAME = b"Zygmunt Quixote"
SCENARIO = {"kind": "scenario", "replicates": 10}
Json = dict[str, Any]


def _costly_requests(dataset_id: str) -> dict[str, tuple[str, Json]]:
    """Return small requests that ask for much, as a path and the keywords of its POST."""
    own = {"dataset_id": dataset_id, "columns": COLUMNS | {"group": "arm"}}
    bodies = {
        "A scenario of 10,000 visits": SCENARIO
        | {"test": "covariate-quasi-f", "subjects": 100, "visits": 10_000},
        "A scenario of 100,000 subjects": SCENARIO
        | {"test": "covariate-score", "subjects": 100_000, "visits": 10},
        "A scenario of 200 sizes": SCENARIO
        | {"test": "mean-plrt", "subjects": [*range(30, 50)], "visits": [*range(6, 16)]},
        "A mixed model's power at 50,000 subjects": own
        | {"kind": "power", "test": "mixed-model", "subjects": 50_000, "replicates": 10},
    }
    absent = own | {"test": "mean-plrt", "responses": [f"x{k}" for k in range(5000)]}
    bomb = lzma.compress(b"a,b\n" + b"1,2\n" * 30_000_000, preset=1)
    return {label: ("/v1/studies", {"json": body}) for label, body in bodies.items()} | {
        "A screen of 5,000 absent columns": ("/v1/screens", {"json": absent}),
        f"{len(bomb) // 1000} kB of xz that unpack to 120 MB": ("/v1/datasets", {"content": bomb}),
    }


def _small_requests(served: Deployment, http: httpx.Client) -> list[list[object]]:
    """Return each request's status, and the processor time that it took of the API's process."""
    api = next(each for each in served.descendants("serve") if "api.server" in each.cmdline())
    rows: list[list[object]] = []
    for label, (path, keywords) in _costly_requests(_upload(http)).items():
        before = sum(api.cpu_times()[:2])
        response = http.post(path, **keywords)
        seconds = sum(api.cpu_times()[:2]) - before
        if response.is_success:
            http.delete(response.headers["location"])
        rows.append([label, response.status_code, held(label, seconds, 2, at_most=0.2)])
    return rows


def _upload(http: httpx.Client, content: bytes = CSV) -> str:
    return http.post("/v1/datasets", content=content).raise_for_status().json()["id"]


@contextlib.contextmanager
def _flood(served: Deployment, statuses: Counter[int]) -> Iterator[None]:
    """Fill both lanes as the key `a`, and then send large uploads and jobs without pause."""
    http, stopping = served.client("a"), threading.Event()
    job = {"dataset_id": _upload(http), "columns": COLUMNS}
    checkup = job | {"test": "checkup"}
    long = job | {"test": "covariance-bootstrap", "options": {"n_resamples": 1_000_000}}
    for body in [long] * 10 + [checkup] * BACKLOG:
        statuses[http.post("/v1/jobs", json=body).status_code] += 1
    notes = [os.urandom(4000).hex() for _ in range(len(example_table()))]
    large = example_table().assign(note=notes).to_csv(index=False).encode()

    def repeat(send: Callable[[], httpx.Response]) -> None:
        while not stopping.wait(0.01):
            statuses[send().status_code] += 1

    senders = [lambda: http.post("/v1/datasets", content=large)] * UPLOADERS
    senders.append(lambda: http.post("/v1/jobs", json=checkup))
    with ThreadPoolExecutor(len(senders)) as threads:
        running = [threads.submit(repeat, send) for send in senders]
        try:
            until(lambda: statuses[429], 300)
            yield
        finally:
            stopping.set()
        for each in running:
            each.result()


def _round(http: httpx.Client, statuses: Counter[int]) -> tuple[Json, float]:
    """Upload a table, await a short job and delete the table. Return the job and the seconds."""
    started = time.perf_counter()
    made = http.post("/v1/datasets", content=CSV)
    body = {"test": "mean-l2", "dataset_id": made.json().get("id"), "columns": COLUMNS}
    ended = http.post("/v1/jobs?wait=60", json=body)
    seconds = time.perf_counter() - started
    erased = http.delete(f"/v1/datasets/{body['dataset_id']}")
    statuses.update(each.status_code for each in (made, ended, erased))
    return ended.json(), seconds


def _tasks_waited_for(job: Json, flood: list[Json]) -> int:
    """Count the flood's short jobs that ended while this one was queued."""
    ends = (each["finished_at"] for each in flood if each["test"] == "checkup")
    return sum(job["created_at"] < end <= job["started_at"] for end in ends if end)


def _jobs(http: httpx.Client) -> list[Json]:
    jobs, query = [], {"limit": 1000}
    while query.get("cursor", True):
        page = http.get("/v1/jobs", params=query).json()
        jobs += page["items"]
        query["cursor"] = page["next_cursor"]
    return jobs


def _seconds_on_disk(served: Deployment, http: httpx.Client) -> float:
    """Delete a table just after a rewrite has begun, which is the worst moment."""

    def is_on_disk() -> bool:
        with contextlib.suppress(FileNotFoundError):
            files = (served.folder / "data").rglob("*")
            return any(path.is_file() and NAME in path.read_bytes() for path in files)
        return True

    before = _rewrites(served)
    http.delete(f"/v1/datasets/{_upload(http)}")
    until(lambda: _rewrites(served) > before)
    dataset_id = _upload(http, b"name,age\n" + NAME + b",50\n")
    assert is_on_disk()
    http.delete(f"/v1/datasets/{dataset_id}")
    deleted = time.perf_counter()
    until(lambda: not is_on_disk(), 300, every=0.5)
    return time.perf_counter() - deleted


def _rewrites(served: Deployment) -> int:
    with served.redis() as store:
        return store.info("persistence")["aof_rewrites"]


def section() -> str:
    flooder: Counter[int] = Counter()
    other: Counter[int] = Counter()
    settings = {"api_keys": "a:a,b:b", "store_memory_mb": STORE_MB}
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), **settings) as served:
        a, b = served.start_serve(WORKERS).ready().client("a"), served.client("b")
        with served.redis() as store:
            # So that the files can be searched, and only the service's own rewrites count.
            store.config_set("rdbcompression", "no", "auto-aof-rewrite-percentage", 0)
        small = _small_requests(served, a)
        alone = [_round(b, Counter())[1] for _ in range(10)]
        with _flood(served, flooder):
            rewrites = _rewrites(served)
            jobs, seconds = zip(*(_round(b, other) for _ in range(ROUNDS)), strict=True)
            rewrites, flood = _rewrites(served) - rewrites, _jobs(a)
            on_disk = _seconds_on_disk(served, b)
            with served.redis() as store:
                used = store.info("memory")["used_memory"] / 2**20
    queued = sum(job["status"] == "queued" and job["test"] == "checkup" for job in flood)
    assert queued, "the flood ran out before the end"
    waited = max(_tasks_waited_for(job, flood) for job in jobs)
    refused = sum(count for status, count in other.items() if status >= 400)
    rows = [
        ("The flood's requests: accepted, 429, 503", _counts(flooder)),
        ("Its short jobs still queued after the last round", queued),
        ("The store's memory at the end", f"{used:.0f} of {STORE_MB} MB"),
        ("The other key's requests refused", held("refusals", refused, 0, at_most=0)),
        ("The most tasks that its job waited for", held("the wait", waited, 0, at_most=WORKERS)),
        ("Its upload and job, median: alone", f"{np.median(alone):.2f} s"),
        (
            "The same in the flood, and the slowest",
            f"{np.median(seconds):.2f}, {max(seconds):.2f} s",
        ),
        (f"Rewrites of the append-only file during its {ROUNDS} deletions", rewrites),
        ("A deleted table's longest stay on disk", f"{held('the stay', on_disk, 0, at_most=60)} s"),
    ]
    return f"""## One key floods the service

`curvecheck serve --workers {WORKERS}` has two keys and a store of {STORE_MB} MB. One key queues
{BACKLOG} checkups and ten long jobs. It then sends more, and uploads of 6 MB on {UPLOADERS}
connections, and goes on after it has filled its share. Meanwhile the other key, {ROUNDS} times
over, uploads a table, awaits a short job on it and deletes it. All share {os.cpu_count()} cores.

{table(["What", "Measured"], rows)}

### Small requests that ask for much

The time is that of the API's own process, on the idle service. A large file is read in a
subprocess.

{table(["Request", "Status", "Processor seconds"], small)}"""


def _counts(statuses: Counter[int]) -> str:
    accepted = statuses[201] + statuses[202]
    return ", ".join(f"{count:,}" for count in (accepted, statuses[429], statuses[503]))

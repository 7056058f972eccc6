"""What the service adds to a job: delay, lost throughput, and memory."""

import json
import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import real_data
from benchmarks.harness import Deployment, until
from benchmarks.pages import table
from benchmarks.timing import held
from shared_core import run_test
from shared_core.simulation.example import example_table

JOBS, CLIENTS, CORES = 1000, 20, os.cpu_count() or 1
COLUMNS = {"subject": "subject", "time": "month", "response": "log_count"}


class Client:
    """A bare HTTP client, so that the load takes little of the cores that it measures."""

    def __init__(self, port: int) -> None:
        self._connection = HTTPConnection("127.0.0.1", port)

    def timed(self, method: str, path: str, body: Any = None) -> tuple[float, dict[str, Any]]:
        started = time.perf_counter()
        self._connection.request(method, path, body)
        text = self._connection.getresponse().read()
        return time.perf_counter() - started, json.loads(text)


def _local(seed: int) -> float:
    return run_test("covariance-bootstrap", _CD4, seed=seed, **COLUMNS).p_value


def _rate_with_no_service() -> float:
    global _CD4
    _CD4 = real_data.read("cd4.csv")
    _local(0)
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        pool.map(_local, range(2 * CORES))
        started = time.perf_counter()
        pool.map(_local, range(JOBS // 4), chunksize=5)
        return JOBS // 4 / (time.perf_counter() - started)


class Load:
    def __init__(self, served: Deployment) -> None:
        self.served, self.client = served, Client(served.port)
        content = (real_data.FOLDER / "cd4.csv").read_bytes()
        self._dataset = self.client.timed("POST", "/v1/datasets", content)[1]["id"]

    def body(self, seed: int, **options: object) -> str:
        request = {"test": "covariance-bootstrap", "dataset_id": self._dataset, "seed": seed}
        return json.dumps(request | {"columns": COLUMNS, "options": options})

    def awaited(self, seed: int) -> tuple[float, float]:
        """Return the seconds that the client waited, and those that the computation took."""
        waited, job = self.client.timed("POST", "/v1/jobs?wait=60", self.body(seed))
        return waited, job["result"]["provenance"]["compute_seconds"]

    def flood(self, jobs: int) -> tuple[float, int]:
        """Return the jobs a second, and how many succeeded."""

        def one_client(first: int) -> int:
            client = Client(self.served.port)
            seeds = range(first, jobs, CLIENTS)
            answers = (client.timed("POST", "/v1/jobs?wait=60", self.body(s))[1] for s in seeds)
            return sum(job["status"] == "succeeded" for job in answers)

        started = time.perf_counter()
        with ThreadPoolExecutor(CLIENTS) as clients:
            succeeded = sum(clients.map(one_client, range(CLIENTS)))
        rate = jobs / (time.perf_counter() - started)
        self.client = Client(self.served.port)  # The idle one may have been closed meanwhile.
        return rate, succeeded

    def megabytes(self) -> float:
        """Return the memory of the Python processes. The store's grows with what it holds."""
        processes = [p for p in self.served.descendants("serve") if "valkey" not in p.name()]
        return sum(process.memory_full_info().pss for process in processes) / 2**20

    def usage(self) -> np.ndarray:
        """Return the processor seconds of the API and of the store, and the store's bytes."""
        processes = self.served.descendants("serve")
        api = next(p for p in processes if "api.server" in p.cmdline())
        store = next(p for p in processes if "valkey" in p.name())
        with self.served.redis() as client:
            used = client.info("memory")["used_memory"]
        return np.array([sum(api.cpu_times()[:2]), sum(store.cpu_times()[:2]), used])

    def under_a_long_job(self) -> tuple[list[float], float, float]:
        """Return the times of polls, the wait for a small job, and the time to free the workers."""
        _, job = self.client.timed("POST", "/v1/jobs", self.body(0, n_resamples=1_000_000))
        path = f"/v1/jobs/{job['id']}"
        until(lambda: self.client.timed("GET", path)[1]["progress"]["done"])
        polls = []
        for _ in range(1000):
            polls.append(self.client.timed("GET", path)[0])
            time.sleep(0.005)
        small = self.awaited(0)[0]
        started = time.perf_counter()
        self.client.timed("POST", f"{path}/cancel")
        with self.served.redis() as store:
            until(lambda: not store.exists("curvecheck:leases"), every=0.005)
        return polls, small, time.perf_counter() - started

    def slowest_poll_during_an_upload(self) -> tuple[int, float]:
        content = example_table(60_000).to_json(orient="records").encode()
        upload = threading.Thread(
            target=Client(self.served.port).timed, args=("POST", "/v1/datasets", content)
        )
        upload.start()
        slowest = 0.0
        while upload.is_alive():
            slowest = max(slowest, self.client.timed("GET", "/v1/jobs?limit=1")[0])
            time.sleep(0.01)
        return len(content) // 2**20, slowest


def section() -> str:
    alone = _rate_with_no_service()
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder)) as served:
        load = Load(served.start_serve(CORES).ready())
        waits, computes = np.array([load.awaited(seed) for seed in range(41)]).T
        load.flood(JOBS // 5)
        before, usage = load.megabytes(), load.usage()
        rate, succeeded = load.flood(JOBS)
        after, each = load.megabytes(), (load.usage() - usage) / JOBS
        polls, small, freed = load.under_a_long_job()
        upload_mb, stall = load.slowest_poll_during_an_upload()
    # A machine's speed drifts, so the service is held to the better of two baselines.
    alone = max(alone, _rate_with_no_service())
    added = 1000 * np.median(waits - computes)
    freed_ms = held("a cancellation in ms", 1000 * freed, 0, at_most=1000)
    rows = [
        ("An awaited job, median", _ms(np.median(waits))),
        ("Of that, added by the service", f"{held('the added ms', added, 0, at_most=50)} ms"),
        ("The first job after the start", _ms(waits[0])),
        (f"{JOBS:,} jobs from {CLIENTS} clients: succeeded", f"{succeeded:,}"),
        ("Jobs a second, with the service and without", f"{rate:.1f}, {alone:.1f}"),
        ("Their ratio", held("the share of the bare rate", rate / alone, 2, at_least=0.85)),
        ("Memory of the API and workers, before and after", f"{before:.0f}, {after:.0f} MB"),
        ("A poll while all workers are busy, median", _ms(np.median(polls))),
        ("The same, 99th percentile", _ms(np.quantile(polls, 0.99))),
        ("An awaited job while a million resamples run", _ms(small)),
        ("From cancelling those to free workers", f"{freed_ms} ms"),
        (f"The slowest request during a {upload_mb} MB JSON upload", _ms(stall)),
    ]
    return (
        "## The service under load\n\n"
        f"`curvecheck serve --workers {CORES}` with its embedded store, which flushes every write "
        "to disk. The job is `covariance-bootstrap` on the CD4 data with its defaults. The clients "
        "share the same cores. The rate without the service is the better of a run before and one "
        "after.\n\n" + table(["What", "Measured"], rows) + _on_paper(*each, np.median(computes))
    )


def _on_paper(api: float, store: float, stored_bytes: float, compute: float) -> str:
    return f"""

### How far more workers go, on paper

In that run each job took {_ms(api)} of the API's processor time and {_ms(store)} of the store's,
and left {stored_bytes / 1000:.0f} kB in the store. The rest is arithmetic, not measurement.

- One API process can feed about {1 / api:.0f} such jobs a second, or
  {compute / api:.0f} busy cores. Past that, start more API processes.
- Redis runs on one thread, so one server tops out near {1 / store:,.0f} jobs a second, or
  {compute / store:.0f} busy cores. A disk that is slow to flush lowers that.
- A large job's parts take about half a second each and pass through no API, so they go further.
  Each claim reads every lease, which would begin to tell at several hundred cores.
- Memory limits a long run: a gigabyte holds about {round(1e9 / stored_bytes, -3):,.0f} results.
  Delete results once they are fetched, or shorten their life.
"""


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.{1 if seconds < 0.01 else 0}f} ms"

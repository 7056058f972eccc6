"""A fault run: jobs with webhooks, while the API, the workers and Redis are killed at random."""

import contextlib
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import psutil
from standardwebhooks.webhooks import Webhook

from benchmarks.harness import Deployment, until
from benchmarks.receiver import Receiver
from shared_core import run_test
from shared_core.simulation.example import example_table

TABLE = example_table(30)
COLUMNS = {"subject": "patient", "time": "week", "response": "score"}
TARGETS = ("worker", "api", "redis", "pool process", "everything")


@dataclass(frozen=True)
class FaultReport:
    jobs: int
    kills: Counter[str]
    stored: int
    """Jobs in the store at the end. More than `jobs` would mean that a repeat made a second one."""
    succeeded: int
    identical: int
    """Jobs whose result equals that of the same request with no service."""
    announced: int
    deliveries: int
    tasks_retried: int


def resamples(number: int) -> int:
    """Every twentieth job is large enough to be split into parts."""
    return 40_000 if number % 20 == 0 else 1_999


def fault_run(folder: Path, jobs: int, kills: int, seed: int = 0) -> FaultReport:
    rng = random.Random(seed)
    settings = {"lease_seconds": 2, "webhook_allow": "127.0.0.1", "webhook_timeout_seconds": 3}
    plan = [target for _ in range(kills) for target in rng.sample(TARGETS, len(TARGETS))][:kills]
    with Deployment(folder, **settings) as roles, Receiver() as receiver:
        roles.start_redis().start_api().start_worker().ready()
        dataset = roles.http.post("/v1/datasets", content=TABLE.to_csv(index=False)).json()
        sent = threading.Semaphore(0)

        def submit(number: int) -> str:
            body = {
                "test": "covariance-bootstrap",
                "dataset_id": dataset["id"],
                "columns": COLUMNS,
                "options": {"n_resamples": resamples(number)},
                "seed": number,
                "webhook": receiver.webhook,
            }
            sent.acquire(timeout=600)
            once = {"Idempotency-Key": str(number)}
            return _persist(roles.http, "POST", "/v1/jobs", json=body, headers=once)["id"]

        with ThreadPoolExecutor(4) as clients:
            submitted = clients.map(submit, range(jobs))
            try:
                # Each kill has its own batch of jobs, so that it lands on work under way.
                for target in plan:
                    sent.release(jobs // kills)
                    with roles.redis() as store, contextlib.suppress(TimeoutError):
                        until(lambda: store.exists("curvecheck:leases"), 30, 0.005)
                    time.sleep(rng.uniform(0, 0.15))
                    _kill(roles, target)
            finally:
                sent.release(jobs)
            ids = list(submitted)
        finals = [until(lambda i=job_id: _delivered(roles.http, i), 300) for job_id in ids]
        stored = _persist(roles.http, "GET", "/v1/jobs?limit=1000")["items"]
        with roles.redis() as store:
            retried = int(store.hget("curvecheck:metrics", "retries") or 0)

    events = [Webhook(receiver.secret).verify(e.body, e.headers) for e in receiver.received]
    return FaultReport(
        jobs=jobs,
        kills=Counter(plan),
        stored=len(stored),
        succeeded=sum(job["status"] == "succeeded" for job in finals),
        identical=sum(_is_undisturbed(job, number) for number, job in enumerate(finals)),
        announced=len({event["data"]["id"] for event in events} & set(ids)),
        deliveries=len(events),
        tasks_retried=retried,
    )


def _kill(roles: Deployment, target: str) -> None:
    if target == "pool process":
        for process in roles.descendants("worker")[1:]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        return
    starts = {"redis": roles.start_redis, "api": roles.start_api, "worker": roles.start_worker}
    names = list(starts) if target == "everything" else [target]
    for name in names:
        roles.kill(name, with_children=target == "everything")
    for name in names:
        starts[name]()
    if "worker" in names:
        until(lambda: len(roles.descendants("worker")) > 1)
    roles.ready("/healthz")


def _persist(http: httpx.Client, method: str, path: str, **keywords: Any) -> dict[str, Any]:
    def attempt() -> dict[str, Any] | None:
        response = http.request(method, path, **keywords)
        return None if response.status_code == 503 else response.raise_for_status().json()

    return until(attempt, 300, 0.1)


def _delivered(http: httpx.Client, job_id: str) -> dict[str, Any] | None:
    job = _persist(http, "GET", f"/v1/jobs/{job_id}?wait=5")
    return job if job["webhook"]["status"] == "delivered" else None


def _is_undisturbed(job: dict[str, Any], number: int) -> bool:
    local = run_test(
        "covariance-bootstrap", TABLE, seed=number, n_resamples=resamples(number), **COLUMNS
    )
    expected = local.model_dump(mode="json", exclude={"provenance"})
    return job["result"] is not None and all(job["result"][k] == expected[k] for k in expected)

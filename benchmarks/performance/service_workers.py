"""How much sooner two separately started workers finish a study than one."""

import os
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Deployment, until
from benchmarks.pages import table
from benchmarks.timing import held
from benchmarks.validation.studies_service import finished_study

TARGET = 1.7
STUDY = {
    "kind": "scenario",
    "test": "covariance-bootstrap",
    "subjects": [100],
    "visits": [10, 20],
    "options": {"n_resamples": 199},
    "seed": 1,
}


def wait_until_computing(roles: Deployment, workers: int, key: str | None = None) -> None:
    """Offer a long study until that many workers take part, so that all have started up."""
    with roles.client(key) as http:
        job = http.post("/v1/studies", json=STUDY | {"replicates": 2000}).json()
        try:
            until(lambda: len({lease["worker"] for lease in roles.leases()}) == workers, 300)
        finally:
            http.delete(f"/v1/jobs/{job['id']}")
    until(lambda: not roles.leases())


def section(replicates: int = 400) -> str:
    seconds, results = [], []
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder)) as roles:
        roles.start_redis().start_api().ready("/healthz")
        for count in (1, 2):
            wait_until_computing(roles.start_worker(f"worker-{count}"), count)
            started = time.perf_counter()
            result = finished_study(roles.http, STUDY | {"replicates": replicates})["result"]
            seconds.append(time.perf_counter() - started)
            del result["provenance"]["compute_seconds"]
            results.append(result)
    speed_up = seconds[0] / seconds[1]
    row = [
        *(f"{each:.1f} s" for each in seconds),
        held("two workers' speed-up of a study", speed_up, 2, at_least=TARGET),
        "identical" if results[0] == results[1] else "DIFFERENT",
    ]
    return f"""## A study on one worker and on two

One `scenario` study runs `covariance-bootstrap` on {2 * replicates:,} data sets. Redis, the API and
each worker (`curvecheck worker --workers 1`) are separate processes that share {os.cpu_count()}
cores. The time runs from the request to the result, once the workers have started.

{table(["One worker", "Two workers", "Speed-up", "Results"], [row])}"""

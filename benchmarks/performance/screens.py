"""What a screen costs beyond its tests, and how much sooner two workers finish it than one."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Deployment
from benchmarks.laboratory import LABORATORY_COLUMNS, laboratory_table, stacked
from benchmarks.pages import table
from benchmarks.performance.service_workers import wait_until_computing
from shared_core import run_test

COLUMNS = LABORATORY_COLUMNS | {"response": "value"}
TEST = "mean-plrt"


def _alone(data: pd.DataFrame) -> tuple[float, list[float]]:
    """Return the tests' processor time and p-values, each given a table of its own rows."""
    parts = [part for _, part in data.groupby("lab", sort=False)]
    run_test(TEST, parts[0], seed=1, **COLUMNS)
    started = time.process_time()
    p_values = [run_test(TEST, part, seed=1, **COLUMNS).p_value for part in parts]
    return time.process_time() - started, p_values


def _screened(roles: Deployment, dataset_id: str) -> tuple[float, float, int, dict[str, Any]]:
    """Return the time, the processor time, how often a worker read the table, and the result."""
    body = {"test": TEST, "dataset_id": dataset_id, "columns": COLUMNS, "by": "lab", "seed": 1}
    started, used = time.perf_counter(), roles.processor_seconds()
    job = roles.http.post("/v1/screens", json=body).json()
    while not job["finished_at"]:
        job = roles.http.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).json()
    seconds, used = time.perf_counter() - started, roles.processor_seconds() - used
    reads = sum('"table read"' in line and job["id"] in line for line in roles.logs().splitlines())
    del job["result"]["provenance"]["compute_seconds"]
    return seconds, used, reads, job["result"]


def section(outcomes: int = 200, patients: int = 500) -> str:
    effects = [0.6] * 10 + [0] * (outcomes - 10)
    data = stacked(laboratory_table(np.random.default_rng(0), patients, effects, visits=7))
    own, p_values = _alone(data)
    runs = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder), log_level="DEBUG") as roles,
    ):
        roles.start_redis().start_api().ready("/healthz")
        dataset = roles.http.post("/v1/datasets", content=data.to_csv(index=False)).json()
        for count in (1, 2):
            wait_until_computing(roles.start_worker(f"worker-{count}"), count)
            runs.append(_screened(roles, dataset["id"]))
    (one, *_, result), (*_, other) = runs
    rows = {row["label"]: row["p_value"] for row in result["details"]["rows"]}
    same = result == other and rows == dict(zip(data.lab.unique(), p_values, strict=True))
    header = ["Workers", "Time", "Speed-up", "Processor time over the tests'", "Reads of the table"]
    lines = [
        [count, f"{seconds:.1f} s", f"{one / seconds:.2f}", f"{used / own:.2f}", reads]
        for count, (seconds, used, reads, _) in enumerate(runs, 1)
    ]
    return f"""## A screen of {outcomes} outcomes

`{TEST}` compares two arms of {patients // 2} patients at 7 visits on each of {outcomes} \
outcomes, in one table of {len(data):,} rows.
As calls of the library, each on a table of its outcome's rows, the tests take {own:.1f} s. A
screen's time runs from the request to the result, once the table is uploaded and the workers have
started, and its processor time is that of the API, Redis and the workers. The three runs'
p-values are {"identical" if same else "DIFFERENT"}.

{table(header, lines)}"""

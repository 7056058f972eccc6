"""A checkup of a million rows through the service: its time, its memory and its report."""

import contextlib
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import Deployment
from benchmarks.pages import table
from benchmarks.performance.service_workers import wait_until_computing
from benchmarks.timing import held
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

VISITS = 10
COLUMNS = {"subject": "subject", "time": "time", "response": "response", "group": "arm"}


@dataclass(frozen=True)
class Run:
    seconds: float
    processor_seconds: float
    estimate: float
    report_bytes: int
    result: dict[str, Any]


class Peak:
    """The most memory that any one process of a deployment has held."""

    def __init__(self, roles: Deployment) -> None:
        self._roles, self.bytes = roles, 0

    def look(self) -> None:
        for name, role in self._roles.processes.items():
            for pid in (role.pid, *(each.pid for each in self._roles.descendants(name))):
                with contextlib.suppress(OSError, IndexError, psutil.Error):
                    status = Path(f"/proc/{pid}/status").read_text()
                    self.bytes = max(self.bytes, 1024 * int(status.split("VmHWM:")[1].split()[0]))


def _trial(subjects: int, **design: str) -> pd.DataFrame:
    chosen = ClinicalDesign(subjects=subjects, visits=VISITS, times="continuous", **design)
    return simulate_trial(np.random.default_rng(0), chosen).drop(columns="pair")


def _awkward_trial(subjects: int) -> pd.DataFrame:
    data = _trial(subjects, errors="serial")
    age = 20.0 + data["subject"].factorize()[0] % 50
    bend = 0.2 * np.sin(6 * data["time"] / data["time"].max())
    return data.assign(age=age, response=data["response"] + 0.02 * age + bend)


def _upload(roles: Deployment, data: pd.DataFrame) -> str:
    response = roles.http.post("/v1/datasets", content=data.round(4).to_csv(index=False))
    return response.raise_for_status().json()["id"]


def _checkup(roles: Deployment, dataset_id: str, peak: Peak, **columns: Any) -> Run:
    body = {"test": "checkup", "dataset_id": dataset_id, "columns": COLUMNS | columns, "seed": 1}
    started, used = time.perf_counter(), roles.processor_seconds()
    job = roles.http.post("/v1/jobs", json=body).raise_for_status().json()
    while not job["finished_at"]:
        # A process that has grown large is replaced after its job, so it is watched meanwhile.
        peak.look()
        job = roles.http.get(f"/v1/jobs/{job['id']}", params={"wait": 0.5}).json()
    seconds, used = time.perf_counter() - started, roles.processor_seconds() - used
    assert job["result"], job["error"]
    report = roles.http.get(f"/v1/jobs/{job['id']}/report").raise_for_status()
    peak.look()
    with roles.redis() as store:
        estimate = float(store.hget(f"curvecheck:job:{job['id']}", "cost"))
    del job["result"]["provenance"]["compute_seconds"]
    return Run(seconds, used, estimate, len(report.content), job["result"])


def _quicker(roles: Deployment, dataset_id: str, peak: Peak) -> Run:
    return min((_checkup(roles, dataset_id, peak) for _ in range(2)), key=lambda run: run.seconds)


def section(subjects: int = 100_000) -> str:
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder)) as roles:
        roles.start_redis().start_api().start_worker("worker-1").ready()
        peak, searching = Peak(roles), Peak(roles)
        small, large = (_upload(roles, _trial(count)) for count in (subjects // 10, subjects))
        tenth, whole = _quicker(roles, small, peak), _quicker(roles, large, peak)
        awkward = _upload(roles, _awkward_trial(subjects))
        alone = _checkup(roles, awkward, searching, covariates=["age"])
        wait_until_computing(roles.start_worker("worker-2"), 2)
        shared = _quicker(roles, large, Peak(roles))
        searched = _checkup(roles, awkward, searching, covariates=["age"])
    runs = {
        "A tenth of the data, one worker": tenth,
        "All, one worker": whole,
        "All, two workers": shared,
        "With a covariate, a bend and serial noise, one worker": alone,
        "The same, two workers": searched,
    }
    rows = [
        [
            label,
            *(f"{each:.1f} s" for each in (run.seconds, run.processor_seconds, run.estimate)),
            held("a report in MB", run.report_bytes / 1e6, 2, at_most=2) + " MB",
        ]
        for label, run in runs.items()
    ]
    cost = whole.processor_seconds / tenth.processor_seconds
    growth = held("the cost over a tenth's", cost, at_most=12)
    memory = held("the largest process in GB", peak.bytes / 1e9, 2, at_most=2)
    search_memory = held("the search's memory in GB", searching.bytes / 1e9, 2, at_most=2)
    speed_up = held("two workers' speed-up", whole.seconds / shared.seconds, 2, at_least=1.6)
    search_speed_up = held("that with a search", alone.seconds / searched.seconds, 2, at_least=1.7)
    same = (
        "identical"
        if (whole.result, alone.result) == (shared.result, searched.result)
        else "DIFFERENT"
    )
    return f"""## A checkup of {subjects * VISITS:,} rows

The table holds {subjects:,} simulated subjects in two arms, at {VISITS} irregular times each. A
time runs from the request to the result, once the table is uploaded. In the first three rows it is
the lesser of two runs. The processor time is that of the API, Redis and the workers. The estimate
is the one by which the service picks a job's lane.

{table(["Run", "Time", "Processor time", "Estimate", "Report"], rows)}

All the data costs {growth} times the processor time of a tenth, and no process holds
more than {memory} GB.
Two workers are {speed_up} times as fast as one, and the results are {same}.

Workers share the checkup's first tests. In the last two rows those find faults, so they also share
the search for a model. Two are then {search_speed_up} times as fast, and no process holds more
than {search_memory} GB."""

"""Run studies through the HTTP API of a real server, and keep their results in the cache."""

import json
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import httpx

from benchmarks import rates, real_data
from benchmarks.harness import Deployment, until
from benchmarks.same import replay
from shared_core.studies.replicates import RejectionRate
from shared_core.studies.schema import StudyResult

RESAMPLES = 199


def finished_study(http: httpx.Client, request: dict[str, Any]) -> dict[str, Any]:
    """Submit a study, and return its job once that has succeeded."""
    job = http.post("/v1/studies", json=request).json()
    while job["status"] in ("queued", "running"):
        job = http.get(f"/v1/jobs/{job['id']}", params={"wait": 30}).json()
    if job["status"] != "succeeded":
        raise RuntimeError(f"the study did not succeed: {job}")
    return job


@contextmanager
def studies() -> Iterator[Callable[..., StudyResult]]:
    """Give a function that runs a study of a real data set, or of none.

    The server starts only if a result is not in the cache. The seed is a hash of the request, so
    nobody chooses it.
    """
    with ExitStack() as stack:
        started: list[Deployment] = []

        def client() -> httpx.Client:
            if not started:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                server = stack.enter_context(Deployment(folder, lease_seconds=300))
                server.start_serve(rates.PLAN.jobs)
                until(lambda: server.http.get("/readyz").is_success, seconds=900, every=1)
                started.append(server)
            return started[0].http

        def submit(file: str | None, request: dict[str, Any]) -> dict[str, Any]:
            http = client()
            if file:
                content = (real_data.FOLDER / file).read_bytes()
                request["dataset_id"] = http.post("/v1/datasets", content=content).json()["id"]
            result = finished_study(http, request)["result"]
            print(f"{result['conclusion']} {request}", file=sys.stderr)
            return result

        def run(file: str | None = None, **request: Any) -> StudyResult:
            request["options"] = {"n_resamples": RESAMPLES} | request.get("options", {})
            label = json.dumps([file, request], sort_keys=True)
            request["seed"] = zlib.crc32(label.encode())
            _, start = replay.short_study(file, request)
            return StudyResult.model_validate(
                rates.cached(label, start, lambda: submit(file, request))
            )

        yield run


def with_interval(row: RejectionRate) -> str:
    """Return a rate and its 95% interval, in percent."""
    refused = f", {row.refused} refused" if row.refused else ""
    return f"{100 * row.rate:.1f} ({100 * row.lower:.1f} to {100 * row.upper:.1f}{refused})"

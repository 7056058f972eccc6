"""Record the answers that the OpenAPI document shows, from a real service on the bundled example.

They are kept in a file, so that the document costs no computation and is the same on any machine.
`make examples` runs this.
"""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import httpx

from benchmarks.harness import Deployment, until
from benchmarks.real_data import ROOT
from services.screen_requests import screen_example
from services.study_requests import study_examples
from services.work import example_request
from shared_core.catalogue import METHODS
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table

KEY = "example-key"
COLUMNS = EXAMPLE_COLUMNS.model_dump(exclude_unset=True)
MAX_ITEMS = 3
# What differs from run to run, and what stands in its place.
STEADY = {
    r"(ds|job)_[0-9a-f]{24}": r"\1_0123456789abcdef01234567",
    r"\d{4}-\d\d-\d\dT[\d:.]+Z": "2026-01-15T09:30:00.000Z",
}


def shortened(value: Any, name: str = "") -> Any:
    """Return an answer with short lists and numbers, and without what differs between runs."""
    match value:
        case dict():
            return {key: shortened(each, key) for key, each in value.items()}
        case list():
            is_whole = name in ("columns", "header", "required", "enum")
            return [shortened(each) for each in (value if is_whole else value[:MAX_ITEMS])]
        case float():
            return 0.1 if name == "compute_seconds" else float(f"{value:.4g}")
        case str():
            for pattern, steady in STEADY.items():
                value = re.sub(pattern, steady, value)
    return value


class Recorder:
    def __init__(self) -> None:
        self.examples: dict[str, dict[str, Any]] = {}

    def keep(self, name: str, schema: str, status: int, response: httpx.Response) -> Any:
        assert response.status_code == status, response.text
        self.examples[name] = {
            "schema": schema,
            "status": status,
            "value": shortened(response.json()),
        }
        return response.json()

    def refusal(self, status: int, response: httpx.Response) -> None:
        self.keep(response.json().get("code"), "Problem", status, response)


def record(roles: Deployment) -> dict[str, dict[str, Any]]:
    recorder, http = Recorder(), roles.client(KEY)
    keep, refusal = recorder.keep, recorder.refusal

    roles.start_api().ready("/healthz")
    refusal(503, http.get("/v1/jobs"))
    refusal(401, roles.http.get("/v1/jobs"))
    roles.start_redis()
    until(lambda: http.get("/v1/jobs").is_success)
    keep("health", "Health", 200, http.get("/healthz"))
    keep("tests", "Catalogue", 200, http.get("/v1/tests"))
    keep("scenarios", "StudySources", 200, http.get("/v1/scenarios"))

    def upload(content: bytes | str, **headers: str) -> httpx.Response:
        return http.post("/v1/datasets", content=content, headers=headers)

    refusal(400, upload("a,b", **{"Content-Encoding": "gzip"}))
    refusal(415, upload("a,b", **{"Content-Encoding": "br"}))
    refusal(413, upload(example_table(200).to_csv(index=False)))
    dataset_id = keep("dataset", "Dataset", 201, upload(example_table().to_csv(index=False)))["id"]
    dataset = f"/v1/datasets/{dataset_id}"
    keep("datasets", "DatasetPage", 200, http.get("/v1/datasets"))
    keep("preview", "TablePreview", 200, http.get(f"{dataset}/preview"))
    keep("values", "ValuesPreview", 200, http.get(f"{dataset}/values", params={"column": "arm"}))
    keep("curves", "CurvesPreview", 200, http.get(f"{dataset}/curves", params=COLUMNS))
    keep("times", "TimesPreview", 200, http.get(f"{dataset}/times", params=COLUMNS))

    def submit(path: str, request: dict[str, Any], wait: int = 0) -> httpx.Response:
        return http.post(path, json=request | {"dataset_id": dataset_id}, params={"wait": wait})

    # No worker has started yet, so this job waits, and fills the queue.
    request = example_request(METHODS["mean-plrt"])
    job = f"/v1/jobs/{keep('queued', 'Job', 202, submit('/v1/jobs', request))['id']}"
    refusal(409, http.get(f"{job}/report"))
    refusal(429, submit("/v1/jobs", request))
    refusal(422, submit("/v1/jobs", request | {"columns": COLUMNS | {"response": "scores"}}))
    cancelled = http.post(f"{job}/cancel")
    http.delete(job)
    refusal(404, http.get(job))

    roles.start_worker().ready()
    job = f"/v1/jobs/{keep('mean-plrt', 'Job', 200, submit('/v1/jobs', request, 60))['id']}"
    keep("jobs", "JobPage", 200, http.get("/v1/jobs"))
    keep("figures", "Presentation", 200, http.get(f"{job}/figures"))
    for test in filter(METHODS.__contains__, ("checkup", "mixed-model")):
        keep(test, "Job", 200, submit("/v1/jobs", example_request(METHODS[test]), 60))
    keep("study", "Job", 200, submit("/v1/studies", study_examples(COLUMNS)["power"], 60))
    keep("screen", "Job", 200, submit("/v1/screens", screen_example(COLUMNS), 60))
    keep("cancelled", "Job", 200, cancelled)
    return recorder.examples


def main() -> None:
    settings = {"api_keys": f"example:{KEY}", "max_queued_jobs": 1, "max_rows": 2000}
    with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), **settings) as roles:
        text = json.dumps(record(roles), indent=1, ensure_ascii=False)
    (ROOT / "api/examples.json").write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main()

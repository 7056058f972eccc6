"""Everything that users call, by every route, ranked by its distance from a floor."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import curvecheck
from benchmarks import timing
from benchmarks.harness import Deployment
from benchmarks.pages import table
from benchmarks.real_data import ROOT
from benchmarks.shapes import SHAPES
from curvecheck.common import PATHS, request_of
from services.processes import loading
from services.work import warm_up
from shared_core.catalogue import METHODS

# The other routes add a cost that depends on the table's size alone.
ROUTED_SHAPES = ("small trial", "many subjects")
MIN_ROWS, REPLICATES, OUTCOMES = 2000, 10, ["y", "y2", "y3"]
# Quicker work is repeated.
STEADY_SECONDS = 0.25
SHOWN = 25
# R names a question by its function, and a test of it by `method`.
R_QUESTIONS = {"mixed-model-": "trend", "sizer": "trend"}
R_QUESTIONS |= {f"{name}-": name for name in ("mean", "covariance", "covariate")}
R_MODELS = ("mixed-model", "dropout-sensitivity")


@dataclass(frozen=True)
class Work:
    """`kind` is `test`, `screen` or `study`, and `runs` how often it runs its test."""

    name: str
    test: str
    kind: str = "test"
    own: dict[str, Any] = field(default_factory=dict)
    runs: int = 1

    def settings(self, shape_name: str) -> dict[str, Any]:
        shape, needs = SHAPES[shape_name], METHODS[self.test].needs
        found: dict[str, Any] = {"subject": "id", "time": "t", "seed": 1}
        if self.kind != "screen":
            found["response"] = "y"
        if needs.group != "unused":
            found["group"] = "arm"
        if needs.covariates == "required" or (needs.covariates == "optional" and shape.levels):
            found["covariates"] = ["x", "region"] if shape.levels else ["x"]
        if shape.clusters and needs.cluster != "unused":
            found["cluster"] = "site"
        if shape.is_binary:
            found["family"] = "binomial"
        if self.own.get("kind") == "power":
            found["subjects"] = shape.subjects
        return found | self.own


def works() -> Iterator[Work]:
    yield from (Work(test, test) for test in METHODS)
    yield Work("screen", "mean-plrt", "screen", {"responses": OUTCOMES}, len(OUTCOMES))
    for kind, more in (("power", {"difference": 0.5, "search": False}), ("placebo", {})):
        own = {"kind": kind, "replicates": REPLICATES, **more}
        yield Work(f"{kind} study", "mean-plrt", "study", own, REPLICATES)


@dataclass(frozen=True)
class Cell:
    route: str
    work: str
    shape: str
    seconds: float
    floor: float

    @property
    def distance(self) -> float:
        return self.seconds / self.floor


class Routes(ExitStack):
    """Each route returns the processor seconds of a job and its report. They start on demand."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.tables = {name: shape.table() for name, shape in SHAPES.items()}

    def library(self, work: Work, shape: str) -> tuple[float, float]:
        """Return the job's seconds and the report's apart."""
        function = {"test": curvecheck.run, "screen": curvecheck.screen, "study": curvecheck.study}
        ask = partial(function[work.kind], test=work.test, data=self.tables[shape])
        results: list[curvecheck.Result] = []
        job = _least(lambda: results.append(ask(**work.settings(shape))))
        self._latest = results[0]
        return job, timing.once(self._latest.report)

    def command(self, work: Work, shape: str) -> float:
        settings = work.settings(shape)
        verb = [settings.pop("kind")] if work.kind == "study" else []
        words = [work.kind.replace("test", "run"), *verb, work.test, str(self._file(shape))]
        for name, value in settings.items():
            flag = {"covariates": "covariate", "responses": "response"}.get(name, name)
            for each in value if isinstance(value, list) else [value]:
                words += [f"--no-{flag}"] if each is False else [f"--{flag}", str(each)]
        report = str(self.folder / "report.html")
        return timing.python_seconds(["-m", "curvecheck", *words, "--report", report])

    def http(self, work: Work, shape: str) -> float:
        http, content = self._service.http, self._file(shape).read_bytes()

        def ask() -> None:
            body = request_of(work.kind, work.test, work.settings(shape))
            body["dataset_id"] = http.post("/v1/datasets", content=content).json()["id"]
            job = http.post(PATHS[work.kind], json=body, params={"wait": 60}).json()
            assert job["result"], job
            http.get(f"/v1/jobs/{job['id']}/report").raise_for_status()

        return timing.once(ask, self._service.processor_seconds)

    def r(self, work: Work, shape: str) -> float:
        self._in_r(f"d <- read.csv({json.dumps(str(self._file(shape)))})")
        model = self._latest.details.formula if work.test in R_MODELS else None
        call = f"save_report({_r_call(work, work.settings(shape), model)}, tempfile())"
        session = psutil.Process(self._r.pid)
        return timing.once(
            partial(self._in_r, call),
            lambda: self._service.processor_seconds() + sum(session.cpu_times()[:2]),
        )

    @cached_property
    def start_up(self) -> float:
        timing.python_seconds(["-m", "curvecheck", "tests"])
        return min(timing.python_seconds(timing.LIBRARIES) for _ in range(3))

    def _file(self, shape: str) -> Path:
        if not (path := self.folder / f"{shape}.csv").exists():
            self.tables[shape].to_csv(path, index=False)
        return path

    @cached_property
    def _service(self) -> Deployment:
        return self.enter_context(Deployment(self.folder)).start_serve().ready()

    @cached_property
    def _r(self) -> subprocess.Popen[str]:
        install = ["R", "CMD", "INSTALL", "--no-docs", "-l", self.folder, ROOT / "clients/r"]
        subprocess.run(list(map(str, install)), check=True, capture_output=True)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", str(script), str(self.folder), self._service.url]
        pipe = subprocess.PIPE
        return self.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True))

    def _in_r(self, code: str) -> None:
        assert self._r.stdin
        assert self._r.stdout
        print(code, file=self._r.stdin, flush=True)
        assert self._r.stdout.readline() == "done\n", code


def _r_call(work: Work, settings: dict[str, Any], model: str | None) -> str:
    """R takes a mixed model as it is written, so it gets the `model` that the library chose."""
    function, test, own = work.test.replace("-", "_"), work.test, dict(settings)
    if work.kind != "test":
        function, own["test"] = work.kind.replace("study", "run_study"), test
    elif prefix := next(filter(test.startswith, R_QUESTIONS), None):
        function, own["method"] = f"{R_QUESTIONS[prefix]}_test", test.removeprefix(prefix) or test
    terms = own.pop("covariates", None)
    if not terms and "group" in own and test.startswith(("mean-", "effect-")):
        terms = [own.pop("group")]
    response = own.pop("response", None) or f"cbind({', '.join(own.pop('responses'))})"
    values = (
        f"{name} = {json.dumps(value).replace('false', 'FALSE')}" for name, value in own.items()
    )
    formula = model or f"{response} ~ {' + '.join(terms or ['1'])}"
    return f"{function}(formula = {formula}, data = d, {', '.join(values)})"


def _least(work: Callable[[], object]) -> float:
    first = timing.once(work)
    return first if first > STEADY_SECONDS else min(first, timing.once(work))


def cells(routes: Routes, only: str) -> Iterator[Cell]:
    others = {"command": routes.command, "HTTP": routes.http, "R": routes.r}
    for shape, frame in routes.tables.items():
        draw = partial(np.random.default_rng(0).standard_normal, (MIN_ROWS, 1000))
        floor = timing.seconds(draw, 3) * max(len(frame) / MIN_ROWS, 1)
        for work in works():
            names = ["library", "report", *(others if shape in ROUTED_SHAPES else ())]
            wanted = [name for name in names if re.search(only, f"{name}, {work.name}, {shape}")]
            if not wanted:
                continue
            try:
                job, report = routes.library(work, shape)
            except curvecheck.DataError:
                continue
            found = {"library": (job, floor * work.runs), "report": (report, floor)}
            for name in wanted:
                if name in others:
                    start = routes.start_up if name == "command" else 0.0
                    found[name] = others[name](work, shape), start + job + report
                yield Cell(name, work.name, shape, *found[name])


def section(only: str = "") -> str:
    """`only` is a regular expression, to be found in a cell's `route, work, shape`."""
    with loading():
        warm_up()
        import_module("services.reports.sheet")
    curvecheck.checkup(
        SHAPES["few subjects"].table(), subject="id", time="t", response="y"
    ).report()
    started = time.perf_counter()
    with Routes() as routes:
        ranked = sorted(cells(routes, only), key=lambda cell: -cell.distance)
    print(f"{len(ranked)} cells took {time.perf_counter() - started:.0f} s.", file=sys.stderr)
    rows = [
        [cell.route, f"`{cell.work}`", cell.shape, f"{cell.seconds:.3f}", f"{cell.distance:.1f}"]
        for cell in (ranked if only else ranked[:SHOWN])
    ]
    summary = []
    for route in dict.fromkeys(cell.route for cell in ranked):
        own = [cell for cell in ranked if cell.route == route]
        median, worst = np.median([cell.distance for cell in own]), own[0]
        where = f"`{worst.work}`, {worst.shape}"
        summary.append([route, len(own), f"{median:.1f}", f"{worst.distance:.1f}", where])
    return f"""## Everything, ranked

Every test, a screen, two studies and their reports, on the simulated tables of
[shapes.py](../../shapes.py). A cell's distance is its processor time over its floor.

- For the library and for the report, that is drawing rows × 1,000 normals, for at least
  {MIN_ROWS:,} rows. A screen or study has one for each run of its test.
- For HTTP and R, from the upload to the report and with the service's time, it is the library's
  job and report.
- For the command with `--report`, it is those plus importing pandas and `scipy.linalg`.

{table(["Route", "Cells", "Median distance", "Greatest", "At"], summary)}

The furthest cells:

{table(["Route", "Work", "Shape", "Seconds", "Distance"], rows)}
"""

"""Run one task: a whole small job, one part of a large one, or a large one's last step."""

import io
import logging
import threading
import time
from functools import partial
from typing import Any

import numpy as np
import psutil

from services.job_requests import with_reading
from services.logs import log
from services.problems import Problem, ProblemError
from services.settings import Settings
from services.store.records import JobRecord, check_format
from services.store.tasks import Task, TaskStore, Unwanted
from services.work import edition, load_work
from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError
from shared_core.framework.runner import Subtasked, Work, one_thread, run_blocks
from worker.heap import reusing_memory
from worker.limits import large_size, memory_limit

REPORT_SECONDS = 0.2
# Prepared work holds the job's data, so a process that gets no further part lets go of it.
KEEP_SECONDS = 30


class Executor:
    def __init__(self, store: TaskStore, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._kept: tuple[str, Work[Any]] | None = None
        self._forgetting: threading.Timer | None = None
        self._next_report = 0.0

    @property
    def keeps_work(self) -> bool:
        """Whether a job's prepared work is kept here, for its next part."""
        return self._kept is not None

    def run_next(self, lane: str) -> str | None:
        """Run a lane's next task to its end, and return its job's id, or None if there is none."""
        task = self._store.claim(lane)
        if task is None:
            return None
        self._next_report = time.monotonic() + REPORT_SECONDS
        try:
            self._settle(task)
        except Unwanted:
            self._store.abandon(task)
        return task.job.id

    def _settle(self, task: Task) -> None:
        try:
            with one_thread():
                self._run(task)
        except Exception as error:
            problem = self._explain(error)
            level = logging.ERROR if problem.code == "internal_error" else logging.INFO
            log("job failed", level, code=problem.code, **task.job.log_fields)
            self._store.fail(task, problem)

    def _run(self, task: Task) -> None:
        job, report = task.job, partial(self._report, task)
        work, parts = self._work(task), job.number("parts")
        if task.part is not None:
            if isinstance(work, Subtasked):
                done = map(_decode, self._store.parts(task).values())
                work.take([each for each in done if each is not None])
            with reusing_memory():
                draws = self._draws(task, work, task.part)
            units = sum(work.block_sizes[index] for index in _blocks(work, task.part, parts))
            self._keep(job.id, work)
            self._store.save_part(task, units, _encode(draws))
            return
        if parts:
            result = work.finish(self._gather(task, work), report, job.number("spent") / 1000)
        else:
            result = run_blocks(work, report)
        result = with_reading(result, job.json("reading"))
        self._store.succeed(task, result.model_dump(mode="json"))
        seconds = round(result.provenance.compute_seconds, 3)
        log("job succeeded", test=job.text("test"), seconds=seconds, **job.log_fields)

    def _work(self, task: Task) -> Work[Any]:
        """Return the job's work, prepared only once for a run of its parts."""
        job = task.job
        if work := self._take_kept(job):
            return work
        check_format(job.fields["format"])
        table = None
        if job.text("dataset"):
            if (table := self._store.table(task)) is None:
                raise DataError("dataset_deleted", "The job's data set is no longer in the store.")
            log("table read", logging.DEBUG, **job.log_fields)
        return load_work(job, table)

    def _take_kept(self, job: JobRecord) -> Work[Any] | None:
        """Give up the kept work, unless it is small enough to stay through a job of one task."""
        kept = self._kept
        if job.number("parts") or psutil.Process().memory_info().rss > large_size(self._settings):
            self._kept = None
        return kept[1] if kept and kept[0] == job.id else None

    def _keep(self, job_id: str, work: Work[Any]) -> None:
        if self._forgetting:
            self._forgetting.cancel()
        self._kept = job_id, work
        self._forgetting = threading.Timer(KEEP_SECONDS, setattr, (self, "_kept", None))
        self._forgetting.daemon = True
        self._forgetting.start()

    def _draws(self, task: Task, work: Work[Any], part: int) -> Matrix:
        blocks = []
        for index in _blocks(work, part, task.job.number("parts")):
            self._report(task, 0, 0)
            blocks.append(work.block(index))
        return np.concatenate(blocks) if blocks else np.empty((0, 0))

    def _gather(self, task: Task, work: Work[Any]) -> list[Matrix]:
        stored, gathered = self._store.parts(task), []
        for part in range(task.job.number("parts")):
            draws = _decode(stored[part])
            gathered.append(self._draws(task, work, part) if draws is None else draws)
        return [draws for draws in gathered if len(draws)]

    def _report(self, task: Task, done: int, total: int) -> None:
        if time.monotonic() >= self._next_report:
            self._store.report(task, done, total)
            self._next_report = time.monotonic() + REPORT_SECONDS

    def _explain(self, error: Exception) -> Problem:
        match error:
            case DataError():
                return Problem.of_data(error)
            case ProblemError():
                return error.problem
            case MemoryError():
                return memory_limit(self._settings)
        detail = "The computation failed through a fault in curvecheck. The log shows where."
        return Problem.of(500, "internal_error", detail)


def _blocks(work: Work[Any], part: int, parts: int) -> range:
    count = len(work.block_sizes)
    return range(part * count // parts, (part + 1) * count // parts)


def _encode(draws: Matrix) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, draws, allow_pickle=False)
    return edition().encode() + b"\n" + buffer.getvalue()


def _decode(stored: bytes) -> Matrix | None:
    """Return a part's draws, or None if another edition made them, which may draw differently."""
    made_by, _, array = stored.partition(b"\n")
    if made_by != edition().encode():
        return None
    draws: Matrix = np.load(io.BytesIO(array), allow_pickle=False)
    return draws

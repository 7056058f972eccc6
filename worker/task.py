"""The Celery task, and the start of a pool process, whether that is forked or spawned."""

import logging
import os
from functools import cache

import billiard.pool
import billiard.util
from billiard.compat import mem_rss
from billiard.exceptions import WorkerLostError
from celery import current_app, shared_task, signals

from services.logs import configure_logs, log
from services.settings import load_settings
from services.store.keys import RUN_TASK
from services.store.tasks import TaskStore
from services.work import warm_up
from worker.execution import Executor
from worker.pulse import PROCESS_UP, tell_upkeep

warm_up_once = cache(warm_up)
"""A forked process has its parent's warmth, and a spawned one needs its own."""


@shared_task(name=RUN_TASK)
def run_task(lane: str) -> str | None:
    """Run one task of the lane, and return its job's id for Celery's events."""
    try:
        return _executor().run_next(lane)
    except Exception:
        # A lease is renewed for as long as its process lives, so this one must not.
        log("pool process crashed", logging.ERROR)
        os._exit(1)


@cache
def _executor() -> Executor:
    settings, conf = load_settings(), current_app.conf
    return Executor(TaskStore(settings, conf.curvecheck_worker, conf.curvecheck_slots), settings)


# With a receiver here, Celery leaves the logging as it is.
@signals.setup_logging.connect
def _set_up_logs(**_: object) -> None:
    configure_logs(load_settings().log_level)
    # Otherwise billiard prints the end of a process as plain text.
    its_own = billiard.util.get_logger()
    its_own.propagate, its_own.handlers = True, []
    for logger in (its_own, logging.getLogger("celery.worker.request")):
        logger.addFilter(_is_no_lost_process)


def _is_no_lost_process(record: logging.LogRecord) -> bool:
    """Leave killed processes to upkeep, which can tell a fault from a cancellation."""
    lost = record.exc_info and record.exc_info[0] is WorkerLostError
    return not (lost or str(record.msg).startswith("Process %r pid:%r exited"))


@signals.worker_process_init.connect
def _start_process(**_: object) -> None:
    warm_up_once()
    executor = _executor()
    # Celery replaces a process that has grown large. Between the parts of a job, that would mean
    # preparing the job anew for each.
    billiard.pool.mem_rss = lambda: 1 if executor.keeps_work else mem_rss()  # type: ignore[attr-defined]
    tell_upkeep(PROCESS_UP)

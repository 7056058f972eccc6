"""The Celery worker process, whose forked children run the tasks."""

import gc
import logging
import os
import signal
import sys
import time
import warnings
from functools import cache

from celery import signals
from celery.exceptions import SecurityWarning

from services.logs import configure_logs, log
from services.processes import follow_parent
from services.queue import TAKE_TASKS, celery_app, wake
from services.settings import load_settings
from services.store.tasks import TaskStore
from services.work import warm_up
from worker.execution import Executor

# A busy process returns to Celery this often, which replaces it if it has grown large.
TURN_SECONDS = 20


def main(worker: str, slots: int) -> None:
    follow_parent(signal.SIGKILL)
    settings = load_settings()
    configure_logs(settings.log_level)
    # Celery warns when run as root because of pickled messages, which it is set to refuse.
    warnings.simplefilter("ignore", SecurityWarning)
    app = celery_app(settings.store_url)
    app.conf.worker_max_memory_per_child = settings.max_job_memory_mb * 1024 // 2

    @cache
    def store(pid: int) -> TaskStore:
        return TaskStore(settings, worker, slots)

    @app.task(name=TAKE_TASKS)
    def take_tasks() -> None:
        executor = Executor(store(os.getpid()), settings)
        deadline = time.monotonic() + TURN_SECONDS
        try:
            while executor.run_next():
                # A full Redis takes no message, and then nothing would wake this process again.
                if time.monotonic() > deadline and wake(app, 1):
                    return
        except Exception:
            # A lease is renewed for as long as its process lives, so this one must not.
            log("pool process crashed", logging.ERROR)
            os._exit(1)

    # With a receiver here, Celery leaves the logging as it is.
    signals.setup_logging.connect(lambda **_: None, weak=False)
    signals.worker_ready.connect(lambda **_: os.write(1, b"ready\n"), weak=False)
    warm_up()
    # Collecting the parent's objects would make each child copy the pages that they are on.
    gc.freeze()
    app.Worker(
        hostname=worker,
        pool_cls="prefork",
        concurrency=slots + 1,
        quiet=True,
        redirect_stdouts=False,
        # With any of these on, workers are known to stop consuming after Redis restarts.
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))

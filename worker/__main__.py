"""A worker: a Celery pool that computes, and beside it upkeep and webhook delivery.

The two live outside the pool, so that a task which hangs or dies cannot stop them.
"""

import argparse
import asyncio
import signal

from services.logs import configure_logs, log
from services.processes import follow_parent
from services.settings import Settings, load_settings
from services.store.retention import Retention
from worker.courier import Courier
from worker.upkeep import Upkeep


async def work(settings: Settings, slots: int) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    log("worker starting", processes=slots)
    async with Retention(settings.store_url, settings).running(), asyncio.TaskGroup() as group:
        group.create_task(Upkeep(settings, slots).run(stopping))
        group.create_task(Courier(settings).run(stopping))
    log("worker stopped")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("slots", type=int)
    parser.add_argument("--follow-parent", action="store_true")
    arguments, settings = parser.parse_args(), load_settings()
    if arguments.follow_parent:
        follow_parent(signal.SIGTERM)
    configure_logs(settings.log_level)
    asyncio.run(work(settings, arguments.slots))


if __name__ == "__main__":
    main()

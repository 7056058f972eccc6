"""A container's health check: exit with 0 if a worker on this host is taking tasks."""

import socket
import sys

from services.settings import load_settings
from services.store.connection import connect
from services.store.keys import WORKERS
from services.store.records import new_id


def new_worker_id() -> str:
    return new_id(socket.gethostname())


def is_healthy() -> bool:
    with connect(load_settings().store_url) as client:
        seconds, _ = client.time()
        live = client.zrangebyscore(WORKERS, 1000 * seconds, "+inf")
    return any(str(name, "utf-8").startswith(f"{socket.gethostname()}_") for name in live)


if __name__ == "__main__":
    sys.exit(0 if is_healthy() else "No worker on this host has a heartbeat.")

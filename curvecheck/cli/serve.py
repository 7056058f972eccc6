"""`curvecheck serve`: start every role, restart one that dies, and stop them all on a signal."""

import asyncio
import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path

import httpx
import redis

from curvecheck.cli.listener import address_of, key_if_needed, listen
from services.embedded import EmbeddedStore, default_data_dir
from services.logs import configure_logs, log
from services.processes import Process, start_module, stop
from services.settings import Settings, StartupError
from services.store.connection import connect
from services.store.retention import Retention

RESTART_SECONDS = 0.5
STOP_SECONDS = 8
PURGE_SECONDS = 60


def serve_all(settings: Settings, host: str, port: int, slots: int, data_dir: Path | None) -> None:
    configure_logs(settings.log_level)
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: stopping.set())

    listener = listen(host, port, settings)
    settings = key_if_needed(listener, settings)
    roles: dict[str, Callable[[], Process]] = {}
    if settings.redis_url is None:
        store = EmbeddedStore(data_dir or default_data_dir(), settings.store_memory_mb)
        roles["store"], url, where = store.start, store.url, f"Data is kept in {store.folder}."
    else:
        url, where = settings.store_url, "Data is kept in the Redis at CURVECHECK_REDIS_URL."
        _check_reachable(url)
    environment, socket_number = {"CURVECHECK_REDIS_URL": url}, listener.fileno()
    roles["worker"] = lambda: start_module("worker", [slots, "--follow-parent"], environment)
    roles["api"] = lambda: start_module("api.server", [socket_number], environment, [socket_number])

    running: dict[str, Process] = {}
    try:
        for role, start in roles.items():
            running[role] = start()
        address = address_of(listener)
        if _becomes_ready(address, running, stopping):
            print(
                _welcome(address, where, bool(settings.api_keys or settings.local_key)), flush=True
            )
        while not stopping.wait(RESTART_SECONDS):
            for role, process in running.items():
                if process.poll() is not None:
                    log("restarting", logging.WARNING, role=role, exit_code=process.returncode)
                    stop(process, grace=0)
                    running[role] = roles[role]()
    finally:
        listener.close()
        # The store goes last, so that the worker can hand its tasks back.
        server = running.pop("store", None)
        for process in reversed(running.values()):
            stop(process, STOP_SECONDS)
        if running and not asyncio.run(Retention(url, settings).finish(PURGE_SECONDS)):
            log("erased data may stay on the disk until the next start", logging.WARNING)
        if server:
            stop(server, STOP_SECONDS)


def _check_reachable(url: str) -> None:
    try:
        with connect(url) as client:
            client.ping()
    except redis.BusyLoadingError:
        pass
    except redis.RedisError as error:
        cause = "refuses the password" if "Auth" in type(error).__name__ else "does not answer"
        raise StartupError(f"The Redis at CURVECHECK_REDIS_URL {cause}.") from None


def _becomes_ready(address: str, running: dict[str, Process], stopping: threading.Event) -> bool:
    with httpx.Client(trust_env=False, timeout=0.5) as client:
        while not stopping.is_set():
            for role, process in running.items():
                if process.poll() is not None and process.returncode > 0:
                    raise StartupError(f"The {role} stopped as it started. The log above says why.")
                if process.returncode is not None:
                    return True
            with contextlib.suppress(httpx.TransportError):
                if client.get(f"{address}/readyz").is_success:
                    return True
            time.sleep(0.1)
    return False


def _welcome(address: str, where: str, has_keys: bool) -> str:
    curl = 'curl -s -H "Authorization: Bearer $CURVECHECK_API_KEY"' if has_keys else "curl -s"
    request = (
        '{"test": "covariance-score", "data": \'"$(' + f"{curl} {address}/v1/example.json"
        ')"\', "columns": {"subject": "patient", "time": "week", "response": "score"}}'
    )
    return (
        f"curvecheck is listening on {address} (the API's reference is at /docs).\n{where}\n"
        f"Try it on a simulated trial:\n\n  {curl} '{address}/v1/jobs?wait=30' -d '{request}'\n\n"
        "Press Ctrl-C to stop."
    )

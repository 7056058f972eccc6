"""The Celery application, and the one message that goes through it.

The store decides which task is next, so a message names no job: it only wakes a pool process to
ask. A message that is lost or doubled therefore costs nothing, and nothing here depends on
Celery's acknowledgements, visibility timeout or delayed tasks.
"""

import ssl
from urllib.parse import quote

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError
from redis.connection import parse_url

from services.store.keys import QUEUE

TAKE_TASKS = "curvecheck.take_tasks"


def celery_app(redis_url: str) -> Celery:
    app = Celery("curvecheck", set_as_current=False)
    url, tls = _broker(redis_url)
    app.conf.update(
        # These two win over a CELERY_BROKER_URL that was set for some other program.
        broker_read_url=url,
        broker_write_url=url,
        broker_use_ssl=tls,
        broker_transport_options={
            "ack_emulation": False,
            "socket_connect_timeout": 2,
            "socket_timeout": 10,
            "socket_keepalive": True,
            "priority_steps": [0],
        },
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
        accept_content=["json"],
        task_serializer="json",
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        worker_enable_remote_control=False,
        worker_prefetch_multiplier=1,
    )
    return app


def wake(app: Celery, processes: int) -> bool:
    """Wake pool processes, and return whether that worked. Upkeep makes up for a failure."""
    try:
        for _ in range(processes):
            app.send_task(TAKE_TASKS, ignore_result=True)
    except (KombuError, RedisError, OSError):
        return False
    return True


def _broker(redis_url: str) -> tuple[str, dict[str, object] | bool]:
    """Translate redis-py's URL. Left to itself, Celery would not verify a TLS certificate."""
    parts = parse_url(redis_url)  # type: ignore[no-untyped-call]
    user, password = (quote(parts.get(name, ""), safe="") for name in ("username", "password"))
    login, database = f"{user}:{password}@" if password else "", parts.get("db", 0)
    if "path" in parts:
        return f"redis+socket://{login}{parts['path']}?virtual_host={database}", False
    host = parts.get("host", "localhost")
    host = f"[{host}]" if ":" in host else host
    url = f"redis://{login}{host}:{parts.get('port', 6379)}/{database}"
    if not redis_url.startswith("rediss:"):
        return url, False
    given = {name: value for name, value in parts.items() if name.startswith("ssl_")}
    return url, {"ssl_cert_reqs": ssl.CERT_REQUIRED, **given}

"""Deliver the webhooks that are due, many at once and apart from every computation."""

import asyncio
import contextlib
import logging
import time
from collections import Counter

from pydantic_core import to_json
from redis import RedisError

from services.logs import log
from services.settings import Settings
from services.store.connection import as_dict, async_script, connect_async
from services.store.records import JobRecord, timestamp
from services.webhooks.guard import AllowList
from services.webhooks.schedule import next_step
from services.webhooks.secret import ADVICE, has_advised_size
from services.webhooks.sender import Reply, Sender

TICK_SECONDS = 0.2
MAX_AT_ONCE = 200
# A key with this many under way gets no more, so that its slow receiver leaves room for others.
BUSY_FROM = 100
# An attempt that was never recorded is made again this long after it must have timed out.
HOLD_MARGIN_SECONDS = 3


def event_body(job: JobRecord) -> bytes:
    webhook, request = job.json("webhook"), job.json("request")
    data = {
        "id": job.id,
        "test": job.text("test"),
        "status": job.status,
        "url": f"{webhook['base_url']}/v1/jobs/{job.id}",
        "metadata": request["metadata"],
    }
    if request["webhook"]["include_result"]:
        data |= {"result": job.result(), "error": job.json("error")}
    finished = timestamp(job.fields["finished"])
    return to_json({"type": f"job.{job.status}", "timestamp": finished, "data": data})


class Courier:
    def __init__(self, settings: Settings) -> None:
        self._default_secret = (
            settings.webhook_secret and settings.webhook_secret.get_secret_value()
        )
        if self._default_secret and not has_advised_size(self._default_secret):
            log(f"replace CURVECHECK_WEBHOOK_SECRET: {ADVICE}", logging.WARNING)
        allowed = AllowList.parse(settings.webhook_allow)
        self._sender = Sender(allowed, settings.webhook_timeout_seconds)
        self._client = connect_async(settings.store_url, settings.store_timeout_seconds)
        self._call = async_script(self._client, "deliveries")
        self._under_way: dict[asyncio.Task[None], bytes] = {}
        """Each delivery's owner."""

    async def run(self, stopping: asyncio.Event) -> None:
        hold = round(1000 * (self._sender.timeout + HOLD_MARGIN_SECONDS))
        while not stopping.is_set():
            with contextlib.suppress(RedisError):
                room = min(25, MAX_AT_ONCE - len(self._under_way))
                busy = [k for k, n in Counter(self._under_way.values()).items() if n >= BUSY_FROM]
                held_until, jobs = await self._call("claim", room, hold, *busy)
                for job in map(JobRecord, map(as_dict, jobs)):
                    task = asyncio.create_task(self._deliver(job, held_until))
                    self._under_way[task] = job.fields["owner"]
                    task.add_done_callback(self._under_way.pop)
            await asyncio.sleep(TICK_SECONDS)
        if self._under_way:
            await asyncio.wait(self._under_way, timeout=1)
        await self._client.aclose()

    async def _deliver(self, job: JobRecord, held_until: int) -> None:
        started = time.time()
        try:
            reply = await self._attempt(job)
        except Exception:
            log("webhook crashed", logging.ERROR, **job.log_fields)
            reply = Reply(error="The service failed while sending.")
        state, delay = next_step(reply, job.number("delivery_failures"))
        log("webhook attempt", state=state, status=reply.status_code, **job.log_fields)
        attempt = {
            "at": timestamp(1000 * started),
            "seconds": round(time.time() - started, 3),
            "status_code": reply.status_code,
            "error": reply.error,
        }
        with contextlib.suppress(RedisError):
            await self._call(
                "record", job.id, held_until, to_json(attempt), state, round(1000 * delay)
            )

    async def _attempt(self, job: JobRecord) -> Reply:
        webhook = job.json("webhook")
        secret = webhook["secret"] or self._default_secret
        if not secret:
            return Reply(error="The worker has no CURVECHECK_WEBHOOK_SECRET to sign with.")
        url = job.json("request")["webhook"]["url"]
        return await self._sender.send(url, secret, webhook["id"], event_body(job))

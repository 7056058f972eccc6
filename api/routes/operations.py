"""Health checks and metrics."""

from collections.abc import Iterator
from itertools import accumulate

from fastapi import APIRouter, Depends, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from api.access import authorise
from api.errors import documented
from api.schemas import Health
from api.state import TheService
from services.problems import refusal
from services.store.requests import ServiceStatus
from services.store.tasks import DURATION_BUCKETS
from shared_core.version import __version__

router = APIRouter(tags=["operations"], responses=documented(403))


@router.get("/healthz")
async def health() -> Health:
    """Answer if this process can serve. Use this for its liveness and readiness probes."""
    return Health(version=__version__)


@router.get("/readyz", responses=documented(503))
async def readiness(service: TheService) -> Health:
    """Answer 200 if the store answers and a worker is taking tasks.

    This describes the whole service. As a probe of the API, it would stop results being read
    whenever no worker runs.
    """
    if not await service.store.has_worker():
        detail = "No worker is taking tasks. Jobs wait until one is."
        raise refusal(503, "no_worker", detail, retry_after=1)
    return Health(version=__version__)


@router.get(
    "/metrics",
    response_class=PlainTextResponse,
    dependencies=[Depends(authorise)],
    responses=documented(401, 429, 503),
)
async def metrics(service: TheService) -> Response:
    """Return Prometheus text. The counts live in the store, so they cover every process."""
    await service.flush_counts()
    text = generate_latest(_StoreMetrics(await service.store.status()))
    return Response(text, media_type="text/plain; version=0.0.4")


class _StoreMetrics(Collector):
    def __init__(self, status: ServiceStatus) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, counters = self._status, self._status.counters
        for name, meaning, value in (
            ("queue_depth", "Jobs that wait to start.", counters.get("now queued", 0)),
            ("jobs_running", "Jobs that are running.", counters.get("now running", 0)),
            ("workers", "Workers that are taking tasks.", status.workers),
            ("webhooks_pending", "Webhooks still to deliver.", status.pending_deliveries),
            ("store_used_bytes", "The memory that Redis uses.", status.used_bytes),
            ("store_max_bytes", "Its maxmemory, or 0 for none.", status.max_bytes),
            ("store_largest_key_bytes", "The most that one key holds.", status.largest_key_bytes),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"curvecheck_{name}", meaning, value)
        waiting = GaugeMetricFamily(
            "curvecheck_tasks_waiting", "Tasks that wait for a process.", labels=["lane"]
        )
        for lane, tasks in status.waiting_tasks.items():
            waiting.add_metric([lane], tasks)
        yield waiting
        yield CounterMetricFamily(
            "curvecheck_retries", "Tasks queued again after a loss.", counters.get("retries", 0)
        )
        for name, meaning, prefix, labels in (
            ("jobs", "Jobs that ended.", "ended", ["test", "status"]),
            ("requests", "Requests that were answered.", "request", ["method", "route", "status"]),
            ("failures", "Jobs that failed.", "failure", ["code"]),
            ("webhook_attempts", "Attempts, by the state that they left.", "delivery", ["state"]),
        ):
            family = CounterMetricFamily(f"curvecheck_{name}", meaning, labels=labels)
            for values, count in self._labelled(prefix):
                family.add_metric(values, count)
            yield family
        durations = HistogramMetricFamily(
            "curvecheck_job_duration_seconds", "Compute time of succeeded jobs.", labels=["test"]
        )
        edges = [floatToGoString(edge) for edge in DURATION_BUCKETS]  # type: ignore[no-untyped-call]
        for (test,), seconds in self._labelled("seconds"):
            counts = accumulate(counters.get(f"bucket {test} {e}", 0) for e in DURATION_BUCKETS)
            durations.add_metric([test], list(zip(edges, counts, strict=True)), seconds)
        yield durations

    def _labelled(self, prefix: str) -> Iterator[tuple[list[str], float]]:
        for name, value in sorted(self._status.counters.items()):
            first, *labels = name.split()
            if first == prefix:
                yield labels, value

"""Probes and metrics."""

import itertools
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from marginald_service.build import build
from marginald_service.context import ALWAYS, Service, problems
from marginald_service.refusals import ProblemError
from marginald_service.security import Owner
from marginald_worker.contract.result import Documented
from marginald_worker.store.front import Census
from marginald_worker.store.script import LATENCY_BUCKETS, DiskError, UnavailableError

router = APIRouter(tags=["operations"])

_ONE_BLOCK = 4096


class Health(Documented):
    status: str = "ok"


class Readiness(Health):
    workers: int
    queued: int
    """Jobs that wait for a worker."""
    running: int


class Version(Documented):
    version: str
    build: str
    """A digest of the service's code, which tells apart two builds of one version."""
    active_jobs: int
    """Those queued or running, of every key. A pull job with no client is not counted."""


# Read now, since an upgrade may replace the files while the service runs.
_VERSION, _BUILD = version("marginald"), build()


@router.get("/v1/version", responses=ALWAYS)
async def get_version(service: Service, _: Owner) -> Version:
    """Which code the service runs, and whether it is at work."""
    census = await service.store.census()
    return Version(version=_VERSION, build=_BUILD, active_jobs=census.queued + census.running)


@router.get("/healthz")
async def get_health() -> Health:
    """The API process is alive."""
    return Health()


@router.get(
    "/readyz", responses=problems(_503="Redis is down or set up wrongly, or no worker is alive.")
)
async def get_readiness(service: Service) -> Readiness:
    """Redis answers and is set up to keep jobs, and a worker is alive."""
    # With `--fsync always`, a server whose disk is full exits, and so cannot say so itself.
    if service.settings.shelf and shutil.disk_usage(service.settings.folder).free < _ONE_BLOCK:
        raise DiskError
    await service.store.connection.check()
    if service.news.fault:
        raise UnavailableError(f"The API hears no news of jobs. {service.news.fault}")
    census = await service.store.census()
    if not census.workers:
        detail = "No worker is alive, so jobs would wait. Start one with `marginald worker`."
        raise ProblemError(503, "no_worker", detail, {"Retry-After": "1"})
    return Readiness(workers=census.workers, queued=census.queued, running=census.running)


@router.get("/metrics", response_class=PlainTextResponse, responses=ALWAYS)
async def get_metrics(service: Service, _: Owner) -> Response:
    """For Prometheus. The figures are the whole deployment's, whichever API process is asked."""
    text = generate_latest(_Metrics(await service.store.census()))
    return Response(text, media_type="text/plain; version=0.0.4")


@dataclass(frozen=True)
class _Metrics:
    census: Census

    def collect(self) -> Iterator[Metric]:
        census, counts = self.census, self.census.counts
        for name, meaning, value in (
            ("queue_depth", "Jobs that wait for a worker.", census.queued),
            ("jobs_running", "Jobs that a worker holds.", census.running),
            ("jobs_parked", "Pull jobs that wait for a client.", census.parked),
            ("workers", "Worker processes that are alive.", census.workers),
        ):
            yield GaugeMetricFamily(f"marginald_{name}", meaning, value)
        outcomes = CounterMetricFamily("marginald_jobs", "Jobs that have ended.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            outcomes.add_metric([status], counts.get(status, 0))
        yield outcomes
        evaluations = counts.get("evaluations", 0)
        yield CounterMetricFamily("marginald_evaluations", "Points evaluated.", evaluations)
        totals = itertools.accumulate(counts.get(f"latency:{edge}", 0) for edge in LATENCY_BUCKETS)
        yield HistogramMetricFamily(
            "marginald_callback_latency_seconds",
            "How long callbacks take to answer a request.",
            list(zip(map(floatToGoString, LATENCY_BUCKETS), totals, strict=True)),
            counts.get("latency_sum", 0),
        )

"""The store as a worker sees it: the queue, its own heartbeat and the webhooks that are due."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import redis

from marginald_worker.contract.job import Delivery, Job
from marginald_worker.store.script import (
    CONNECTION,
    NEWS_FOR_WORKERS,
    SOURCE,
    Argument,
    milliseconds,
    translating_errors,
)


@dataclass(frozen=True)
class Claim:
    """`lost` counts the workers that died in a row with this job and no progress."""

    job_id: str
    attempt: int
    lost: int
    seconds_run: float
    request: bytes


@dataclass(frozen=True)
class DueWebhook:
    job: Job
    request: bytes
    seconds_since_end: float


class Queue:
    """Every method may raise `UnavailableError`."""

    def __init__(self, redis_url: str, lease_seconds: float) -> None:
        # One connection for each thread at most, so the pool needs no limit of its own.
        pool = redis.ConnectionPool.from_url(redis_url, max_connections=2**16, **CONNECTION)
        self._redis = redis.Redis(connection_pool=pool)
        self._script = self._redis.register_script(SOURCE)
        self._lease = milliseconds(lease_seconds)
        self._worker = uuid.uuid4().hex

    def call(self, operation: str, *arguments: Argument) -> Any:
        with translating_errors():
            return self._script(args=[operation, *arguments])

    def claim(self, take_over: bool) -> Claim | None:
        """The next job; with `take_over`, first any whose worker has gone silent."""
        if not (found := self.call("claim", self._lease, int(take_over))):
            return None
        job_id, attempt, lost, run, request = found
        return Claim(job_id.decode(), attempt, lost, run / 1000, request)

    def beat(self, claims: Sequence[Claim]) -> tuple[list[bool], bool]:
        """Renew the leases. Tells whether each still holds, and whether other jobs wait."""
        held: list[Argument] = []
        for claim in claims:
            held += claim.job_id, claim.attempt
        current, waiting = self.call("beat", self._worker, self._lease, *held)
        return [bool(flag) for flag in current], bool(waiting)

    def leave(self) -> None:
        self.call("leave", self._worker)

    def news(self) -> Iterator[tuple[str, str]]:
        """Pairs of a kind and a job's id, for as long as the connection lasts."""
        with translating_errors(), self._redis.pubsub() as channel:
            channel.subscribe(NEWS_FOR_WORKERS)
            while True:
                message = channel.get_message(timeout=5)
                if message is None:
                    channel.ping()
                elif message["type"] == "subscribe":
                    yield "queued", ""  # some may have been while nobody listened
                elif message["type"] == "message":
                    kind, _, job_id = message["data"].decode().partition(" ")
                    yield kind, job_id

    def claim_webhook(self, lease_seconds: float) -> DueWebhook | None:
        if not (found := self.call("claim_webhook", milliseconds(lease_seconds))):
            return None
        return DueWebhook(Job.from_view(found[0]), found[1], found[2] / 1000)

    def report_webhook(self, job_id: str, delivery: Delivery, retry_in: float | None) -> None:
        pause = "" if retry_in is None else milliseconds(retry_in)
        self.call("report_webhook", job_id, delivery.model_dump_json(), pause)

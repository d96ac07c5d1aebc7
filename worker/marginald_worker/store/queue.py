"""The store as a worker sees it: the queue, its own heartbeat and the webhooks that are due."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from marginald_worker.contract.job import Delivery, Job
from marginald_worker.contract.parameters import PARAMETER_LIST, Parameter
from marginald_worker.store.connection import Connection
from marginald_worker.store.script import NEWS_FOR_WORKERS, Argument, milliseconds


@dataclass(frozen=True, eq=False)
class Claim:
    """`attempt` counts the job's starts, and `lost` the workers lost in a row with no progress.

    The store takes a worker's calls only while its `fence` is the job's newest.
    `searched` is the parameters under which a job that this one refines sought the modes for it.
    """

    job_id: str
    fence: int
    attempt: int
    lost: int
    seconds_run: float
    request: bytes
    searched: list[Parameter] | None

    @property
    def searched_before(self) -> bool:
        return self.searched is not None


@dataclass(frozen=True)
class DueWebhook:
    job: Job
    request: bytes
    seconds_since_end: float


class Queue:
    """Every method may raise `UnavailableError`."""

    def __init__(self, redis_url: str, lease_seconds: float) -> None:
        self.connection = Connection(redis_url)
        self._lease = milliseconds(lease_seconds)
        self._worker = uuid.uuid4().hex

    def call(self, operation: str, *arguments: Argument) -> Any:
        return self.connection.call(operation, *arguments)

    def claim(self, take_over: bool) -> Claim | None:
        """The next job; with `take_over`, first any whose worker has gone silent."""
        found = self.call("claim", self._lease, int(take_over))
        return _read_claim(found) if found else None

    def claim_newest(self, since: int) -> tuple[int, Claim] | None:
        """The last job queued after `since`, unless it was claimed so before, and when it came."""
        found = self.call("claim_newest", self._lease, since)
        return (found[0], _read_claim(found[1])) if found else None

    def beat(self, claims: Sequence[Claim]) -> tuple[list[bool], bool]:
        """Renew the leases. Tells whether each still holds, and whether other jobs wait."""
        held: list[Argument] = []
        for claim in claims:
            held += claim.job_id, claim.fence
        current, waiting = self.call("beat", self._worker, self._lease, *held)
        return [bool(flag) for flag in current], bool(waiting)

    def leave(self) -> None:
        self.call("leave", self._worker)

    def news(self) -> Iterator[tuple[str, str]]:
        """Listening begins with `queued`, since a job may have come while nobody listened."""
        for kind, job_id in self.connection.news(NEWS_FOR_WORKERS):
            yield kind or "queued", job_id

    def claim_webhook(self, lease_seconds: float) -> DueWebhook | None:
        if not (found := self.call("claim_webhook", milliseconds(lease_seconds))):
            return None
        return DueWebhook(Job.from_view(found[0]), found[1], found[2] / 1000)

    def report_webhook(self, job_id: str, delivery: Delivery, retry_in: float | None) -> None:
        pause = "" if retry_in is None else milliseconds(retry_in)
        self.call("report_webhook", job_id, delivery.model_dump_json(), pause)


def _read_claim(found: list[Any]) -> Claim:
    job_id, fence, attempt, lost, run, request, searched = found
    parameters = PARAMETER_LIST.validate_json(searched) if searched else None
    return Claim(job_id.decode(), fence, attempt, lost, run / 1000, request, parameters)

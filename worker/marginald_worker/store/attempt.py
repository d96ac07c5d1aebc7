"""One worker's turn at a job. The store refuses every call once a newer attempt has begun."""

import itertools
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from marginald_worker.contract.problem_details import ProblemDetails
from marginald_worker.contract.result import Summary
from marginald_worker.inference.problem import Array, Progress, Values
from marginald_worker.store import entries
from marginald_worker.store.queue import Claim, Queue
from marginald_worker.store.script import (
    LATENCY_BUCKETS,
    Argument,
    RefusedError,
    UnavailableError,
    milliseconds,
)

_RETRY_SECONDS = 0.2
_ALL = 2**31

RoundState = Literal["answered", "open", "parked", "abandoned"]


class InterruptedJobError(BaseException):
    """This worker is done with the job, which has ended or is for another to go on with.

    It is no `Exception`, so that nothing on the way up mistakes it for a fault.
    """


@dataclass(frozen=True)
class JournalState:
    """Entries from `trusted` on came from a pull client that has not passed a probe."""

    length: int
    size_in_bytes: int
    like: Values | None
    trusted: int | None


class Attempt:
    """Calls wait out an outage of Redis, so that an answer in hand is never dropped."""

    def __init__(self, queue: Queue, claim: Claim) -> None:
        self.claim = claim
        self._queue = queue
        self._over = threading.Event()
        self._metrics: Counter[str] = Counter()
        self._latency = 0.0

    def interrupt(self) -> None:
        """From any thread: make the next call or check raise."""
        self._over.set()

    def check(self) -> None:
        if self._over.is_set():
            raise InterruptedJobError

    def journal_state(self) -> JournalState:
        length, size, columns, trusted = self._call("journal_state")
        like = entries.unpack_columns(columns)
        return JournalState(length, size, like, None if trusted is None else int(trusted))

    def entries(self, which: str, first: int = 0, stop: int = _ALL) -> Iterator[bytes]:
        """Of the `journal`, or of a pull client's answers to a `probe`."""
        while first < stop and (page := self._call("entries", which, first, stop - 1)):
            yield from page
            first += len(page)

    def append(self, position: int, entry: bytes, rows: int, like: Values | None) -> None:
        amounts: list[Argument] = ["latency_sum", self._latency] if self._metrics else []
        for pair in self._metrics.items():
            amounts += pair
        self._call("append", position, entry, rows, entries.pack_columns(like), *amounts)
        self._metrics.clear()
        self._latency = 0.0

    def observe_latency(self, seconds: float) -> None:
        """It is stored with the next batch."""
        self._metrics[f"latency:{next(edge for edge in LATENCY_BUCKETS if seconds <= edge)}"] += 1
        self._latency += seconds

    def report(self, progress: Progress) -> None:
        error = "" if progress.cdf_error is None else float(progress.cdf_error)
        with suppress(UnavailableError):
            self._call_once("report", progress.stage, error)

    def absolve(self) -> None:
        """Clear the job of having killed its earlier workers."""
        self._call("absolve")

    def offer(self, points: Array, probing: bool) -> None:
        packed = points.astype(entries.FLOAT).tobytes()
        self._call("offer", packed, len(points), int(probing))

    def await_round(self, patience: float, seconds_left: float) -> RoundState:
        state: RoundState = self._call(
            "await_round", milliseconds(patience), milliseconds(seconds_left)
        ).decode()
        return state

    def withdraw(self) -> None:
        self._call("withdraw")

    def trust(self) -> None:
        self._call("trust")

    def distrust(self, rows_kept: int) -> None:
        self._call("distrust", rows_kept)

    def succeed(self, summary: Summary, fields: Mapping[str, bytes]) -> None:
        error = "" if summary.cdf_error is None else summary.cdf_error
        bulk: list[Any] = [*itertools.chain.from_iterable(fields.items())]
        self._call("succeed", summary.model_dump_json(), int(summary.converged), error, *bulk)

    def fail(self, problem: ProblemDetails) -> None:
        self._call("fail", problem.model_dump_json())

    def release(self) -> None:
        """Hand the job to another worker at once. If that fails, its lease does so later."""
        with suppress(UnavailableError, RefusedError):
            self._queue.call("release", self.claim.job_id, self.claim.attempt)

    def _call(self, operation: str, *arguments: Argument) -> Any:
        while True:
            try:
                return self._call_once(operation, *arguments)
            except UnavailableError:
                self._over.wait(_RETRY_SECONDS)

    def _call_once(self, operation: str, *arguments: Argument) -> Any:
        self.check()
        try:
            return self._queue.call(operation, self.claim.job_id, self.claim.attempt, *arguments)
        except RefusedError:
            raise InterruptedJobError from None

"""One worker's turn at a job. The store refuses every call once a newer attempt has begun."""

import itertools
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, cast

from marginald_worker.contract.problem_details import ProblemDetails
from marginald_worker.contract.result import Summary
from marginald_worker.contract.signature import Signature
from marginald_worker.inference.problem import Array, Progress, Values
from marginald_worker.store import entries, packed_results
from marginald_worker.store.entries import Entry, Runs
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

RoundState = Literal["answered", "open", "failures", "deserted", "abandoned"]


class InterruptedJobError(BaseException):
    """This worker is done with the job, which has ended or is for another to go on with.

    It is no `Exception`, so that nothing on the way up mistakes it for a fault.
    """


@dataclass(frozen=True)
class JournalState:
    """Entries from `trusted` on came from a pull client that has not passed a check.

    The first `inherited` entries came with `refine`, and the first `given_as_data` of them are
    from before the posterior last changed. `failed_points` counts this job's own. It is `mixed`
    if the entries in doubt may be from another client than the present one.
    """

    length: int
    size_in_bytes: int
    like: Values | None
    trusted: int | None
    inherited: int
    given_as_data: int
    failed_points: int
    passed_checks: int
    mixed: bool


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
        length, size, columns, trusted, *counts = self._call("journal_state")
        like = entries.unpack_columns(columns)
        return JournalState(length, size, like, None if trusted is None else int(trusted), *counts)

    def earlier_evaluations(self, signature: Signature) -> Runs | None:
        """Those that the request brought."""
        packed = self._call("earlier")
        return None if packed is None else entries.unpack([packed], signature, None)

    def entries(self, which: str, first: int = 0, stop: int = _ALL) -> Iterator[bytes]:
        """Of the `journal`, or of a pull client's answers to a `probe`."""
        while first < stop and (page := self._call("entries", which, first, stop - 1)):
            yield from page
            first += len(page)

    def append(self, position: int, entry: Entry) -> None:
        amounts: list[Argument] = ["latency_sum", self._latency] if self._metrics else []
        for pair in self._metrics.items():
            amounts += pair
        self._call("append", position, *entry, *amounts)
        self._metrics.clear()
        self._latency = 0.0

    def observe_latency(self, seconds: float) -> None:
        """It is stored with the next batch."""
        self._metrics[f"latency:{next(edge for edge in LATENCY_BUCKETS if seconds <= edge)}"] += 1
        self._latency += seconds

    def report(self, progress: Progress) -> None:
        error = "" if progress.cdf_error is None else float(progress.cdf_error)
        expected = int(progress.expected_evaluations or 0) or ""
        with suppress(UnavailableError):
            self._call_once("report", progress.stage, error, expected)

    def store_interim(self, summary: Summary, fields: Mapping[str, bytes]) -> None:
        """It replaces the last one. A store that is down or full goes without."""
        bulk: list[Any] = [*itertools.chain.from_iterable(fields.items())]
        with suppress(UnavailableError):
            self._call_once(
                "store_interim", packed_results.SUMMARY, summary.model_dump_json(), *bulk
            )

    def store_checkpoint(self, state: bytes) -> None:
        """It replaces the last, and is kept with the job. A store in trouble goes without."""
        with suppress(UnavailableError):
            self._call_once("store_checkpoint", state)

    def checkpoints(self) -> tuple[bytes | None, bytes | None]:
        """The last one of this posterior, and that of another posterior which this job refines."""
        own, former = self._call("checkpoints")
        return own, former

    def announce(self, point: Array) -> int:
        """Say what this process evaluates next. Returns how many workers have died at it."""
        return int(self._call("announce", point.astype(entries.FLOAT).tobytes()))

    def absolve(self) -> None:
        """Clear the job of having killed its earlier workers."""
        self._call("absolve")

    def offer(self, points: Array, probing: bool, most_rows: int) -> None:
        """Open a round for pull clients, none of whose batches will have more than `most_rows`."""
        packed = points.astype(entries.FLOAT).tobytes()
        self._call("offer", packed, len(points), int(probing), most_rows)

    def await_round(self, patience: float, failed_points: int) -> RoundState:
        """`failures` if there are more than `failed_points`; `deserted` if clients have left."""
        state: bytes = self._call("await_round", milliseconds(patience), failed_points)
        return cast(RoundState, state.decode())

    def park(self, patience: float, seconds_left: float) -> bool:
        """Give the job up until its round is answered. False if a client has come meanwhile."""
        return bool(self._call("park", milliseconds(patience), milliseconds(seconds_left)))

    def withdraw(self) -> None:
        self._call("withdraw")

    def trust(self) -> None:
        self._call("trust")

    def distrust(self) -> None:
        self._call("distrust")

    def succeed(self, summary: Summary, fields: Mapping[str, bytes]) -> None:
        error = "" if summary.cdf_error is None else summary.cdf_error
        bulk: list[Any] = [*itertools.chain.from_iterable(fields.items())]
        self._call("succeed", summary.model_dump_json(), int(summary.converged), error, *bulk)

    def fail(self, problem: ProblemDetails) -> None:
        self._call("fail", problem.model_dump_json())

    def release(self) -> None:
        """Hand the job to another worker at once. If that fails, its lease does so later."""
        with suppress(UnavailableError, RefusedError):
            self._queue.call("release", self.claim.job_id, self.claim.fence)

    def _call(self, operation: str, *arguments: Argument) -> Any:
        while True:
            try:
                return self._call_once(operation, *arguments)
            except UnavailableError:
                self._over.wait(_RETRY_SECONDS)

    def _call_once(self, operation: str, *arguments: Argument) -> Any:
        self.check()
        try:
            return self._queue.call(operation, self.claim.job_id, self.claim.fence, *arguments)
        except RefusedError:
            raise InterruptedJobError from None

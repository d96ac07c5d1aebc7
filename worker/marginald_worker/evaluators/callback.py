"""Evaluate points by sending them, in batches, to the user's server."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginald_worker.contract.decoding import TooLargeError
from marginald_worker.contract.endpoints import Callback
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.reply import ReplyError
from marginald_worker.errors import JobError
from marginald_worker.evaluators.pacing import Pace
from marginald_worker.evaluators.protocols import BatchProtocol, Protocol
from marginald_worker.evaluators.retries import Failure, Kind, Streak
from marginald_worker.evaluators.source import Checkpoint, Keep, Source
from marginald_worker.evaluators.umbridge import UmBridge
from marginald_worker.inference.problem import Array
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.client import Answer, Client
from marginald_worker.outbound.network import GuardedNetwork

_CHECKPOINT_SECONDS = 0.1


def open_callback(
    callback: Callback,
    *,
    job_id: str,
    names: Sequence[str],
    context: Any,
    rule: AddressRule,
    limits: Limits,
    answered_before: bool = False,
    observe: Callable[[float], None] = lambda seconds: None,
) -> Source:
    """`answered_before` makes it ride out an outage at once; `observe` is told each latency."""
    is_umbridge = callback.protocol == "umbridge"
    client = Client(
        callback.url,
        callback.headers,
        GuardedNetwork(rule),
        timeout=callback.timeout,
        max_bytes=limits.max_reply_bytes,
        # On a kept connection plumber's replies wait 40 ms for a delayed ACK, and a balancer
        # cannot spread the requests. So it is kept only where new ones would cost more.
        keep_alive=is_umbridge or callback.url.startswith("https:"),
    )
    protocol: Protocol = (
        UmBridge(callback.model, len(names), context, limits)
        if is_umbridge
        else BatchProtocol(job_id, names, context, limits)
    )
    batch_size = 1 if is_umbridge else callback.batch_size
    pace = Pace(batch_size, callback.concurrency, callback.timeout, limits.max_reply_bytes)
    return _CallbackSource(
        client,
        protocol,
        pace,
        names,
        callback.concurrency,
        limits.callback_patience,
        answered_before,
        observe,
    )


@dataclass
class _CallbackSource:
    client: Client
    protocol: Protocol
    pace: Pace
    names: Sequence[str]
    concurrency: int
    patience: float
    has_answered: bool
    observe: Callable[[float], None]

    def evaluate(self, points: Array, keep: Keep, checkpoint: Checkpoint) -> None:
        _Round(self, points, keep).run(checkpoint)

    def close(self) -> None:
        self.client.close()


class _Round:
    """One call of `evaluate`: rows wait, are sent, and come back answered or to wait again."""

    def __init__(self, source: _CallbackSource, points: Array, keep: Keep) -> None:
        self._source = source
        self._points = points
        self._keep = keep
        self._waiting = deque([range(len(points))] if len(points) else [])
        # A request with no rows is one of the protocol's opening questions.
        self._open: dict[Future[Answer], range] = {}
        self._streaks: dict[range, Streak] = {}
        self._sent = 0
        self._resume_at = 0.0
        self._error: JobError | None = None

    def run(self, checkpoint: Checkpoint) -> None:
        """After a failure, the requests still open are seen out, since they are paid for."""
        try:
            while self._open or (self._waiting and not self._error):
                checkpoint()
                pause = self._resume_at - time.monotonic()
                if pause <= 0 and not self._error:
                    self._send_more()
                timeout = min(pause, _CHECKPOINT_SECONDS) if pause > 0 else _CHECKPOINT_SECONDS
                if self._open:
                    wait(self._open, timeout, FIRST_COMPLETED)
                else:
                    time.sleep(timeout)
                while done := next((future for future in self._open if future.done()), None):
                    self._settle(done, self._open.pop(done))
        finally:
            for future in self._open:
                future.cancel()
        if self._error:
            raise self._error

    def _send_more(self) -> None:
        source = self._source
        if question := source.protocol.question():
            if not self._open:
                self._open[source.client.send(*question)] = range(0)
            return
        while self._waiting and len(self._open) < source.concurrency:
            rows = self._next_rows()
            request = source.protocol.request(self._points[rows.start : rows.stop])
            self._open[source.client.send(*request)] = rows

    def _next_rows(self) -> range:
        pace, rows = self._source.pace, self._waiting.popleft()
        if rows in self._streaks and len(rows) <= pace.size:
            return rows  # a retry is the same batch, under the same id
        size = pace.next_size(len(rows) + sum(map(len, self._waiting)), self._sent)
        self._sent += 1
        if rows[size:]:
            self._waiting.appendleft(rows[size:])
        return rows[:size]

    def _settle(self, future: Future[Answer], rows: range) -> None:
        source = self._source
        try:
            answer = future.result()
        except JobError as error:
            return self._failed(Failure.of_error(error), rows)
        source.observe(answer.seconds)
        if not answer.ok:
            return self._failed(Failure.of_status(answer, source.client), rows)
        try:
            text = _text_of(answer)
            if not rows:
                self._streaks.clear()
                return source.protocol.learn(text)
            values = source.protocol.values(text, len(rows))
        except JobError as error:
            return self._failed(Failure.of_error(error, source.client.quote(answer)), rows)
        self._keep(slice(rows.start, rows.stop), values)
        source.has_answered = True
        n_finite = int(np.isfinite(values.log_density).sum())
        return source.pace.answered(len(rows), n_finite, answer.seconds, len(text))

    def _failed(self, failure: Failure, rows: range) -> None:
        if len(rows) > 1 and self._send_smaller(failure, rows):
            return
        source, now = self._source, time.monotonic()
        streak = self._streaks.setdefault(rows, Streak(now))
        pause = streak.pause(failure, now, source.patience, source.has_answered)
        if pause is not None:
            self._resume_at = max(self._resume_at, now + pause)
            self._waiting.extendleft([rows] if rows else [])
        elif self._error is None:
            point = ""
            if len(rows) == 1 and failure.kind in (Kind.CRASH, Kind.SLOW):
                pairs = zip(source.names, self._points[rows.start].tolist(), strict=True)
                point = f"The point was {', '.join(f'{name} = {x!r}' for name, x in pairs)}."
            self._error = failure.final(streak.summary(failure, now), point)

    def _send_smaller(self, failure: Failure, rows: range) -> bool:
        if failure.kind is Kind.CRASH and failure.retry_after is None:
            # Halving finds the point at which the model fails, and saves those before it.
            self._waiting.extendleft([rows[len(rows) // 2 :], rows[: len(rows) // 2]])
        elif failure.kind is Kind.SLOW:
            self._source.pace.too_slow(len(rows))
            self._waiting.appendleft(rows)
        elif failure.kind is Kind.LARGE:
            self._source.pace.too_large(len(rows))
            self._waiting.appendleft(rows)
        else:
            return False
        return True


def _text_of(answer: Answer) -> bytes:
    try:
        return answer.text()
    except ValueError as error:
        advice = ", the limit that --max-reply-bytes sets" * isinstance(error, TooLargeError)
        raise ReplyError(f"The reply cannot be read: {error}{advice}.") from None

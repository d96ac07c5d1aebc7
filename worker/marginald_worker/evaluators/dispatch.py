"""Send a round of points to a callback in batches, and deal with the requests that fail."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace

import numpy as np

from marginald_worker.contract.decoding import TooLargeError
from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.reply import ReplyError
from marginald_worker.errors import JobError
from marginald_worker.evaluators.pacing import Pace
from marginald_worker.evaluators.protocols import Protocol
from marginald_worker.evaluators.retries import Failure, Kind, Streak
from marginald_worker.evaluators.source import CHECKPOINT_SECONDS, Checkpoint, Keep, split
from marginald_worker.evaluators.suspects import Suspects
from marginald_worker.inference.problem import Array
from marginald_worker.outbound.client import Answer, Client

# Requests that hold none of the round's rows: one of the protocol's opening questions, and a point
# that was answered before.
_QUESTION, _WITNESS = range(0), range(-1, 0)
# Each step of the search for a point that hangs or crashes costs a timeout or a restart.
_WAYS_IF_COSTLY = 64


@dataclass
class CallbackSource:
    client: Client
    protocol: Protocol
    pace: Pace
    names: Sequence[str]
    concurrency: int
    patience: float
    has_answered: bool
    observe: Callable[[float], None]
    suspects: Suspects = field(default_factory=Suspects)

    def evaluate(self, points: Array, keep: Keep, checkpoint: Checkpoint) -> None:
        self.suspects.begin_round()
        _Round(self, points, keep).run(checkpoint)

    def close(self) -> None:
        self.client.close()


class _Round:
    """One call of `evaluate`: rows wait, are sent, and come back answered or to wait again."""

    def __init__(self, source: CallbackSource, points: Array, keep: Keep) -> None:
        self._source, self._suspects = source, source.suspects
        self._points = points
        self._keep = keep
        self._waiting = deque([range(len(points))] if len(points) else [])
        self._open: dict[Future[Answer], range] = {}
        self._streaks: dict[range, Streak] = {}
        self._replies: dict[range, list[bytes]] = {}
        self._sent = 0
        self._resume_at = 0.0
        self._error: JobError | None = None

    def run(self, checkpoint: Checkpoint) -> None:
        """After a failure, the requests still open are seen out, since they are paid for."""
        try:
            while self._open or ((self._waiting or self._suspects) and not self._error):
                checkpoint()
                pause = self._resume_at - time.monotonic()
                if pause <= 0 and not self._error:
                    self._send_more()
                timeout = min(pause, CHECKPOINT_SECONDS) if pause > 0 else CHECKPOINT_SECONDS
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
                self._open[source.client.send(*question)] = _QUESTION
            return
        while len(self._open) < source.concurrency and (rows := self._next_request()):
            self._open[source.client.send(*source.protocol.request(self._points_of(rows)))] = rows

    def _next_request(self) -> range | None:
        suspects, in_flight = self._suspects, self._open.values()
        if any(map(suspects.tried_alone, in_flight)):
            return None
        if rows := suspects.next_trial(in_flight):
            return None if in_flight and suspects.tried_alone(rows) else rows
        if suspects.needs_witness(other_work=bool(self._waiting or in_flight)):
            return None if in_flight else _WITNESS
        return self._next_rows() if self._waiting else None

    def _next_rows(self) -> range:
        pace, rows = self._source.pace, self._waiting.popleft()
        if rows in self._streaks and len(rows) <= pace.size:
            return rows  # a retry is the same batch, under the same id
        size = pace.next_size(len(rows) + sum(map(len, self._waiting)), self._sent)
        self._sent += 1
        if rows[size:]:
            self._waiting.appendleft(rows[size:])
        return rows[:size]

    def _points_of(self, rows: range) -> Array:
        if rows is _WITNESS and self._suspects.witness is not None:
            return self._suspects.witness
        return self._points[rows.start : rows.stop]

    def _settle(self, future: Future[Answer], rows: range) -> None:
        source, replies = self._source, self._replies.pop(rows, [])
        try:
            answer = future.result()
        except JobError as error:
            return self._failed(Failure.of_error(error), rows)
        source.observe(answer.seconds)
        if not answer.ok:
            return self._failed(Failure.of_status(answer, source.client), rows)
        try:
            text = _text_of(answer)
            if rows is _QUESTION:
                self._streaks.clear()
                return source.protocol.learn(text)
            replies.append(text)
            if message := source.protocol.follow_up(self._points_of(rows), replies):
                self._open[source.client.send(*message)], self._replies[rows] = rows, replies
                return None
            outcome = Outcome.of(source.protocol.values(replies, len(rows)))
        except JobError as error:
            return self._failed(Failure.of_error(error, source.client.quote(answer)), rows)
        source.has_answered = True
        self._suspects.answered(rows, self._points_of(rows), outcome)
        self._streaks.pop(_WITNESS, None)
        if rows is not _WITNESS:
            self._store(rows, _without_secrets(outcome, answer, source.client))
            n_finite = int(np.isfinite(outcome.log_density).sum())
            source.pace.answered(len(rows), n_finite, answer.seconds, len(text))
        return None

    def _store(self, rows: range, outcome: Outcome) -> None:
        try:
            self._keep(slice(rows.start, rows.stop), outcome)
        except JobError as error:
            self._error = self._error or error

    def _failed(self, failure: Failure, rows: range) -> None:
        source, suspects, kind = self._source, self._suspects, failure.kind
        suspects.failed(failure, rows)
        suspicious = failure.may_be_the_points and rows not in (_QUESTION, _WITNESS)
        if len(rows) > 1 and kind is Kind.LARGE and rows not in suspects:
            source.pace.too_large(len(rows))
            self._waiting.appendleft(rows)
        elif suspicious and len(rows) > 1 and kind is not Kind.DROPPED and rows not in suspects:
            self._blame(failure, rows)
        elif suspicious and suspects.witness is not None:
            if suspects.convicts(failure, rows):
                self._blame(failure, rows)
        elif (
            suspicious and kind is Kind.ERROR and not source.has_answered and rows in self._streaks
        ):
            self._blame(failure, rows)  # with no witness to ask, failing twice must do
        else:
            self._try_later(failure, rows)

    def _blame(self, failure: Failure, rows: range) -> None:
        if len(rows) == 1:
            self._store(rows, Outcome.failed([failure.at_a_point()]))
            return
        if failure.kind is Kind.SLOW:
            self._source.pace.too_slow(len(rows))
        parts = split(rows) if failure.kind is Kind.ERROR else split(rows, _WAYS_IF_COSTLY)
        self._waiting.extendleft(reversed(parts))

    def _try_later(self, failure: Failure, rows: range) -> None:
        source, now = self._source, time.monotonic()
        streak = self._streaks.setdefault(rows, Streak(now))
        pause = streak.pause(failure, now, source.patience, source.has_answered)
        if pause is None:
            remarks = streak.summary(failure, now), self._whereabouts(failure, rows)
            self._error = self._error or failure.final(*remarks)
            return
        self._resume_at = max(self._resume_at, now + pause)
        if rows not in (_QUESTION, _WITNESS) and rows not in self._suspects:
            self._waiting.appendleft(rows)

    def _whereabouts(self, failure: Failure, rows: range) -> str:
        """A sentence on the point at which the callback broke down, if one is known."""
        lead = "The point was"
        if (suspect := self._suspects.first()) is not None:
            lead, rows = "It has answered nothing since it failed at", suspect
        elif not failure.may_be_the_points:
            return ""
        if len(rows) != 1:
            return ""
        pairs = zip(self._source.names, self._points_of(rows)[0].tolist(), strict=True)
        return f"{lead} {', '.join(f'{name} = {x!r}' for name, x in pairs)}."


def _text_of(answer: Answer) -> bytes:
    try:
        return answer.text()
    except ValueError as error:
        advice = ", the limit that --max-reply-bytes sets" * isinstance(error, TooLargeError)
        raise ReplyError(f"The reply cannot be read: {error}{advice}.") from None


def _without_secrets(outcome: Outcome, answer: Answer, client: Client) -> Outcome:
    """A callback's messages are quoted as its error pages are, since they may echo a header."""
    errors = {
        row: error._replace(
            message=client.quote(replace(answer, headers={}, body=error.message.encode()))
        )
        for row, error in outcome.errors.items()
    }
    return Outcome.of(outcome, errors)

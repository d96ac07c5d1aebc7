"""What a running job and its worker tell each other."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from marginald_worker.inference.problem import BudgetSpentError
from marginald_worker.running.time_slices import Processor
from marginald_worker.store.attempt import Attempt, InterruptedJobError

# A job that has waited this long for an answer has left the processor to others.
_IDLE_SECONDS = 0.01
# A job that waits this long without harm is not what killed its last worker.
_INNOCENT_SECONDS = 0.2
_FOR_EVER = 1e9
LONG_JOB_SECONDS = 3.0
# A job that starts beside long ones goes first for this long, but for its longer waits.
_HEAD_START_SECONDS, _BRIEF_WAIT_SECONDS = 10.0, 0.05
# However many such jobs come, a long one computes for a while after each pause of this length.
_LONGEST_PAUSE_SECONDS, _RESPITE_SECONDS = 5.0, 1.0


class Turn:
    """`woken` is set when there is news of the job. `turns` is its worker's list of them all."""

    def __init__(
        self, attempt: Attempt, processor: Processor, turns: Sequence["Turn"] = ()
    ) -> None:
        self.attempt = attempt
        self._turns = turns
        self._claimed = time.monotonic()
        self._starts_ahead = any(turn.is_long for turn in list(turns))
        self._seconds_waited = self._respite_until = 0.0
        self._processor = processor
        self.woken = threading.Event()
        self._started = time.monotonic() - attempt.claim.seconds_run
        self._max_seconds = _FOR_EVER
        self._waiting_since: float | None = None
        self._step_began = 0.0  # by the clock of the job's own thread
        self._suspect = attempt.claim.lost > 0
        self._handing_over = False

    @property
    def busy(self) -> bool:
        return self._waited() < _IDLE_SECONDS

    @property
    def is_long(self) -> bool:
        """Whether it has computed for some seconds in this turn, apart from waiting for answers."""
        waited = self._seconds_waited + self._waited()
        return time.monotonic() - self._claimed - waited > LONG_JOB_SECONDS

    @property
    def has_head_start(self) -> bool:
        return self._starts_ahead and time.monotonic() - self._claimed < _HEAD_START_SECONDS

    @property
    def seconds_run(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self._max_seconds - self.seconds_run

    def limit_to(self, max_seconds: float | None) -> None:
        self._max_seconds = max_seconds or _FOR_EVER

    def interrupt(self) -> None:
        self.attempt.interrupt()
        self.woken.set()

    def hand_over(self) -> None:
        """Stop as soon as the batch in flight is stored."""
        self._handing_over = True

    @contextmanager
    def waiting(self, elsewhere: bool) -> Iterator[None]:
        """Surrounds a round of evaluations, which another process may be computing."""
        self.after_batch()
        self._waiting_since = time.monotonic() if elsewhere else None
        step_seconds = time.thread_time() - self._step_began
        self.leave_processor()
        try:
            yield
        finally:
            self._seconds_waited += self._waited()
            self._waiting_since = None
        self._give_way()
        in_line_since = time.monotonic()
        self._processor.take(self, 0.0 if self.has_head_start else step_seconds)
        self._seconds_waited += time.monotonic() - in_line_since
        self._step_began = time.thread_time()

    def leave_processor(self) -> None:
        self._processor.leave(self)

    def after_batch(self) -> None:
        if self._handing_over:
            raise InterruptedJobError

    def stop_if_asked(self) -> None:
        """For a job that is computing, and so has no batch in flight."""
        self._give_way()
        self.attempt.check()
        self.after_batch()

    def checkpoint(self) -> None:
        self._give_way()
        self.attempt.check()
        if self.seconds_left <= 0:
            raise BudgetSpentError("max_seconds")
        if self._suspect and self._waited() > _INNOCENT_SECONDS:
            self._suspect = False
            self.attempt.absolve()

    def _give_way(self) -> None:
        """A long job pauses while a later one has its head start, and so that one ends quickly."""
        began = time.monotonic()
        if self._waiting_since is not None or began < self._respite_until or not self.is_long:
            return
        while any(map(self._is_passed_by, list(self._turns))) and not self._handing_over:
            self.leave_processor()
            if time.monotonic() - began > _LONGEST_PAUSE_SECONDS:
                self._respite_until = time.monotonic() + _RESPITE_SECONDS
                return
            time.sleep(_BRIEF_WAIT_SECONDS)

    def _is_passed_by(self, other: "Turn") -> bool:
        is_later = other._claimed > self._claimed
        return is_later and other.has_head_start and other._waited() < _BRIEF_WAIT_SECONDS

    def _waited(self) -> float:
        since = self._waiting_since
        return 0.0 if since is None else time.monotonic() - since

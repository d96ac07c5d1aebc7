"""What a running job and its worker tell each other."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from marginald_worker.inference.problem import BudgetSpentError
from marginald_worker.running.time_slices import Processor
from marginald_worker.store.attempt import Attempt, InterruptedJobError

# A job that has waited this long for an answer has left the processor to others.
_IDLE_SECONDS = 0.01
# A job that waits this long without harm is not what killed its last worker.
_INNOCENT_SECONDS = 0.2
_FOR_EVER = 1e9


class Turn:
    """`woken` is set when there is news of the job."""

    def __init__(self, attempt: Attempt, processor: Processor) -> None:
        self.attempt = attempt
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
            self._waiting_since = None
        self._processor.take(self, step_seconds)
        self._step_began = time.thread_time()

    def leave_processor(self) -> None:
        self._processor.leave(self)

    def after_batch(self) -> None:
        if self._handing_over:
            raise InterruptedJobError

    def stop_if_asked(self) -> None:
        """For a job that is computing, and so has no batch in flight."""
        self.attempt.check()
        self.after_batch()

    def checkpoint(self) -> None:
        self.attempt.check()
        if self.seconds_left <= 0:
            raise BudgetSpentError("max_seconds")
        if self._suspect and self._waited() > _INNOCENT_SECONDS:
            self._suspect = False
            self.attempt.absolve()

    def _waited(self) -> float:
        since = self._waiting_since
        return 0.0 if since is None else time.monotonic() - since

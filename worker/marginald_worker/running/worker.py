"""A worker process: it claims jobs, runs each on a thread, and keeps their leases."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from threadpoolctl import threadpool_limits

from marginald_worker import logs
from marginald_worker.models.registry import Registry
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.running import webhooks
from marginald_worker.running.overtaking import Overtaking
from marginald_worker.running.runner import Runner
from marginald_worker.running.time_slices import Processor
from marginald_worker.running.turn import LONG_JOB_SECONDS, Turn
from marginald_worker.store.attempt import Attempt, InterruptedJobError
from marginald_worker.store.queue import Claim, DueWebhook, Queue
from marginald_worker.store.script import UnavailableError
from marginald_worker.worker_settings import WorkerSettings

logger = logging.getLogger(__name__)

_BEATS_IN_A_LEASE = 5
_LONGEST_BEAT_SECONDS = 1.0
_LOOK_SECONDS = 0.005
_RETRY_SECONDS = 0.2
_REMINDER_SECONDS = 60.0
# Jobs that compute are left to idle workers. But so that a long job does not hold up all that
# follow it, those that have waited for a beat join it, up to this many. Brief jobs end sooner one
# after another. Past that number, jobs start only by `Overtaking`.
_MOST_COMPUTING = 4
_MOST_DELIVERIES = 32
# At shutdown, batches in flight have this long to come back.
_GRACE_SECONDS = 3.0


class Worker:
    def __init__(self, settings: WorkerSettings, redis_url: str) -> None:
        self._settings = settings
        self._rule = AddressRule.parse(settings.allow_callbacks)
        self._runner = Runner(settings, Registry.load(settings.models), self._rule)
        self._queue = Queue(redis_url, settings.lease_seconds)
        self._beat_seconds = min(_LONGEST_BEAT_SECONDS, settings.lease_seconds / _BEATS_IN_A_LEASE)
        self._turns: list[Turn] = []
        self._processor = Processor()
        self._overtaking = Overtaking(self._queue)
        self._deliveries = threading.Semaphore(_MOST_DELIVERIES)
        self._stopping = threading.Event()
        self._jobs_wait = threading.Event()
        self._webhooks_wait = threading.Event()
        self._overdue = False
        self._remind_at: dict[str, float] = {}
        self._connected_since: float | None = None

    def run(self) -> None:
        """Work until SIGTERM or Ctrl-C, then hand every job over."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._stopping.set())
        threadpool_limits(1)
        for step in (self._beat, self._listen, self._claim, self._deliver):
            threading.Thread(target=self._repeat, args=[step], daemon=True).start()
        logger.info("Worker started")
        while not self._stopping.is_set():
            time.sleep(0.05)  # waiting on the event itself could deadlock with the signal handler
        self._hand_over()
        logger.info("Worker stopped")

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._stopping.is_set():
            try:
                step()
            except UnavailableError as error:
                self._report(error)
                self._connected_since = None
                self._stopping.wait(_RETRY_SECONDS)
            except Exception:
                logger.exception("A worker's loop met a fault")
                self._stopping.wait(1)

    def _report(self, error: UnavailableError) -> None:
        now = time.monotonic()
        if now >= self._remind_at.get(str(error), now):
            self._remind_at[str(error)] = now + _REMINDER_SECONDS
            logger.warning("%s The worker waits for it.", error)

    def _beat(self) -> None:
        turns = list(self._turns)
        current, waiting = self._queue.beat([turn.attempt.claim for turn in turns])
        self._connected_since = self._connected_since or time.monotonic()
        if self._settings.health_file:
            self._settings.health_file.touch()
        for turn, holds in zip(turns, current, strict=True):
            if not holds:
                turn.interrupt()
        self._overtaking.send_back_the_long(turns)
        was_waiting = self._jobs_wait.is_set()
        self._overdue = waiting and was_waiting
        self._jobs_wait.set()
        self._stopping.wait(self._beat_seconds)

    def _listen(self) -> None:
        for kind, job_id in self._queue.news():
            if kind == "queued":
                self._jobs_wait.set()
                continue
            if kind == "ended":
                self._webhooks_wait.set()
            for turn in list(self._turns):
                if turn.attempt.claim.job_id == job_id:
                    turn.interrupt() if kind == "ended" else turn.woken.set()

    def _claim(self) -> None:
        self._jobs_wait.wait()
        computing = [turn for turn in list(self._turns) if turn.busy]
        held_up = self._overdue and any(t.seconds_run > LONG_JOB_SECONDS for t in computing)
        full = len(self._turns) >= self._settings.jobs_per_worker
        if full or (computing and not held_up):
            time.sleep(_LOOK_SECONDS)
            return
        if len(computing) >= _MOST_COMPUTING:
            self._overdue = False
            if not self._stopping.is_set() and (claim := self._overtaking.claim(computing)):
                self._start(claim)
            return
        self._jobs_wait.clear()
        self._overdue = False
        # After an outage every lease has lapsed, so their holders get time to renew them first.
        since = self._connected_since
        settled = since is not None and time.monotonic() - since > 2 * self._beat_seconds
        if not self._stopping.is_set() and (claim := self._queue.claim(take_over=settled)):
            self._jobs_wait.set()
            self._start(claim)

    def _start(self, claim: Claim) -> None:
        turn = Turn(Attempt(self._queue, claim), self._processor, self._turns)
        self._turns.append(turn)
        threading.Thread(target=self._run_job, args=[turn], daemon=True).start()

    def _run_job(self, turn: Turn) -> None:
        logs.current_job.set(turn.attempt.claim.job_id)
        logger.info("Job started", extra={"attempt": turn.attempt.claim.attempt})
        try:
            self._runner.run(turn)
        except InterruptedJobError:
            logger.info("Job left")
            turn.attempt.release()
        finally:
            turn.leave_processor()
            self._turns.remove(turn)

    def _deliver(self) -> None:
        self._webhooks_wait.wait(self._beat_seconds)
        self._webhooks_wait.clear()
        while due := self._queue.claim_webhook(2 * webhooks.TIMEOUT_SECONDS):
            self._deliveries.acquire()
            threading.Thread(target=self._run_delivery, args=[due], daemon=True).start()

    def _run_delivery(self, due: DueWebhook) -> None:
        try:
            webhooks.deliver(due, self._queue, self._rule, self._settings.webhook_retry_seconds)
        finally:
            self._deliveries.release()

    def _hand_over(self) -> None:
        with suppress(UnavailableError):
            self._queue.leave()
        deadline = time.monotonic() + min(_GRACE_SECONDS, self._settings.lease_seconds / 2)
        while self._turns and time.monotonic() < deadline:
            for turn in list(self._turns):
                turn.hand_over()
            time.sleep(0.02)
        for turn in list(self._turns):
            turn.attempt.release()

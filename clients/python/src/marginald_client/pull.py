"""Claim a pull job's batches and answer them, until the job ends."""

import queue
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import httpx
import numpy as np

from marginald_client.errors import FunctionError, MarginaldError
from marginald_client.function import LONGEST_MESSAGE, Failure, LogDensity
from marginald_client.pools import Engine
from marginald_client.service import Service

Batch = dict[str, Any]

_ANSWERED_ELSEWHERE = ("batch_already_answered", "batch_not_found")
# How often leases are renewed, a cancel is noticed and a cluster's width is read.
_TICK_SECONDS = 1
_MOST_CAUSES = 1000
# Each open batch takes a thread here, and a place in the URL of every claim.
_MOST_WORKERS = 4096


class Puller:
    """Keeps every worker of an engine busy with a batch of its own."""

    def __init__(self, service: Service, job_id: str, function: LogDensity, engine: Engine) -> None:
        self._service, self._job_id = service, job_id
        self._function, self._engine = function, engine
        self._read_width()
        self._held: dict[str, Batch] = {}
        self._finished: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.causes: dict[tuple[float, ...], BaseException | None] = {}
        """The function's exceptions, by point."""

    def run(self, on_progress: Callable[[], object]) -> None:
        """Returns when the job has ended, however it did."""
        try:
            self._loop(on_progress)
        except MarginaldError as error:
            if error.code != "job_ended":
                raise
        except KeyboardInterrupt:
            self._service.hurry()
            self._save_finished()
            raise

    def _loop(self, on_progress: Callable[[], object]) -> None:
        ticked, may_claim = time.monotonic(), True
        while True:
            if time.monotonic() - ticked >= _TICK_SECONDS:
                ticked, may_claim = time.monotonic(), True
                self._read_width()
                if self._held and not self._has_room():
                    self._call("POST", "", self._claim() | {"max_points": 0})
            while self._has_room() and (may_claim or not self._held):
                may_claim = self._start(self._call("POST", "", self._claim()))
                if not self._held:
                    on_progress()
            with suppress(queue.Empty):
                may_claim = self._answer(*self._finished.get(timeout=_TICK_SECONDS))
            on_progress()

    def _read_width(self) -> None:
        self._width = min(self._engine.width(), _MOST_WORKERS)

    def _has_room(self) -> bool:
        return len(self._held) < (self._width if self._engine.is_concurrent else 1)

    def _claim(self) -> dict[str, Any]:
        query: dict[str, Any] = {
            "workers" if self._engine.is_concurrent else "min_points": self._width
        }
        # The next round comes only after our answers, so we must not wait while we hold any.
        return query | ({"holding": ",".join(self._held)} if self._held else {"wait": 1})

    def _call(self, method: str, batch_id: str, query: dict[str, Any], body: Any = None) -> Any:
        path = f"/v1/jobs/{self._job_id}/batches/{batch_id}".rstrip("/")
        response = self._service.call(method, f"{path}?{httpx.QueryParams(query)}", body)
        return None if response.status_code == 204 else response.json()

    def _start(self, batch: Batch | None) -> bool:
        """Begin to evaluate a batch. Returns whether there was a new one."""
        if batch is None or batch["batch_id"] in self._held:
            return False
        self._held[batch["batch_id"]] = batch
        if self._engine.is_concurrent:
            threading.Thread(target=self._evaluate, args=(batch,), daemon=True).start()
        else:
            self._evaluate(batch)
        return True

    def _evaluate(self, batch: Batch) -> None:
        points = np.array(batch["points"], dtype=float)
        try:
            outcome: Any = self._engine.evaluate(self._function.for_batch(batch), points)
        except BaseException as error:
            if not (self._engine.is_concurrent or isinstance(error, Exception)):
                raise
            outcome = error
        self._finished.put((batch["batch_id"], outcome))

    def _answer(self, batch_id: str, outcome: Any) -> bool:
        """Send a batch's answers, and begin the next. Returns whether there may be more."""
        if isinstance(outcome, KeyboardInterrupt):
            raise outcome
        if isinstance(outcome, BaseException):
            message = f"The pool could not run the function ({Failure.of(outcome).message})."
            self._give_up(message)
            raise FunctionError(message, None, self._job_id) from outcome
        batch = self._held.pop(batch_id)
        records = list(map(self._record, batch["points"], outcome))
        query = self._claim() | {"next": "true"} if self._has_room() else {}
        try:
            following = self._call("PUT", batch_id, query, records)
        except KeyboardInterrupt:
            self._finished.put((batch_id, outcome))
            raise
        except MarginaldError as error:
            if error.code in _ANSWERED_ELSEWHERE:
                return True
            if error.code == "invalid_answer":
                self._held[batch_id] = batch
                self._give_up(error.detail)
            raise
        return self._start(following)

    def _record(self, point: list[float], answer: Any) -> Any:
        if not isinstance(answer, Failure):
            return answer
        if self.causes and answer.cause:  # the first keeps its variables, for a debugger
            traceback.clear_frames(answer.cause.__traceback__)
        if len(self.causes) >= _MOST_CAUSES:
            del self.causes[next(iter(self.causes))]
        self.causes[tuple(point)] = answer.cause
        return {"log_density": None, "error": answer.message}

    def _give_up(self, reason: str) -> None:
        """Leave the job open for another client, with the reason on its page."""
        self._save_finished()
        for batch_id in self._held:
            with suppress(MarginaldError):
                self._call("DELETE", batch_id, {"error": reason[:LONGEST_MESSAGE]})

    def _save_finished(self) -> None:
        """Send the answers that are in hand. Errors are left out: stopping may have caused them."""
        while not self._finished.empty():
            batch_id, outcome = self._finished.get()
            if isinstance(outcome, list) and not any(isinstance(a, Failure) for a in outcome):
                with suppress(MarginaldError):
                    self._call("PUT", batch_id, {}, outcome)
                    self._held.pop(batch_id, None)

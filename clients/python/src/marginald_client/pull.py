"""Claim a pull job's batches and answer them, until the job ends."""

import queue
import threading
import time
from contextlib import suppress
from typing import Any

import httpx

from marginald_client.errors import MarginaldError
from marginald_client.evaluator import Batch, Evaluator, could_not_run
from marginald_client.function import LONGEST_MESSAGE, Failure
from marginald_client.heartbeat import Heartbeat
from marginald_client.model_check import check_model
from marginald_client.progress import Progress
from marginald_client.service import Service

_ANSWERED_ELSEWHERE = ("batch_already_answered", "batch_not_found")
# How often an idle worker asks for points, and a cluster's width is read.
_TICK_SECONDS = 1


class Puller:
    """Keeps every worker of an engine busy with a batch of its own.

    With `takes_over`, it first frees the leases of clients that send no heartbeat.
    """

    def __init__(
        self, service: Service, job_id: str, evaluator: Evaluator, *, takes_over: bool = False
    ) -> None:
        self._service, self._job_id, self._evaluator = service, job_id, evaluator
        self._is_concurrent, self._width = evaluator.engine.is_concurrent, evaluator.width()
        self._takes_over = takes_over
        self._held: dict[str, Batch] = {}
        self._finished: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._heartbeat = Heartbeat(self._renew)

    def run(self, progress: Progress) -> None:
        """Returns when the job has ended, however it did."""
        self._service.has_runs_in_hand = True
        try:
            with self._heartbeat:
                self._loop(progress)
        except MarginaldError as error:
            if error.code in ("invalid_answer", "model_changed"):
                self._give_back(error.detail)
            if error.code != "job_ended":
                raise
        except KeyboardInterrupt:
            self._service.hurry()
            self._save_finished()
            raise
        finally:
            self._service.has_runs_in_hand = False

    def _loop(self, progress: Progress) -> None:
        ticked, may_claim = time.monotonic(), True
        while not progress.has_ended:
            if time.monotonic() - ticked >= _TICK_SECONDS:
                ticked, may_claim, self._width = time.monotonic(), True, self._evaluator.width()
            while self._has_room() and (may_claim or not self._held):
                may_claim = self._start(self._call("POST", "", self._claim()))
                if not self._held:
                    progress.update()
            with suppress(queue.Empty):
                may_claim = self._answer(*self._finished.get(timeout=_TICK_SECONDS))
            progress.update()

    def _has_room(self) -> bool:
        is_wide = self._is_concurrent and not self._evaluator.is_on_trial
        return len(self._held) < (self._width if is_wide else 1)

    def _claim(self) -> dict[str, Any]:
        query = self._heartbeat.promise()
        if self._evaluator.is_on_trial:
            query["max_points"] = 1
        else:
            query["workers" if self._is_concurrent else "min_points"] = self._width
        if self._takes_over:
            query["take_over"], self._takes_over = "true", False
        # The next round comes only after our answers, so we must not wait while we hold any.
        return query | ({"holding": ",".join(self._held)} if self._held else {"wait": 1})

    def _renew(self) -> None:
        if held := list(self._held):
            query = self._heartbeat.promise() | {"max_points": 0, "holding": ",".join(held)}
            self._service.try_once("POST", self._path("", query))

    def _path(self, batch_id: str, query: dict[str, Any]) -> str:
        path = f"/v1/jobs/{self._job_id}/batches/{batch_id}".rstrip("/")
        return f"{path}?{httpx.QueryParams(query | {'fingerprint': self._evaluator.fingerprint})}"

    def _call(self, method: str, batch_id: str, query: dict[str, Any], body: Any = None) -> Any:
        """The job may have had another client's function first. Ours is then checked against it."""
        try:
            response = self._service.call(method, self._path(batch_id, query), body)
        except MarginaldError as error:
            if error.code != "check_needed":
                raise
        else:
            return None if response.status_code == 204 else response.json()
        check_model(self._service, self._job_id, self._evaluator, is_shown=False)
        response = self._service.call(method, self._path(batch_id, query), body)
        return None if response.status_code == 204 else response.json()

    def _start(self, batch: Batch | None) -> bool:
        """Begin to evaluate a batch. Returns whether there was a new one."""
        if batch is None or batch["batch_id"] in self._held:
            return False
        self._held[batch["batch_id"]] = batch
        if self._is_concurrent:
            threading.Thread(target=self._evaluate, args=(batch,), daemon=True).start()
        else:
            self._evaluate(batch)
        return True

    def _evaluate(self, batch: Batch) -> None:
        try:
            outcome: Any = self._evaluator.answers(batch)
        except BaseException as error:
            if not (self._is_concurrent or isinstance(error, Exception)):
                raise
            outcome = error
        self._finished.put((batch["batch_id"], outcome))

    def _answer(self, batch_id: str, outcome: Any) -> bool:
        """Send a batch's answers, and begin the next. Returns whether there may be more."""
        if isinstance(outcome, KeyboardInterrupt):
            raise outcome
        if isinstance(outcome, BaseException):
            error = could_not_run(outcome, self._job_id)
            self._give_back(error.args[0])
            raise error from outcome
        batch = self._held.pop(batch_id)
        records = self._evaluator.records(batch, outcome)
        query = self._claim() | {"next": "true"} if self._has_room() else {}
        try:
            following = self._call("PUT", batch_id, query, records)
        except KeyboardInterrupt:
            self._finished.put((batch_id, outcome))
            raise
        except MarginaldError as error:
            if error.code in _ANSWERED_ELSEWHERE:
                return True
            self._held[batch_id] = batch
            raise
        return self._start(following)

    def _give_back(self, reason: str) -> None:
        """Leave the job open for another client, with the reason on its page."""
        self._save_finished()
        for batch_id in self._held:
            with suppress(MarginaldError):
                query = {"error": reason[:LONGEST_MESSAGE]}
                self._service.call("DELETE", self._path(batch_id, query))

    def _save_finished(self) -> None:
        """Send the answers that are in hand. Errors are left out: stopping may have caused them."""
        while not self._finished.empty():
            batch_id, outcome = self._finished.get()
            if isinstance(outcome, list) and not any(isinstance(a, Failure) for a in outcome):
                with suppress(MarginaldError):
                    self._service.call("PUT", self._path(batch_id, {}), outcome)
                    self._held.pop(batch_id, None)

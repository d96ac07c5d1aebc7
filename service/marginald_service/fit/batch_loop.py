"""Answer a pull job's batches with the user's model, several at once."""

import asyncio
from contextlib import suppress
from typing import Any

import httpx

from marginald_service.fit.model_check import check_model
from marginald_service.fit.runs import Runs
from marginald_service.fit.session import FitError, Session, job_path

# Each claim renews the leases that are held. They lapse after three beats are missed.
_HEARTBEAT_SECONDS = 5
_LONGEST_ERROR = 500
_NOT_NEEDED = ("job_ended", "batch_already_answered", "batch_not_found")


class Puller:
    """Holds a batch for each run that can be made at once, and claims another on answering one.

    With `takes_over`, it first frees the leases of clients that send no heartbeat.
    """

    def __init__(self, session: Session, job_id: str, runs: Runs, *, takes_over: bool) -> None:
        self._session, self._job_id, self._runs = session, job_id, runs
        self._takes_over = takes_over
        self._batches = f"{job_path(job_id)}/batches"
        self._held: set[str] = set()
        self._freed = asyncio.Event()

    async def run(self) -> None:
        """Until it is cancelled or the job ends."""
        try:
            async with asyncio.TaskGroup() as answers:
                while True:
                    batch = await self._claim()
                    if batch and batch["batch_id"] not in self._held:
                        self._held.add(batch["batch_id"])
                        answers.create_task(self._answer(batch))
        except ExceptionGroup as failures:
            first = failures.exceptions[0]
            if not (isinstance(first, FitError) and first.code == "job_ended"):
                raise first from None

    async def give_back(self, error: str | None) -> None:
        """Let the next client have our batches at once. The job's page shows `error`."""
        query = {"error": error[:_LONGEST_ERROR]} if error else {}
        with suppress(FitError):
            for batch_id in self._held:
                await self._session.call("DELETE", f"{self._batches}/{batch_id}", params=query)

    async def _claim(self) -> dict[str, Any] | None:
        if len(self._held) >= self._runs.width:
            self._freed.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._freed.wait(), _HEARTBEAT_SECONDS)
        query: dict[str, Any] = {"workers": self._runs.width, "heartbeat": _HEARTBEAT_SECONDS}
        query |= {"holding": ",".join(self._held)} if self._held else {}
        if len(self._held) >= self._runs.width:
            query["max_points"] = 0
        else:
            query["wait"] = _HEARTBEAT_SECONDS
            query |= {"max_points": 1} if self._runs.is_on_trial else {}
        query |= {"take_over": "true"} if self._takes_over else {}
        self._takes_over = False
        response = await self._call("POST", self._batches, query)
        return response.json() if response.status_code == 200 else None

    async def _answer(self, batch: dict[str, Any]) -> None:
        records = [await self._runs.evaluate(batch["names"], point) for point in batch["points"]]
        try:
            await self._call("PUT", f"{self._batches}/{batch['batch_id']}", {}, json=records)
        except FitError as error:
            if error.code not in _NOT_NEEDED:
                raise
        self._held.discard(batch["batch_id"])
        self._freed.set()

    async def _call(
        self, method: str, path: str, query: dict[str, Any], **options: Any
    ) -> httpx.Response:
        """The job may have had another client's model first. Ours is then checked against it."""
        options["params"] = query | {"fingerprint": self._runs.fingerprint}
        try:
            return await self._session.call(method, path, **options)
        except FitError as error:
            if error.code != "check_needed":
                raise
        await check_model(self._session, self._job_id, self._runs)
        return await self._session.call(method, path, **options)

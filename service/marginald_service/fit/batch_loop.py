"""Answer a pull job's batches with a program, several at once."""

import asyncio
from contextlib import suppress
from typing import Any

from marginald_service.fit.program import Program
from marginald_service.fit.session import FitError, Session

# Each claim renews the leases that are held, so this must be well short of a lease.
_RENEW_SECONDS = 5
_LONGEST_ERROR = 500
_NOT_NEEDED = ("job_ended", "batch_already_answered", "batch_not_found")


class Puller:
    """Holds up to `width` batches, and claims another as soon as it has answered one."""

    def __init__(self, session: Session, job_id: str, program: Program, width: int) -> None:
        self._session, self._program, self._width = session, program, width
        self._batches = f"/v1/jobs/{job_id}/batches"
        self._held: set[str] = set()
        self._freed = asyncio.Event()

    async def run(self) -> None:
        """Until it is cancelled or the job ends. No run of the program outlives it."""
        try:
            async with asyncio.TaskGroup() as runs:
                while True:
                    batch = await self._claim()
                    if batch and batch["batch_id"] not in self._held:
                        self._held.add(batch["batch_id"])
                        runs.create_task(self._answer(batch))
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
        if len(self._held) >= self._width:
            self._freed.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._freed.wait(), _RENEW_SECONDS)
        query: dict[str, Any] = {"workers": self._width}
        query |= {"holding": ",".join(self._held)} if self._held else {}
        query |= {"wait": _RENEW_SECONDS} if len(self._held) < self._width else {"max_points": 0}
        response = await self._session.call("POST", self._batches, params=query)
        return response.json() if response.status_code == 200 else None

    async def _answer(self, batch: dict[str, Any]) -> None:
        records = [
            await self._program.evaluate(dict(zip(batch["names"], point, strict=True)))
            for point in batch["points"]
        ]
        try:
            await self._session.call("PUT", f"{self._batches}/{batch['batch_id']}", json=records)
        except FitError as error:
            if error.code not in _NOT_NEEDED:
                raise
        self._held.discard(batch["batch_id"])
        self._freed.set()

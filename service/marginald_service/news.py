"""Wake the requests that wait on a job, from one subscription for the whole process."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from marginald_worker.store.front import Front
from marginald_worker.store.script import UnavailableError

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 0.2
_OWN_FAULT = "The service's log has the details."


class Listener:
    def __init__(self, kinds: Collection[str]) -> None:
        self.kinds = kinds
        self.event = asyncio.Event()

    async def wait(self, seconds: float) -> None:
        """Until there has been news since the last wait, or the time is up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.event.wait()
        self.event.clear()


class News:
    """`closing` tells requests to stop waiting, so that the service can shut down.

    `fault` says why no news is heard, for as long as none is.
    """

    def __init__(self) -> None:
        self.closing = False
        self.fault: str | None = None
        self._listeners: defaultdict[str, set[Listener]] = defaultdict(set)

    @contextmanager
    def listening(self, job_id: str, *kinds: str) -> Iterator[Listener]:
        listener = Listener(kinds)
        self._listeners[job_id].add(listener)
        try:
            yield listener
        finally:
            self._listeners[job_id].discard(listener)
            if not self._listeners[job_id]:
                del self._listeners[job_id]

    async def relay(self, store: Front) -> None:
        """Runs until it is cancelled, whatever goes wrong."""
        while True:
            try:
                async for kind, job_id in store.news():
                    self._pass_on(kind, job_id)
            except UnavailableError as error:
                if self.fault != str(error):
                    logger.warning("The API hears no news of jobs. %s", error)
                self.fault = str(error)
            except Exception:
                if self.fault != _OWN_FAULT:
                    logger.exception("The API hears no news of jobs")
                self.fault = _OWN_FAULT
            await asyncio.sleep(_RETRY_SECONDS)

    def _pass_on(self, kind: str, job_id: str) -> None:
        if not kind:
            self.fault = None
            self._wake_all()  # they may have missed news while Redis was away
        for listener in self._listeners.get(job_id, ()):
            if kind in listener.kinds:
                listener.event.set()

    def close(self) -> None:
        self.closing = True
        self._wake_all()

    def _wake_all(self) -> None:
        for listeners in self._listeners.values():
            for listener in listeners:
                listener.event.set()

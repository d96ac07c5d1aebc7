"""Wake the requests that wait on a job, from one subscription for the whole process."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from marginald_worker.store.front import Front
from marginald_worker.store.script import UnavailableError

_RETRY_SECONDS = 0.2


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
    """`closing` tells requests to stop waiting, so that the service can shut down."""

    def __init__(self) -> None:
        self.closing = False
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
        while True:
            with suppress(UnavailableError):
                async for kind, job_id in store.news():
                    if not job_id:
                        self._wake_all()  # they may have missed news while Redis was away
                    for listener in self._listeners.get(job_id, ()):
                        if kind in listener.kinds:
                            listener.event.set()
            await asyncio.sleep(_RETRY_SECONDS)

    def close(self) -> None:
        self.closing = True
        self._wake_all()

    def _wake_all(self) -> None:
        for listeners in self._listeners.values():
            for listener in listeners:
                listener.event.set()

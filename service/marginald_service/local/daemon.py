"""The local service's own process: `marginald serve` on loopback, until it has been idle."""

import asyncio
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from pydantic import Field, NonNegativeInt, PositiveFloat
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from marginald_service.build import build
from marginald_service.flags import read_settings
from marginald_service.local.folder import BUILD_HEADER, IDENTITY_HEADER, Folder
from marginald_service.refusals import ProblemError
from marginald_service.serve import serve
from marginald_service.serve_settings import ServeSettings, StartError
from marginald_worker.models.plugins import PluginError

logger = logging.getLogger("marginald_service.local")

_HOST = "127.0.0.1"
_LOOK_SECONDS = 0.25
_MOST_DEFAULT_WORKERS = 4
# Read now, since an upgrade may replace the files while the service runs.
_BUILD = f"{version('marginald')} {build()}"


def _default_workers() -> int:
    """One for every two cores that we may use: the user's function needs the others."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, min(cores // 2, _MOST_DEFAULT_WORKERS))


class LocalSettings(ServeSettings):
    workers: NonNegativeInt = Field(default_factory=_default_workers)
    idle_seconds: PositiveFloat = 600
    """Time with no request and no job at work after which the service stops."""


class IdleWatch:
    """Middleware that stops the service when it has been idle, or its record is removed.

    `has_work` tells whether a job can move. A pull job cannot once its client's lease has run
    out, so a client that is gone does not keep the service up.
    """

    def __init__(
        self,
        app: ASGIApp,
        folder: Folder,
        seconds: float,
        announced: asyncio.Event,
        has_work: Callable[[], Awaitable[bool]],
    ) -> None:
        self.app, self._folder, self._seconds, self._has_work = app, folder, seconds, has_work
        self._headers = [
            (IDENTITY_HEADER.encode(), folder.identity.encode()),
            (BUILD_HEADER.encode(), _BUILD.encode()),
        ]
        self._announced = announced
        self._requests = 0
        self._last_busy = time.monotonic()
        self._stopping = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            watch = asyncio.create_task(self._watch())
            try:
                return await self.app(scope, receive, send)
            finally:
                watch.cancel()
        if self._stopping:
            detail = "The local service is stopping. `marginald local` starts it again."
            refusal = ProblemError(503, "stopping", detail, {"Connection": "close"})
            return await refusal.response()(scope, receive, send)

        async def send_signed(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *self._headers]
            await send(message)

        self._requests += 1
        try:
            await self.app(scope, receive, send_signed)
        finally:
            self._requests -= 1
            self._last_busy = time.monotonic()

    async def _watch(self) -> None:
        await self._announced.wait()
        self._last_busy = time.monotonic()
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if not self._folder.record_file.exists():
                logger.info("Stopping, since %s was removed", self._folder.record_file)
                break
            if await self._has_work() or self._requests:
                self._last_busy = time.monotonic()
            elif time.monotonic() - self._last_busy >= self._seconds:
                logger.info("Stopping after %g s with no job and no client", self._seconds)
                break
        self._stopping = True
        signal.raise_signal(signal.SIGTERM)


def _usable_port(port: int) -> int:
    """That port, or 0, which takes a free one, if another program has it."""
    with suppress(OSError), socket.create_server((_HOST, port)):
        return port
    return 0


def run_daemon() -> None:
    settings = read_settings(LocalSettings, {"host": _HOST, "root_path": ""})
    settings = settings.model_copy(update={"port": _usable_port(settings.port)})
    folder, announced = Folder(settings.data_dir), asyncio.Event()

    def announce(url: str) -> None:
        folder.announce(url)
        announced.set()

    def watch(app: Any) -> None:
        from marginald_worker.store.script import UnavailableError

        async def has_work() -> bool:
            try:
                census = await app.state.context.store.census()
            except UnavailableError:
                return False
            return bool(census.queued or census.running)

        app.add_middleware(
            IdleWatch,
            folder=folder,
            seconds=settings.idle_seconds,
            announced=announced,
            has_work=has_work,
        )

    # Whoever started us may have ignored or blocked it, and we stop by it.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        serve(settings, announce, watch)
    finally:
        folder.record_file.unlink(missing_ok=True)


if __name__ == "__main__":
    try:
        run_daemon()
    except (StartError, PluginError) as error:
        sys.exit(str(error))

"""Call the script and hear the news, on a server that is checked and may fail over.

`Connection` is for a worker's threads, and `AsyncConnection` is the same for the API.
"""

import logging
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from redis import RedisError, exceptions

from marginald_worker.store import server_checks
from marginald_worker.store.script import (
    SOURCE,
    Argument,
    ReplicaError,
    UnavailableError,
    UnfitError,
    translating_errors,
)
from marginald_worker.store.urls import open_async_client, open_client

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 5.0
_QUIET_SECONDS = 5.0
_MOST_ASYNC_CONNECTIONS = 32
# An unfit store is given no new work, but what it holds can still be finished, read and deleted.
_NEW_WORK = ("submit", "put_model", "claim", "claim_newest")
_SIGNS_OF_FAILOVER = TimeoutError, exceptions.TimeoutError, exceptions.MasterDownError


class _Verdict:
    """The outcome of the last check of the server."""

    def __init__(self) -> None:
        self.fault: UnfitError | None = None
        self._reached_at = -math.inf

    def is_stale(self, operation: str) -> bool:
        if self.fault and operation in _NEW_WORK:
            return True
        return time.monotonic() - self._reached_at > _CHECK_SECONDS

    @contextmanager
    def renewing(self) -> Iterator[None]:
        try:
            yield
        except UnfitError as error:
            self.fault, self._reached_at = error, time.monotonic()
            raise
        self.fault, self._reached_at = None, time.monotonic()

    def forget(self) -> None:
        """Whatever answers after an outage may be another server."""
        self._reached_at = -math.inf

    def admit(self, operation: str) -> None:
        if self.fault and operation in _NEW_WORK:
            raise UnfitError(str(self.fault))


class Connection:
    """Every method may raise `UnavailableError`."""

    def __init__(self, redis_url: str) -> None:
        self.client = open_client(redis_url)
        self._script = self.client.register_script(SOURCE)
        self._verdict = _Verdict()

    def call(self, operation: str, *arguments: Argument) -> Any:
        if self._verdict.is_stale(operation):
            with suppress(UnfitError):
                self.check()
        self._verdict.admit(operation)
        with self._talking():
            return self._script(args=[operation, *arguments])

    def check(self) -> list[str]:
        """Warnings about the server. Raises `UnfitError` if it must not be used."""
        # A primary that Sentinel has replaced goes on taking writes for a while, and loses them.
        if find_primary := getattr(self.client.connection_pool, "get_master_address", None):
            with suppress(RedisError):
                find_primary()
        with self._verdict.renewing(), self._talking(), self.client.pipeline(False) as questions:
            for question in server_checks.QUESTIONS:
                questions.execute_command(*question)  # type: ignore[no-untyped-call]
            return server_checks.judge(questions.execute(raise_on_error=False))

    def news(self, channel: str) -> Iterator[tuple[str, str]]:
        """Pairs of a kind and a job's id. The first is empty, and says that listening began."""
        with self._talking(), self.client.pubsub() as subscription:
            subscription.subscribe(channel)
            while True:
                if (message := subscription.get_message(timeout=_QUIET_SECONDS)) is None:
                    subscription.ping()
                    message = subscription.get_message(timeout=_QUIET_SECONDS)
                if pair := _read_news(message):
                    yield pair

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            with translating_errors():
                yield
        except UnavailableError as error:
            self._verdict.forget()
            if _may_have_moved(error):
                self.client.connection_pool.disconnect(inuse_connections=False)
            raise


class AsyncConnection:
    """Every method may raise `UnavailableError`."""

    def __init__(self, redis_url: str) -> None:
        self.client = open_async_client(redis_url, _MOST_ASYNC_CONNECTIONS)
        self._script = self.client.register_script(SOURCE)
        self._verdict = _Verdict()

    @property
    def fault(self) -> UnfitError | None:
        """Why the server can be given no new work, as of its last check."""
        return self._verdict.fault

    async def close(self) -> None:
        await self.client.aclose()

    async def call(self, operation: str, *arguments: Argument) -> Any:
        if self._verdict.is_stale(operation):
            with suppress(UnfitError):
                await self.check()
        self._verdict.admit(operation)
        async with self._talking():
            return await self._script(args=[operation, *arguments])

    async def check(self) -> list[str]:
        if find_primary := getattr(self.client.connection_pool, "get_master_address", None):
            with suppress(RedisError):
                await find_primary()
        with self._verdict.renewing():
            async with self._talking(), self.client.pipeline(False) as questions:
                for question in server_checks.QUESTIONS:
                    questions.execute_command(*question)
                return server_checks.judge(await questions.execute(raise_on_error=False))

    async def news(self, channel: str) -> AsyncIterator[tuple[str, str]]:
        async with self._talking(), self.client.pubsub() as subscription:
            await subscription.subscribe(channel)
            while True:
                if (message := await subscription.get_message(timeout=_QUIET_SECONDS)) is None:
                    await subscription.ping()
                    message = await subscription.get_message(timeout=_QUIET_SECONDS)
                if pair := _read_news(message):
                    yield pair

    @asynccontextmanager
    async def _talking(self) -> AsyncIterator[None]:
        try:
            with translating_errors():
                yield
        except UnavailableError as error:
            self._verdict.forget()
            if _may_have_moved(error):
                with suppress(RedisError):
                    await self.client.connection_pool.disconnect(inuse_connections=False)
            raise


def check_at_start(redis_url: str) -> None:
    """Raises `UnfitError`. A server that is down is no reason not to start: it may be starting."""
    connection = Connection(redis_url)
    try:
        for warning in connection.check():
            logger.warning(warning)
    except UnfitError:
        raise
    except UnavailableError as error:
        # A server that wants TLS, or a client's certificate, may just drop the connection.
        logger.warning(
            "%s It will be checked when it answers. If it is up and uses TLS, --redis-url needs "
            "rediss://, and may need ?ssl_certfile=FILE&ssl_keyfile=FILE.",
            error,
        )
    finally:
        connection.client.close()


def _read_news(message: dict[str, Any] | None) -> tuple[str, str] | None:
    if message is None:
        raise UnavailableError("The store does not answer.") from TimeoutError()
    if message["type"] == "subscribe":
        return "", ""
    if message["type"] == "message":
        kind, _, job_id = message["data"].decode().partition(" ")
        return kind, job_id
    return None


def _may_have_moved(error: UnavailableError) -> bool:
    """Whether the idle connections may lead to a server that is no longer the primary."""
    return isinstance(error, ReplicaError) or isinstance(error.__cause__, _SIGNS_OF_FAILOVER)

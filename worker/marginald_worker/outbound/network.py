"""Connections that go only where the address rule allows, and the thread that drives them."""

import asyncio
import functools
import math
import os
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from ipaddress import ip_address
from typing import Any, TypeVar

import httpcore

from marginald_worker.errors import FailureCode, JobError
from marginald_worker.outbound.addresses import Address, AddressRule

Resolver = Callable[[str], Awaitable[list[Address]]]
T = TypeVar("T")

_CONNECT_SECONDS = 5
_MOST_ADDRESSES_TRIED = 4
# Small servers, such as UM-Bridge's in C++ and Python's own, queue only 5 connections that they
# have not yet accepted. Each beyond that waits a second, or is reset.
_BURST, _BURST_SECONDS = 2, 0.004
# A look-up cannot be interrupted, so there are threads enough that a stuck one delays no other.
_LOOKUP_THREADS = 256
# A NAT or firewall forgets a connection that is silent for minutes, as in a slow evaluation.
_KEEP_ALIVE = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
if hasattr(socket, "TCP_KEEPIDLE"):
    _KEEP_ALIVE.append((socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60))

_starting = threading.Lock()


class OutboundError(JobError):
    """A request that got no answer. Its `detail` holds no secret.

    `connected` tells a server that took the connection, then dropped it or fell silent, from one
    that was never reached.
    """

    def __init__(self, code: FailureCode, detail: str, *, connected: bool = False) -> None:
        super().__init__(code, detail)
        self.connected = connected


async def resolve(host: str) -> list[Address]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))


class GuardedNetwork(httpcore.AsyncNetworkBackend):
    """Resolves a name once and connects to an address that it checked, so DNS cannot swap it."""

    def __init__(
        self,
        rule: AddressRule,
        resolver: Resolver = resolve,
        connector: httpcore.AsyncNetworkBackend | None = None,
    ) -> None:
        self._rule = rule
        self._resolver = resolver
        self._connector = connector or httpcore.AnyIOBackend()
        self._turn = asyncio.Lock()
        self._opened_at = deque([-math.inf] * _BURST, _BURST)

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        addresses = await self._addresses(host)
        refusals = [self._rule.refusal(host, address) for address in addresses]
        allowed = [address for address, no in zip(addresses, refusals, strict=True) if not no]
        if not allowed:
            raise OutboundError("callback_refused", f"The host {host} is {refusals[0]}.")
        *earlier, last = allowed[:_MOST_ADDRESSES_TRIED]
        for address in earlier:
            try:
                return await self._connect(address, port)
            except (httpcore.ConnectError, httpcore.ConnectTimeout):
                continue
        return await self._connect(last, port)

    async def _addresses(self, host: str) -> list[Address]:
        try:
            return [ip_address(host.strip("[]"))]
        except ValueError:
            pass
        try:
            return await self._resolver(host)
        except (OSError, UnicodeError):
            raise httpcore.ConnectError(f"the name {host} does not resolve") from None

    async def _connect(self, address: Address, port: int) -> httpcore.AsyncNetworkStream:
        async with self._turn:
            if (early := self._opened_at[0] + _BURST_SECONDS - time.monotonic()) > 0:
                await asyncio.sleep(early)
            self._opened_at.append(time.monotonic())
        return await self._connector.connect_tcp(
            str(address), port, _CONNECT_SECONDS, socket_options=_KEEP_ALIVE
        )


def cause_of(error: BaseException) -> str:
    """A few words on why a connection failed, with nothing in them that the server sent."""
    if isinstance(error, httpcore.ConnectTimeout):
        return f"no connection within {_CONNECT_SECONDS} s"
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted: {cause.verify_message.rstrip('.')}"
        if isinstance(cause, ssl.SSLError):
            return f"TLS failed with {cause.reason}; should the URL start with http://?"
        if isinstance(cause, OSError) and cause.errno:
            return os.strerror(cause.errno).lower()
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpcore.ConnectError):
        return str(error) or "the connection failed"
    return "the connection ended without a whole HTTP reply"


@functools.cache
def trusted_authorities() -> ssl.SSLContext:
    """The system's and certifi's, with those in SSL_CERT_FILE. Loading them takes some 50 ms."""
    return httpcore.default_ssl_context()


def in_background(coroutine: Coroutine[Any, Any, T]) -> Future[T]:
    """Run on the process's one network thread. Cancelling the future aborts the request.

    Replies go on arriving there while a job's own thread computes or waits for Redis.
    """
    with _starting:
        loop = _network_loop()
    return asyncio.run_coroutine_threadsafe(coroutine, loop)


@functools.cache
def _network_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_default_executor(ThreadPoolExecutor(_LOOKUP_THREADS, "lookup"))
    threading.Thread(target=loop.run_forever, name="network", daemon=True).start()
    return loop

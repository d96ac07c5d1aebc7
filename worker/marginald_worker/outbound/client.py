"""The one HTTP client through which callbacks and webhooks are reached.

It is built on httpcore, the layer under httpx, which knows nothing of redirects, proxies, cookies
or compression, and logs no URL.
"""

import asyncio
import base64
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import unquote

import httpcore
from pydantic import AnyHttpUrl

from marginald_worker.contract.decoding import TooLargeError, as_utf8, inflated
from marginald_worker.contract.endpoints import MASK, authority, masked
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.network import (
    GuardedNetwork,
    OutboundError,
    cause_of,
    in_background,
    trusted_authorities,
)

__all__ = ["Answer", "Client", "OutboundError", "post_once"]

# Enough of an error page, or of a webhook's reply, to quote its start.
_GLANCE_BYTES = 64 * 1024
_QUOTE_LENGTH = 300
# Masking anything shorter would garble a quote, and so short a text is no secret.
_SHORTEST_SECRET = 4
# Below the 5 s after which uvicorn and Node close an idle connection, so as not to race them.
_IDLE_SECONDS = 4
_USUAL_HEADERS = {
    "Accept": "application/json",
    "Accept-Encoding": "gzip",
    "Content-Type": "application/json",
    "User-Agent": "marginald",
}


@dataclass(frozen=True)
class Answer:
    """A reply. `body` is as it came, and cut off soon after `limit` bytes."""

    status: int
    headers: Mapping[str, str]
    body: bytes
    limit: int
    seconds: float

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def retry_after(self) -> float | None:
        """The seconds for which the server asks to be left alone."""
        text = self.headers.get("retry-after", "")
        try:
            if text.replace(".", "", 1).isdigit():
                return float(text)
            moment = parsedate_to_datetime(text)
            # The asctime form names no zone, and HTTP's dates are all in UTC (RFC 9110, 5.6.7).
            return max(0.0, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time())
        except (ValueError, OverflowError):
            return None

    def text(self) -> bytes:
        """The body in UTF-8. Raises ValueError with a clause that says what is wrong with it."""
        if len(self.body) > self.limit:
            raise TooLargeError(f"it is larger than {self.limit:,} bytes")
        plain = inflated(self.body, self.headers.get("content-encoding", ""), self.limit)
        return as_utf8(plain, self.headers.get("content-type", ""))


class Client:
    """Sends requests to one URL, each within `timeout` seconds in all."""

    def __init__(
        self,
        url: str,
        headers: Mapping[str, str],
        network: GuardedNetwork,
        *,
        timeout: float,
        max_bytes: int = _GLANCE_BYTES,
        keep_alive: bool = False,
    ) -> None:
        self.shown_url = masked(url)
        self._url = AnyHttpUrl(url)
        self._timeout = timeout
        self._max_bytes = max_bytes
        headers = _credentials(self._url) | dict(headers)
        self._secrets = _secrets(self._url, headers)
        framing = {"Host": authority(self._url)} | ({} if keep_alive else {"Connection": "close"})
        merged = _USUAL_HEADERS | headers | framing
        self._headers = list({name.lower(): (name, text) for name, text in merged.items()}.values())
        self._pool = httpcore.AsyncConnectionPool(
            ssl_context=trusted_authorities() if self._url.scheme == "https" else None,
            max_connections=None,
            keepalive_expiry=_IDLE_SECONDS,
            network_backend=network,
        )

    def send(self, body: bytes | None, path: str = "") -> Future[Answer]:
        """POST the body, or GET if it is None. The future may raise `OutboundError`."""
        return in_background(self._send(body, path))

    def quote(self, answer: Answer) -> str:
        """A sentence with the start of a reply. An error page may echo our secrets: mask them."""
        try:
            start = answer.text()[:_GLANCE_BYTES]
        except ValueError:
            start = b"" if "content-encoding" in answer.headers else answer.body[:_GLANCE_BYTES]
        text = start.decode(errors="replace")
        for secret in self._secrets:
            text = text.replace(secret, MASK)
        text = "".join(filter(str.isprintable, " ".join(text.split())))
        more = "..." if len(text) > _QUOTE_LENGTH else ""
        return f"The reply was: {text[:_QUOTE_LENGTH]}{more}" if text else ""

    def close(self) -> None:
        in_background(self._pool.aclose())

    async def _send(self, body: bytes | None, path: str) -> Answer:
        connected = False

        async def trace(event: str, _: object) -> None:
            nonlocal connected
            connected |= event == "http11.send_request_headers.started"

        try:
            async with asyncio.timeout(self._timeout):
                return await self._exchange(body, path, {"trace": trace})
        except TimeoutError:
            detail = f"{self.shown_url} did not answer within {self._timeout:g} s."
            raise OutboundError("callback_timeout", detail, connected=connected) from None
        except (
            httpcore.NetworkError,
            httpcore.ProtocolError,
            httpcore.TimeoutException,
            OSError,
        ) as error:
            detail = f"{self.shown_url} could not be reached ({cause_of(error)})."
            raise OutboundError("callback_unreachable", detail, connected=connected) from None

    async def _exchange(self, body: bytes | None, path: str, extensions: dict[str, Any]) -> Answer:
        base, query = self._url.path or "/", self._url.query
        url = httpcore.URL(
            scheme=self._url.scheme,
            host=str(self._url.host).strip("[]"),
            port=self._url.port,
            target=(base.rstrip("/") + path if path else base) + (f"?{query}" if query else ""),
        )
        method = "GET" if body is None else "POST"
        start = time.monotonic()
        async with self._pool.stream(
            method, url, headers=self._headers, content=body, extensions=extensions
        ) as reply:
            limit = self._max_bytes if reply.status < 300 else _GLANCE_BYTES
            received = bytearray()
            async for chunk in reply.aiter_stream():
                received += chunk
                if len(received) > limit:
                    break
        headers = {name.decode().lower(): text.decode("latin-1") for name, text in reply.headers}
        return Answer(reply.status, headers, bytes(received), limit, time.monotonic() - start)


def post_once(
    url: str, body: bytes, headers: Mapping[str, str], *, rule: AddressRule, timeout: float
) -> Answer:
    """POST and wait for the reply. Raises `OutboundError` if none comes."""
    client = Client(url, headers, GuardedNetwork(rule), timeout=timeout)
    try:
        return client.send(body).result()
    finally:
        client.close()


def _credentials(url: AnyHttpUrl) -> dict[str, str]:
    if not (url.username or url.password):
        return {}
    pair = f"{unquote(url.username or '')}:{unquote(url.password or '')}"
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def _secrets(url: AnyHttpUrl, headers: Mapping[str, str]) -> list[str]:
    """Longest first, so that masking a part does not hide the whole from view."""
    in_url = [url.username or "", url.password or ""]
    in_url += [pair.split("=", 1)[-1] for pair in (url.query or "").split("&")]
    in_headers = [word for text in headers.values() for word in (text, text.rpartition(" ")[2])]
    found = {*in_url, *map(unquote, in_url), *in_headers}
    return sorted((text for text in found if len(text) >= _SHORTEST_SECRET), key=len, reverse=True)

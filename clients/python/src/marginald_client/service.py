"""HTTP calls to the service, which ride out a restart."""

import ipaddress
import os
import ssl
import sys
import time
import uuid
from collections.abc import Mapping
from functools import cache
from typing import Any

import httpx

from marginald_client.encoding import to_json
from marginald_client.errors import MarginaldError
from marginald_client.local import local_url

_REPLY_SECONDS, _CONNECT_SECONDS, _GREETING_SECONDS = 60, 5, 8
# A service that has answered before is waited for this long.
_PATIENCE_SECONDS = 120
_SILENT_SECONDS = 3
# A local service that keeps stopping is started no more often than this in one call.
_MOST_STARTS = 3


class Service:
    """The service at `url` or MARGINALD_URL, or else the local one, which is started on demand."""

    def __init__(self, url: str | None = None, api_key: str | None = None) -> None:
        given = (url or os.environ.get("MARGINALD_URL") or "").rstrip("/")
        self.is_local = not given
        self.url = given if "://" in given else f"http://{given}" if given else local_url()
        self.api_key = api_key
        key = api_key or os.environ.get("MARGINALD_API_KEY")
        self._headers = {"Content-Type": "application/json"}
        self._headers |= {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self._has_answered = False
        self._is_hurried = False

    def create(self, path: str, body: Mapping[str, Any], key: str | None = None) -> dict[str, Any]:
        """Make a job, and only one however often the request is sent with its `key`."""
        headers = {"Idempotency-Key": key or uuid.uuid4().hex}
        return dict(self.call("POST", path, body, headers).json())

    def job(self, job_id: str, wait: float = 0) -> dict[str, Any]:
        return dict(self.call("GET", f"/v1/jobs/{job_id}?wait={wait}").json())

    def hurry(self) -> None:
        """Wait for no restart from now on, since the user has interrupted."""
        self._is_hurried = True

    def call(
        self, method: str, path: str, body: Any = None, headers: Mapping[str, str] | None = None
    ) -> httpx.Response:
        """The successful response. Raises `MarginaldError` for any other."""
        content = None if body is None else to_json(body)
        began, starts, has_told = time.monotonic(), 0, False
        while True:
            try:
                response = self._send(method, path, content, {**self._headers, **(headers or {})})
            except (httpx.TransportError, httpx.InvalidURL) as error:
                advice = "Start it with `marginald serve`, or set `url` or MARGINALD_URL."
                failure = MarginaldError(
                    "unreachable", f"{self.url} does not answer ({error}). {advice}"
                )
            else:
                if response.is_success:
                    self._has_answered = True
                    return response
                failure = _problem(response)
                # Another program may have taken the port of a local service that stopped.
                has_moved = self.is_local and failure.code == "unexpected_reply" and not starts
                if response.status_code not in (502, 503, 504) and not has_moved:
                    raise failure
            waited = time.monotonic() - began
            if self.is_local and starts < _MOST_STARTS:
                self.url, starts = local_url(afresh=True), starts + 1
                continue
            if self._is_hurried or not self._has_answered or waited >= _PATIENCE_SECONDS:
                raise failure
            if waited >= _SILENT_SECONDS and not has_told:
                has_told = True
                print(f"{failure.detail} Trying for {_PATIENCE_SECONDS} s.", file=sys.stderr)
            time.sleep(0.5)

    def _send(
        self, method: str, path: str, content: bytes | None, headers: Mapping[str, str]
    ) -> httpx.Response:
        client = _client(self.url, os.getpid())
        # A frozen service still takes connections, and a real request may rightly take a minute.
        if self._is_hurried or not (self._has_answered or self.is_local):
            client.get(f"{self.url}/healthz", timeout=_GREETING_SECONDS)
        return client.request(method, self.url + path, content=content, headers=headers)


@cache
def _client(url: str, process: int) -> httpx.Client:
    """One for each process, since a forked child must not share its parent's connections."""
    parts = httpx.URL(url)
    try:
        local = ipaddress.ip_address(parts.host).is_loopback
    except ValueError:
        local = parts.host == "localhost"
    # Loading the authorities takes longer than a small job's requests, and plain HTTP needs none.
    verify = parts.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    timeout = httpx.Timeout(_REPLY_SECONDS, connect=_CONNECT_SECONDS)
    return httpx.Client(timeout=timeout, trust_env=not local, verify=verify)


def _problem(response: httpx.Response) -> MarginaldError:
    try:
        problem = response.json()
        return MarginaldError(problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url} answered {response.status_code}. Is it a marginald service?"
        return MarginaldError("unexpected_reply", detail)

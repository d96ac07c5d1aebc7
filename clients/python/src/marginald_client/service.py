"""HTTP calls to the service, which ride out a restart."""

import ipaddress
import math
import os
import ssl
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import httpx

from marginald_client.encoding import to_json
from marginald_client.errors import MarginaldError
from marginald_client.local import local_url
from marginald_client.messages import tell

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
        self.has_runs_in_hand = False
        """Then a live service that cannot store them, as on a full disk, is waited for."""

    def create(self, path: str, body: Mapping[str, Any], key: str | None = None) -> dict[str, Any]:
        """Make a job, and only one however often the request is sent with its `key`."""
        headers = {"Idempotency-Key": key or uuid.uuid4().hex}
        return dict(self.call("POST", path, body, headers).json())

    def job(self, job_id: str, wait: float = 0) -> dict[str, Any]:
        return dict(self.call("GET", f"/v1/jobs/{job_id}?wait={wait}").json())

    def observations(self, job_id: str) -> dict[str, Any]:
        return dict(self.call("GET", f"/v1/jobs/{job_id}/observations").json())

    def hurry(self) -> None:
        """Wait for no restart from now on, since the user has interrupted."""
        self._is_hurried = True

    def call(
        self,
        method: str,
        path: str,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
        save_to: Path | None = None,
    ) -> httpx.Response:
        """The successful response. Raises `MarginaldError` for any other.

        A `body` that is a path is sent as that file. With `save_to`, the reply goes to a file.
        """
        content = body if isinstance(body, Path | None) else to_json(body)
        began, starts, told = time.monotonic(), 0, None
        while True:
            patience: float = _PATIENCE_SECONDS
            try:
                response = self._send(method, path, content, headers or {}, save_to)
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
                is_ours = failure.code != "unexpected_reply"
                # Another program may have taken the port of a local service that stopped.
                has_moved = self.is_local and not is_ours and not starts
                if response.status_code not in (502, 503, 504) and not has_moved:
                    raise failure
                if is_ours and self.has_runs_in_hand:
                    patience = math.inf
            if self.is_local and starts < _MOST_STARTS and patience < math.inf:
                self.url, starts = local_url(afresh=True), starts + 1
                continue
            waited = time.monotonic() - began
            if self._is_hurried or not self._has_answered or waited >= patience:
                raise failure
            if waited >= _SILENT_SECONDS and told != failure.code:
                told = failure.code
                until = f"for {patience} s" if patience < math.inf else "until it can take the runs"
                tell(f"{failure.detail} Trying again {until}.")
            time.sleep(0.5)

    def try_once(self, method: str, path: str) -> None:
        """Send a request whose loss does no harm, and start no service for it."""
        with suppress(httpx.HTTPError):
            self._send(method, path, None, {}, None)

    def _send(
        self,
        method: str,
        path: str,
        content: bytes | Path | None,
        headers: Mapping[str, str],
        save_to: Path | None,
    ) -> httpx.Response:
        client = _client(self.url, os.getpid())
        # A frozen service still takes connections, and a real request may rightly take a minute.
        if self._is_hurried or not (self._has_answered or self.is_local):
            client.get(f"{self.url}/healthz", timeout=_GREETING_SECONDS)
        with ExitStack() as stack:
            sent = stack.enter_context(content.open("rb")) if isinstance(content, Path) else content
            response = stack.enter_context(
                client.stream(
                    method, self.url + path, content=sent, headers={**self._headers, **headers}
                )
            )
            if save_to and response.is_success:
                with save_to.open("wb") as file:
                    file.writelines(response.iter_bytes())
            else:
                response.read()
        return response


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

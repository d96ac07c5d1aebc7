"""HTTP calls to the service, which ride out a restart."""

import ipaddress
import json
import math
import os
import ssl
import time
import uuid
from collections.abc import Mapping
from functools import cache
from typing import Any

import httpx

_DEFAULT_URL = "http://127.0.0.1:8000"
LONG_POLL_SECONDS = 20
# A service that has answered before is waited for this long.
_PATIENCE_SECONDS = 120


class MarginaldError(Exception):
    """A refused request or a failed job. `code` is the service's own, and stable."""

    def __init__(self, code: str, detail: str, job_id: str | None = None) -> None:
        super().__init__(code, detail, job_id)
        self.code, self.detail, self.job_id = code, detail, job_id

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}{f', job {self.job_id}' if self.job_id else ''}]"


class Service:
    def __init__(self, url: str | None = None, api_key: str | None = None) -> None:
        self.url = (url or os.environ.get("MARGINALD_URL") or _DEFAULT_URL).rstrip("/")
        self.url = self.url if "://" in self.url else f"http://{self.url}"
        key = api_key or os.environ.get("MARGINALD_API_KEY")
        self._headers = {"Content-Type": "application/json"}
        self._headers |= {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self._has_answered = False

    def create(self, path: str, body: Mapping[str, Any]) -> str:
        """Make a job, and only one however often the request has to be sent."""
        response = self.call("POST", path, body, {"Idempotency-Key": uuid.uuid4().hex})
        return str(response.json()["id"])

    def job(self, job_id: str, wait: float = 0) -> dict[str, Any]:
        return dict(self.call("GET", f"/v1/jobs/{job_id}?wait={wait}").json())

    def cancel(self, job_id: str) -> None:
        self._has_answered = False  # someone who interrupts does not want to wait
        self.call("POST", f"/v1/jobs/{job_id}/cancel")

    def call(
        self, method: str, path: str, body: Any = None, headers: Mapping[str, str] | None = None
    ) -> httpx.Response:
        content = None if body is None else json.dumps(body, default=_plain).encode()
        deadline = time.monotonic() + _PATIENCE_SECONDS * self._has_answered
        while True:
            try:
                response = _client(self.url, os.getpid()).request(
                    method,
                    self.url + path,
                    content=content,
                    headers={**self._headers, **(headers or {})},
                )
            except httpx.TransportError as error:
                advice = "Start it with `marginald serve`, or set `url` or MARGINALD_URL."
                failure = MarginaldError(
                    "unreachable", f"{self.url} does not answer ({error}). {advice}"
                )
            else:
                if response.is_success:
                    self._has_answered = True
                    return response
                failure = _problem(response)
                if response.status_code not in (502, 503, 504):
                    raise failure
            if time.monotonic() >= deadline:
                raise failure
            time.sleep(0.5)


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
    timeout = httpx.Timeout(3 * LONG_POLL_SECONDS, connect=10)
    return httpx.Client(timeout=timeout, trust_env=not local, verify=verify)


def _problem(response: httpx.Response) -> MarginaldError:
    try:
        problem = response.json()
        return MarginaldError(problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url} answered {response.status_code}. Is it a marginald service?"
        return MarginaldError("unexpected_reply", detail)


def _plain(value: Any) -> Any:
    """numpy's arrays and numbers, and data frames, as JSON data."""
    if hasattr(value, "columns"):
        return {str(name): value[name].to_list() for name in value.columns}
    if hasattr(value, "tolist"):
        return value.tolist()
    if type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    return str(value)

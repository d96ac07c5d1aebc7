"""The HTTP calls of the commands that list, delete, export and import jobs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

import httpx

from marginald_service.local.launch import local_url
from marginald_service.serve_settings import is_loopback

# A large job takes the service a while to pack or unpack.
_TIMEOUT = httpx.Timeout(600, connect=5)
_GREETING_SECONDS = 10


class RemoteError(Exception):
    """A request failed. The message names the cause and the remedy."""


class Remote:
    """The service at `url` or MARGINALD_URL, or else the local one."""

    def __init__(self, url: str | None) -> None:
        url = (url or os.environ.get("MARGINALD_URL") or local_url()).strip()
        key = os.environ.get("MARGINALD_API_KEY", "").strip()
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL:
            raise RemoteError("Write --url or MARGINALD_URL like http://127.0.0.1:8000.") from None
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._http = httpx.Client(
            base_url=address,
            headers={b"Authorization": f"Bearer {key}".encode()} if key else {},
            timeout=_TIMEOUT,
            trust_env=not is_loopback(address.host),
        )
        self.call("GET", "/healthz", timeout=_GREETING_SECONDS)

    def call(self, method: str, path: str, **options: Any) -> httpx.Response:
        with self.stream(method, path, **options) as response:
            response.read()
            return response

    @contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        """The response, once it is known to be a success."""
        try:
            with self._http.stream(method, path, **options) as response:
                if not response.is_success or "html" in response.headers.get("content-type", ""):
                    response.read()
                    raise RemoteError(self._refusal(response))
                yield response
        except httpx.TransportError as error:
            raise RemoteError(
                f"{self.url} does not answer ({str(error) or type(error).__name__}). See that it "
                "runs, or leave out --url and MARGINALD_URL to use the local service."
            ) from error

    def _refusal(self, response: httpx.Response) -> str:
        try:
            problem = response.json()
            if problem["code"] in ("not_found", "method_not_allowed"):
                return f"{self.url} does not offer this. If it runs an older release, upgrade it."
            advice = " Here, set MARGINALD_API_KEY." if problem["code"] == "unauthorized" else ""
            return str(problem["detail"]) + advice
        except (ValueError, KeyError, TypeError):
            return f"{self.url} answered {response.status_code}. Is it a marginald service?"


def job_path(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id.strip(), safe='')}"

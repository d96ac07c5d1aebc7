"""The command's HTTP calls, which ride out a restart of the service."""

import asyncio
import os
import ssl
import time
import uuid
from typing import Any
from urllib.parse import quote

import httpx

from marginald_service.fit.terminal import say
from marginald_service.local.launch import local_url

# A service that has answered before is waited for this long.
_PATIENCE_SECONDS = 120
_RETRY_SECONDS = 0.5
_SILENT_SECONDS = 3


class FitError(Exception):
    """The command cannot go on. `code` and `status` are the service's, if it refused a request."""

    def __init__(self, detail: str, code: str = "", status: int | None = None) -> None:
        super().__init__(detail)
        self.code, self.status = code, status


class Session:
    """With no URL here or in MARGINALD_URL, it uses the local service, and restarts that."""

    def __init__(self, url: str | None) -> None:
        url = url or os.environ.get("MARGINALD_URL")
        self._is_local = not url
        self._url = _checked(url or local_url())
        self.is_patient = False
        self._told = ""
        key = os.environ.get("MARGINALD_API_KEY", "").strip()
        if not (key.isascii() and key.isprintable()):
            raise FitError("MARGINALD_API_KEY must be ASCII text on one line.")
        self.http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(120, connect=5, pool=None),
            trust_env=self._url.host not in ("127.0.0.1", "localhost", "::1"),
            # Loading the authorities takes longer than a small job, and plain HTTP needs none.
            verify=self._url.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        )

    @property
    def url(self) -> str:
        """Without any password, so that it can be shown."""
        return str(self._url.copy_with(userinfo=b"")).rstrip("/")

    async def get(self, path: str, **query: Any) -> Any:
        return (await self.call("GET", path, params=query)).json()

    async def create(self, path: str, body: dict[str, Any]) -> str:
        """Make a job, and only one however often the request has to be sent. Returns its id."""
        headers = {"Idempotency-Key": uuid.uuid4().hex}
        return str((await self.call("POST", path, json=body, headers=headers)).json()["id"])

    async def call(self, method: str, path: str, **options: Any) -> httpx.Response:
        began = time.monotonic()
        while True:
            try:
                target = str(self._url).rstrip("/") + path
                response = await self.http.request(method, target, **options)
            except httpx.TransportError as error:
                failure = FitError(
                    f"{self.url} does not answer ({str(error) or type(error).__name__}). Start "
                    "that service, or leave out --url and MARGINALD_URL to use a local one."
                )
            else:
                is_ours = "html" not in response.headers.get("content-type", "")
                if response.is_success and (is_ours or path.endswith("/report")):
                    self.is_patient = True
                    return response
                failure = self._refusal(response)
                if response.status_code not in (502, 503, 504):
                    raise failure
            waited = time.monotonic() - began
            # A service that can say what it lacks, such as room on its disk, is worth waiting for.
            if not self.is_patient or (waited > _PATIENCE_SECONDS and not failure.code):
                raise failure
            if waited > _SILENT_SECONDS and str(failure) != self._told:
                self._told = str(failure)
                say(f"{failure} Trying again; Ctrl-C stops.")
            await asyncio.sleep(_RETRY_SECONDS)
            if self._is_local:
                self._url = httpx.URL(await asyncio.to_thread(local_url))

    def _refusal(self, response: httpx.Response) -> FitError:
        try:
            problem = response.json()
            advice = " Here, set MARGINALD_API_KEY." if problem["code"] == "unauthorized" else ""
            return FitError(problem["detail"] + advice, problem["code"], response.status_code)
        except (ValueError, KeyError, TypeError):
            return FitError(
                f"{self.url} answered {response.status_code}. Is it a marginald service?"
            )


def job_path(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id.strip(), safe='')}"


def _checked(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text.strip() if "://" in text else f"http://{text.strip()}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16:
            return url
    except httpx.InvalidURL:
        pass
    raise FitError("Write --url or MARGINALD_URL like http://127.0.0.1:8000.")

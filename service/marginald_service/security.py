"""Who may use the service: API keys, and the checks that keep web pages out."""

import base64
import hashlib
import hmac
import re
from collections.abc import Sequence
from typing import Annotated

from fastapi import Depends, Request, Security
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from marginald_service.refusals import ProblemError
from marginald_service.serve_settings import is_loopback

LOCAL_OWNER = "local"

_PROBES = ("/healthz", "/readyz")
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d*)?")
_CHALLENGES = ('Basic realm="marginald", charset="UTF-8"', 'Bearer realm="marginald"')


class Guard:
    """Middleware that refuses a request before its body is read, or else names its owner."""

    def __init__(self, app: ASGIApp, api_keys: Sequence[str]) -> None:
        self.app = app
        self._digests = [_digest(key.encode()) for key in api_keys]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and _route(scope) not in _PROBES:
            try:
                scope.setdefault("state", {})["owner"] = self._admit(Headers(scope=scope))
            except ProblemError as problem:
                response = problem.response()
                # Browsers read only one challenge from each header.
                for challenge in _CHALLENGES if problem.status == 401 else ():
                    response.headers.append("WWW-Authenticate", challenge)
                return await response(scope, receive, send)
        return await self.app(scope, receive, send)

    def _admit(self, headers: Headers) -> str:
        _check_origin(headers)
        if not self._digests:
            _check_host(headers.get("host", ""))
            return LOCAL_OWNER
        key = _presented_key(headers.get("authorization", ""))
        # Digests have one length, and every one is compared, so the time tells nothing.
        digest = _digest(key)
        if sum(hmac.compare_digest(digest, known) for known in self._digests):
            return owner_of(key)
        raise ProblemError(
            401,
            "unauthorized",
            f"{'The API key is not known' if key else 'An API key is needed'}. Send it as "
            "'Authorization: Bearer KEY', or in a browser as the password, with any user name.",
        )


def owner_of(key: bytes) -> str:
    return _digest(key)[:16].hex()


def _route(scope: Scope) -> str:
    return str(scope["path"]).removeprefix(scope.get("root_path", ""))


def _digest(key: bytes) -> bytes:
    """Stored jobs are filed under this, so it must never change."""
    return hashlib.sha256(b"marginald owner " + key).digest()


def _presented_key(authorization: str) -> bytes:
    scheme, _, credentials = authorization.encode("latin-1").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            pass
    return b""


def _check_host(host: str) -> None:
    """A page whose name was pointed at 127.0.0.1 still sends that name (DNS rebinding)."""
    parts = _HOST_AND_PORT.fullmatch(host)
    if not (parts and is_loopback(parts[1] or parts[2])):
        raise ProblemError(
            403,
            "host_refused",
            "Without API keys the service answers only to the Host localhost, 127.0.0.1 or [::1]. "
            "Use one of those, or start it with --api-keys.",
        )


def _check_origin(headers: Headers) -> None:
    """A browser sends a remembered password with another site's requests too."""
    origin = headers.get("origin")
    # No page can set Sec-Fetch-Site, and it stays true behind a proxy that rewrites Host.
    if origin is None or headers.get("sec-fetch-site") == "same-origin":
        return
    if origin.partition("://")[2].lower() != headers.get("host", "?").lower():
        raise ProblemError(
            403,
            "origin_refused",
            "The Origin header shows that another site's page sent this request. Call the "
            "service from a program, or from its own pages.",
        )


_BEARER = HTTPBearer(
    scheme_name="ApiKey",
    description="One of the service's `--api-keys`. Not needed if it has none.",
    auto_error=False,
)


async def _owner(request: Request, _for_openapi: Annotated[object, Security(_BEARER)]) -> str:
    return str(request.state.owner)


Owner = Annotated[str, Depends(_owner)]
"""The caller's id: a digest of its key, from which the key cannot be read."""

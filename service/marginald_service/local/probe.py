"""Ask a service on loopback what it is. Only the standard library is imported."""

import json
import re
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from typing import Any

from marginald_service.build import build
from marginald_service.local.folder import BUILD_HEADER, IDENTITY_HEADER

_PROBE_SECONDS = 3


@dataclass(frozen=True)
class Reply:
    """`is_silent` says that something holds the port but does not answer, as a frozen process."""

    identity: str | None = None
    build: str | None = None
    body: dict[str, Any] = field(default_factory=dict)
    is_silent: bool = False


def ask(url: str, path: str = "/healthz") -> Reply:
    """The request counts as use, so a local service will not stop before its idle time is up."""
    try:
        address = url.removeprefix("http://")
        with closing(HTTPConnection(address, timeout=_PROBE_SECONDS)) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            body = json.loads(reply.read(2**20))
            headers = reply.getheader(IDENTITY_HEADER), reply.getheader(BUILD_HEADER)
            return Reply(*headers, body if isinstance(body, dict) else {})
    except TimeoutError:
        return Reply(is_silent=True)
    except (OSError, HTTPException, ValueError):
        return Reply()


def is_outdated(reply: Reply) -> bool:
    """Whether the service runs other code than is installed, and not that of a later version."""
    theirs, _, digest = (reply.build or "0").partition(" ")
    if digest == build():
        return False
    from importlib.metadata import version  # slow to import, and rarely needed

    return _numbers(theirs) <= _numbers(version("marginald"))


def is_at_work(url: str) -> bool:
    """Whether jobs are queued or running. In doubt they are. Every release answers this."""
    ready = ask(url, "/readyz").body
    if ready.get("code") == "no_worker":
        return False
    return (ready.get("queued"), ready.get("running")) != (0, 0)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]

"""Find or start the service on this machine, for calls that name no URL."""

import os
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec

import httpx

from marginald_client.errors import MarginaldError

_START_SECONDS = 120
_found: dict[tuple[str | None, ...], str] = {}


def local_url(*, afresh: bool = False) -> str:
    """The local service's URL. It is remembered, so pass `afresh` once it has stopped answering."""
    settings = os.environ.get("MARGINALD_DATA_DIR"), os.environ.get("MARGINALD_PORT")
    if afresh or settings not in _found:
        try:
            _found[settings] = _start()
        except MarginaldError:
            # The service may run in a container, with only the client installed here.
            default = f"http://127.0.0.1:{os.environ.get('MARGINALD_PORT') or 8000}"
            if not _answers(default):
                raise
            _found[settings] = default
    return _found[settings]


def _start() -> str:
    if find_spec("marginald_service"):
        command = [sys.executable, "-P", "-m", "marginald_service"]
    elif program := shutil.which("marginald"):
        command = [program]
    else:
        raise MarginaldError(
            "unreachable",
            "No service is running, and only the client is installed. Run `pip install .` in a "
            "clone of marginald, or set `url` or MARGINALD_URL.",
        )
    try:
        done = subprocess.run(
            [*command, "local"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_START_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise MarginaldError("unreachable", f"The local service did not start: {error}") from error
    said = done.stderr.strip().removeprefix("marginald: ")
    if done.returncode or not done.stdout.strip():
        raise MarginaldError("unreachable", said or "`marginald local` failed, and gave no reason.")
    if said:
        _tell_once(said)
    return done.stdout.split()[-1]


@cache
def _tell_once(message: str) -> None:
    print(message, file=sys.stderr)


def _answers(url: str) -> bool:
    try:
        return httpx.get(f"{url}/healthz", timeout=2, trust_env=False).is_success
    except (httpx.TransportError, httpx.InvalidURL):
        return False

"""`marginald local`: find, start or stop the local service.

Every client runs this before its first job, so only the standard library is imported.
"""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import IO

from marginald_service.local.folder import (
    IDENTITY_HEADER,
    Folder,
    LocalServiceError,
    default_data_dir,
)

_DEFAULT_PORT = "8000"
_PATIENCE_SECONDS = 110
_PROBE_SECONDS = 3
_LOOK_SECONDS = 0.02


def local_url() -> str:
    """The URL of a service that answers: the user's local one, or one at the default address.

    If there is neither, the local one is started. Any number of programs may call this at once.
    """
    folder, started = _folder(), None
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        record = folder.record()
        if record and record.host == socket.gethostname() and _is_ours(record.url, folder):
            return record.url
        if started is not None:
            if started.poll() == 0:
                started = None  # it was sound, but was stopped before we had seen it
            elif started.returncode is not None:
                raise LocalServiceError(_why_it_ended(folder))
        elif lock := folder.try_lock():
            with lock:
                if url := _served_by_hand():
                    return url
                started = _start(folder, lock)
        elif record and record.host != socket.gethostname():
            folder = _folder()
        _pause(deadline, folder, "start")


def stop_local() -> bool:
    """Stop the local service, and wait until its processes are gone. False if none ran."""
    folder, ran, is_told = _folder(), False, False
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _is_held(folder):
        ran = True
        if folder.record_file.exists():
            if is_told:
                break  # it has gone, and a client at work has already started the next
            folder.record_file.unlink(missing_ok=True)
            is_told = True
        _pause(deadline, folder, "stop")
    return ran


def _folder() -> Folder:
    """The data folder, or this machine's own within it if a cluster's nodes share the home."""
    path = Path(os.environ.get("MARGINALD_DATA_DIR") or default_data_dir())
    shared = Folder(path.expanduser().resolve())
    own, record = shared.for_this_host(), shared.record()
    taken = record is not None and record.host != socket.gethostname() and _is_held(shared)
    return own if taken or (own.record() and _is_held(own)) else shared


def _is_held(folder: Folder) -> bool:
    if lock := folder.try_lock():
        lock.close()
    return lock is None


def _pause(deadline: float, folder: Folder, verb: str) -> None:
    if time.monotonic() > deadline:
        raise LocalServiceError(
            f"The local service did not {verb} within {_PATIENCE_SECONDS} s. Its log is "
            f"{folder.log}."
        )
    time.sleep(_LOOK_SECONDS)


def _get(url: str, path: str) -> tuple[str | None, object]:
    """The reply's identity header and JSON body; both are None if there is no such reply."""
    try:
        address = url.removeprefix("http://")
        with closing(HTTPConnection(address, timeout=_PROBE_SECONDS)) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.getheader(IDENTITY_HEADER), json.loads(reply.read(2**20))
    except (OSError, HTTPException, ValueError):
        return None, None


def _is_ours(url: str, folder: Folder) -> bool:
    """The request counts as use, so the service will not stop before its idle time is up."""
    return _get(url, "/healthz")[0] == folder.identity


def _served_by_hand() -> str | None:
    """The default address, if `marginald serve` has it. Another user's local service is theirs."""
    port = os.environ.get("MARGINALD_PORT") or _DEFAULT_PORT
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        return None
    url = f"http://127.0.0.1:{port}"
    identity, body = _get(url, "/v1/jobs?limit=1")
    if identity is None and isinstance(body, dict):
        is_problem = {"code", "detail", "status", "title"} <= body.keys()
        if "next_cursor" in body or (is_problem and body["status"] in (401, 503)):
            return url
    return None


def _start(folder: Folder, lock: IO[bytes]) -> subprocess.Popen[bytes]:
    """The service inherits the lock. In a session of its own, it outlives us and our Ctrl-C."""
    folder.record_file.unlink(missing_ok=True)
    if folder.log.exists():
        folder.log.replace(folder.log.with_suffix(".old.log"))
    with folder.log.open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "marginald_service.local.daemon"],
            env={**os.environ, "MARGINALD_DATA_DIR": str(folder.path)},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            start_new_session=True,
        )


def _why_it_ended(folder: Folder) -> str:
    lines = folder.log.read_text(errors="replace").splitlines()
    said = [line for line in lines if line and not line.startswith("{")]
    return (
        f"The local service did not start. {said[-1] if said else ''}\nIts log is {folder.log}. "
        "To use a service that runs elsewhere, set MARGINALD_URL."
    )

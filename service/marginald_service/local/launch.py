"""`marginald local`: find, start or stop the local service.

Every client runs this before its first job, so only the standard library is imported.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

from marginald_service.local.folder import (
    Folder,
    LocalServiceError,
    Record,
    default_data_dir,
    lack_of_room,
)
from marginald_service.local.probe import Reply, ask, is_at_work, is_outdated

_DEFAULT_PORT = "8000"
_PATIENCE_SECONDS = 110
_SILENT_SECONDS = 10
_LOOK_SECONDS = 0.02


def local_url() -> str:
    """The URL of a service that answers: the user's local one, or one at the default address.

    If there is neither, the local one is started. An idle one of an older release is replaced.
    Any number of programs may call this at once.
    """
    folder, started, may_replace = _folder(), None, True
    heard_at = time.monotonic()
    deadline = heard_at + _PATIENCE_SECONDS
    while True:
        record = _own_record(folder)
        reply = ask(record.url) if record else Reply()
        if record and reply.identity == folder.identity:
            if not (may_replace and is_outdated(reply) and _retire(folder, record)):
                return record.url
            may_replace = False  # two installations must not take turns for ever
        if not (record and reply.is_silent):
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at > _SILENT_SECONDS and _is_held(folder):
            raise _frozen(folder, record)
        if started is not None:
            if started.poll() == 0:
                started = None  # it was sound, but was stopped before we had seen it
            elif started.returncode is not None:
                raise LocalServiceError(_why_it_ended(folder))
        elif lock := folder.try_lock():
            with lock:
                if url := _served_by_hand():
                    return url
                started, may_replace = _start(folder, lock), False
        elif record is None and folder.record():  # another machine's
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
            record = _own_record(folder)
            folder.record_file.unlink(missing_ok=True)
            is_told = True
            if record:
                _end_if_frozen(folder, record)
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


def _own_record(folder: Folder) -> Record | None:
    record = folder.record()
    return record if record and record.host == socket.gethostname() else None


def _retire(folder: Folder, record: Record) -> bool:
    """Stop an outdated service, unless it is at work. Returns whether it was told to stop."""
    if is_at_work(record.url):
        _warn(
            f"The local service at {record.url} runs another release of marginald than the one "
            "installed, and may lack newer options and corrections. It has jobs at work, so it "
            "stays in use until it is idle. To replace it now, run `marginald local --stop`: its "
            "jobs are kept, and go on in the new one."
        )
        return False
    if folder.record() == record:  # or else another program has been quicker
        folder.record_file.unlink(missing_ok=True)
    return True


@cache
def _warn(message: str) -> None:
    print(message, file=sys.stderr)


def _frozen(folder: Folder, record: Record) -> LocalServiceError:
    return LocalServiceError(
        f"The local service (process {record.pid}, at {record.url}) has not answered for "
        f"{_SILENT_SECONDS} s. It is suspended or frozen, or the machine is overloaded. Run "
        "`marginald local --stop`, and try again: its jobs are kept. Its log is "
        f"{folder.log}."
    )


def _end_if_frozen(folder: Folder, record: Record) -> None:
    """The process holds the recorded port and the folder's lock, so its id is still its own."""
    if not ask(record.url).is_silent:
        return
    with suppress(ProcessLookupError, PermissionError):
        os.kill(record.pid, signal.SIGCONT)
        deadline = time.monotonic() + _SILENT_SECONDS
        while ask(record.url).is_silent:
            if time.monotonic() > deadline and _is_held(folder):
                os.kill(record.pid, signal.SIGKILL)
                return


def _served_by_hand() -> str | None:
    """The default address, if `marginald serve` has it. Another user's local service is theirs."""
    port = os.environ.get("MARGINALD_PORT") or _DEFAULT_PORT
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        return None
    url = f"http://127.0.0.1:{port}"
    reply = ask(url, "/v1/jobs?limit=1")
    body = reply.body
    is_problem = {"code", "detail", "status", "title"} <= body.keys()
    is_service = "next_cursor" in body or (is_problem and body["status"] in (401, 503))
    if reply.identity is not None or not is_service:
        return None
    if ask(url, "/v1/version").body.get("code") == "not_found":
        _warn(
            f"The `marginald serve` at {url} is of an older release than the one installed, and "
            "may lack newer options and corrections. Stop it and start it again."
        )
    return url


def _start(folder: Folder, lock: IO[bytes]) -> subprocess.Popen[bytes]:
    """The service inherits the lock. In a session of its own, it outlives us and our Ctrl-C."""
    if lack := lack_of_room(folder.path):  # the service could not even log that
        raise LocalServiceError(lack)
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

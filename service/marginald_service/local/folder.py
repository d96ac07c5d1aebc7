"""The files by which programs find a local service. Only the standard library is imported.

Whoever holds the lock on `local.lock` is the folder's local service, or is about to start it.
The system frees the lock however its holder ends, so nothing stale can block a start.
"""

import errno
import hashlib
import json
import os
import socket
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

IDENTITY_HEADER = "marginald-local"
BUILD_HEADER = "marginald-build"
"""The service's version and the digest of its code. The first releases do not send it."""

_LEAST_ROOM = 2**20


class LocalServiceError(Exception):
    """The local service cannot be started or stopped. The message names the cause and remedy."""


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "marginald"


def lack_of_room(folder: Path) -> str | None:
    """Why a service could not write here, if so. Only a trial write also tells of a quota."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(os.urandom(_LEAST_ROOM))
            file.flush()
    except OSError as error:
        return _cannot_write(folder, error)
    return None


def _cannot_write(folder: Path, error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return (
            f"The disk that holds {folder} is full ({error.strerror}). Free some space on it, or "
            "set MARGINALD_DATA_DIR to a folder on another disk."
        )
    return (
        f"Cannot keep jobs in {folder}: {error.strerror}. Set MARGINALD_DATA_DIR to a folder that "
        "you can write to, on a file system with locks."
    )


@dataclass(frozen=True)
class Record:
    """What a local service says of itself once it listens."""

    url: str
    pid: int
    host: str


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def log(self) -> Path:
        return self.path / "local.log"

    @property
    def record_file(self) -> Path:
        """The service stops when this is removed."""
        return self.path / "local.json"

    @property
    def identity(self) -> str:
        """Sent with each of the service's replies, to tell it from another user's."""
        return hashlib.sha256(bytes(self.path)).hexdigest()[:16]

    def for_this_host(self) -> "Folder":
        """The folder to use while another machine, with the same home, runs a service here."""
        return Folder(self.path / "hosts" / socket.gethostname())

    def record(self) -> Record | None:
        try:
            return Record(**json.loads(self.record_file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def announce(self, url: str) -> None:
        draft = self.record_file.with_suffix(".new")
        draft.write_text(json.dumps(asdict(Record(url, os.getpid(), socket.gethostname()))))
        draft.replace(self.record_file)

    def try_lock(self) -> IO[bytes] | None:
        """The open file that holds the lock, or None if another process has it."""
        if os.name != "posix":
            raise LocalServiceError(
                "The local service needs Linux, macOS or WSL. Start a service with Docker "
                "Compose, and set MARGINALD_URL."
            )
        import fcntl

        lock = None
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.path / "local.lock").open("ab")
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if lock:
                lock.close()
            if isinstance(error, BlockingIOError):
                return None
            raise LocalServiceError(_cannot_write(self.path, error)) from error
        return lock

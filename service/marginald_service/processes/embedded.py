"""A Valkey or Redis server of the service's own, on a private Unix socket."""

import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO
from urllib.parse import quote

from marginald_service.local.folder import lack_of_room
from marginald_service.processes.children import Command, supervised
from marginald_service.processes.retention import apply_retention
from marginald_service.processes.server_choice import choose_server
from marginald_service.serve_settings import ServeSettings, StartError

_LONGEST_SOCKET_PATH = 100
# A server whose service was killed holds the folder for the moment that it takes to shut down.
_LOCK_SECONDS = 2.0


@contextmanager
def embedded_server(settings: ServeSettings) -> Iterator[str]:
    """Runs it in the data folder, and gives its URL."""
    folder = settings.folder
    if sys.platform == "win32":
        raise StartError("Windows has no embedded server. Give --redis-url, or use WSL or Docker.")
    with ExitStack() as stack:
        lock = stack.enter_context(_locked(folder))
        if lack := lack_of_room(folder):
            raise StartError(lack)
        program = choose_server(folder)
        apply_retention(folder, settings.retention_seconds)
        path = folder / "valkey.sock"
        if len(bytes(path)) > _LONGEST_SOCKET_PATH:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "valkey.sock")
        options = {
            "port": 0,
            "unixsocket": path,
            "unixsocketperm": 700,
            "dir": folder,
            "logfile": "valkey.log",
            "loglevel": "warning",
            "pidfile": "valkey.pid",
            "appendonly": "yes",
            "appendfsync": settings.fsync,
            "save": "",
            "maxmemory": settings.max_stored_bytes,
            "maxmemory-policy": "noeviction",
        }
        flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
        command = Command("embedded server", [program, *flags], inherits=[lock.fileno()])
        (server,) = stack.enter_context(supervised([command]))
        while not _answers(path):
            if server.poll() is not None:
                raise StartError(
                    f"The embedded server did not start. {folder}/valkey.log says why."
                )
            time.sleep(0.005)
        yield f"unix://{quote(str(path))}"


@contextmanager
def _locked(folder: Path) -> Iterator[IO[bytes]]:
    import fcntl  # Windows has none, and never gets here

    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError as error:
        raise StartError(f"Cannot write to {folder}: {error.strerror}. Set --data-dir.") from error
    with lock:
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if time.monotonic() > deadline:
                raise StartError(
                    f"The data folder {folder} is in use by another `marginald serve`, or by its "
                    "server, whose process id is in valkey.pid. Stop it, or set another "
                    "--data-dir. If a client started it, `marginald local --stop` stops it."
                )
            time.sleep(0.05)
        yield lock


def _answers(path: Path) -> bool:
    """Whether it has loaded its data."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(b"PING\r\n")
        return connection.recv(16).startswith(b"+PONG")
    return False

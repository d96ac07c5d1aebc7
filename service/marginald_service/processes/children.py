"""Child processes that are replaced when they die, and never outlive the service."""

import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_PATIENCE_SECONDS = 15
# Asks Linux for SIGTERM when the parent dies, as by kill -9, then becomes the real command.
_TETHER = (
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(1, 15); "
    "os.getppid() == int(sys.argv[1]) and os.execv(sys.argv[2], sys.argv[2:])"
)


@dataclass(frozen=True)
class Command:
    name: str
    arguments: Sequence[str]
    variables: Mapping[str, str] = field(default_factory=dict)
    inherits: Sequence[int] = ()

    def start(self, stdout: int | None = None) -> subprocess.Popen[bytes]:
        tether = [sys.executable, "-IS", "-c", _TETHER, str(os.getpid())]
        return subprocess.Popen(
            [*(tether if sys.platform == "linux" else []), *self.arguments],
            env={**os.environ, **self.variables},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            pass_fds=self.inherits,
            # Ctrl-C reaches the service alone, which stops its children in the right order.
            process_group=0 if os.name == "posix" else None,
        )


@contextmanager
def supervised(commands: Sequence[Command]) -> Iterator[list[subprocess.Popen[bytes]]]:
    children = [command.start() for command in commands]
    stopping = threading.Event()

    def replace_the_dead() -> None:
        while not stopping.wait(_LOOK_SECONDS):
            for index, command in enumerate(commands):
                if (status := children[index].poll()) is not None:
                    logger.warning("The %s died with status %d; restarting", command.name, status)
                    children[index] = command.start()
        # On this thread, because Linux signals a child when the thread that started it ends.
        _stop(children)

    watcher = threading.Thread(target=replace_the_dead, daemon=True)
    watcher.start()
    try:
        yield children
    finally:
        stopping.set()
        watcher.join()


def _stop(children: Sequence[subprocess.Popen[bytes]]) -> None:
    for child in children:
        child.terminate()
        if os.name == "posix":
            child.send_signal(signal.SIGCONT)  # a suspended process would not hear
    for child in children:
        try:
            child.wait(_PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()

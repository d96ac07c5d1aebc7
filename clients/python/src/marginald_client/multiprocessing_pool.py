"""A user's `multiprocessing.Pool` as an engine."""

import os
import pickle
import tempfile
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from marginald_client.answers import Array
from marginald_client.engine import DIED, Engine, WorkerLostError
from marginald_client.function import UserFunction

_LOOK_SECONDS = 0.2
# A process that has done its `maxtasksperchild` ends just before its last answer arrives.
_LOOKS_AFTER_EXIT = 5


class MultiprocessingPool(Engine):
    """Such a pool replaces a process that ends, and leaves its task unanswered for ever.

    It does not say which task that was, so each task first writes its process's id to a file.
    """

    is_concurrent = True

    def __init__(self, pool: Any, width: int) -> None:
        super().__init__(width)
        self._pool, self._is_closed = pool, False
        self._has_processes = hasattr(pool, "_pool") and not isinstance(pool, ThreadPool)
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)

    def run(self, function: UserFunction, points: Array) -> list[Any]:
        note, sendable = Path(self._folder.name, uuid.uuid4().hex), self.sendable(function)
        if self._has_processes:
            task = self._pool.apply_async(_run_noted, (note, pickle.dumps(sendable), points))
        else:
            task = self._pool.apply_async(sendable, (points,))
        try:
            self._wait(task, note)
        finally:
            note.unlink(missing_ok=True)
        return list(task.get())

    def close(self) -> None:
        self._is_closed = True
        self._folder.cleanup()

    def _wait(self, task: Any, note: Path) -> None:
        looks_after_exit = 0
        while not task.ready():
            if self._is_closed:
                raise CancelledError
            if looks_after_exit == _LOOKS_AFTER_EXIT:
                self._pool._cache.pop(task._job, None)  # or the pool's `join` would wait for it
                raise WorkerLostError(DIED)
            task.wait(_LOOK_SECONDS)
            looks_after_exit = looks_after_exit + 1 if self._has_exited(note) else 0

    def _has_exited(self, note: Path) -> bool:
        try:
            process_id = int(note.read_text())
        except (OSError, ValueError):  # the task has not begun
            return False
        # The pool drops a process from its list as soon as it has ended.
        return process_id not in (os.getpid(), *(each.pid for each in list(self._pool._pool)))


def _run_noted(note: Path, function: bytes, points: Array) -> list[Any]:
    """The function is unpickled after the note is written, since importing it may crash too."""
    with suppress(OSError):
        note.write_text(str(os.getpid()))
    return list(pickle.loads(function)(points))

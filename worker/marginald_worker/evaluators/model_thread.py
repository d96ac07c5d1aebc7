"""The thread on which a registered model computes, so that its job need not wait for it to stop."""

import contextvars
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from marginald_worker.evaluators.source import CHECKPOINT_SECONDS, Checkpoint

T = TypeVar("T")
_Calls = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


class HangError(Exception):
    """A call did not return in time."""


class ModelThread:
    """All calls run on one thread, for a model may hold things that belong to its thread.

    Python cannot stop a thread, so a call that is given up runs on unheard, and the next gets a
    new thread. An executor would not do, since the process could then not exit.
    """

    def __init__(self) -> None:
        self._calls: _Calls | None = None

    def call(
        self, function: Callable[[], T], checkpoint: Checkpoint, seconds: float = math.inf
    ) -> T:
        if self._calls is None:
            self._calls = SimpleQueue()
            run = contextvars.copy_context().run  # the job's id is logged from it
            threading.Thread(target=run, args=[_serve, self._calls], daemon=True).start()
        future: Future[T] = Future()
        self._calls.put((function, future))
        deadline = time.monotonic() + seconds
        try:
            while not wait([future], CHECKPOINT_SECONDS).done:
                if time.monotonic() > deadline:
                    raise HangError
                checkpoint()
        except BaseException:
            self.close()
            raise
        return future.result()

    def close(self) -> None:
        if self._calls is not None:
            self._calls.put(None)
        self._calls = None


def _serve(calls: _Calls) -> None:
    while call := calls.get():
        function, future = call
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

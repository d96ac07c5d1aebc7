"""Processes that the client starts itself, for `pool=8` and for `timeout`.

Each is an executor of its own, so that a crash or a hang costs only the points that it held. loky
starts them without a fork, and sends them lambdas and a notebook's functions too.
"""

import os
import pickle
import signal
import threading
import time
from concurrent.futures import CancelledError
from concurrent.futures import TimeoutError as FutureTimeoutError
from typing import Any

import loky
from loky.process_executor import TerminatedWorkerError

from marginald_client.answers import Array
from marginald_client.engine import DIED, Engine, WorkerLostError, in_worker, pickled
from marginald_client.function import Failure, UserFunction

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# In a worker: the function, which is sent only once.
_installed: list[UserFunction] = []


class Processes(Engine):
    is_concurrent = True

    def __init__(self, width: int, timeout: float | None) -> None:
        super().__init__(width)
        self._timeout, self._is_closed, self._lock = timeout, False, threading.Lock()
        self._idle: list[Any] = []
        self._started: set[Any] = set()
        self._pickled: bytes | None = None

    def run(self, function: UserFunction, points: Array) -> list[Any]:
        if self._timeout is not None and len(points) > 1 and not function.vectorised:
            return [self.evaluate(function, point[None])[0] for point in points]
        worker = self._take(function)
        limit = None if self._timeout is None else self._timeout * len(points)
        try:
            answers: list[Any] = worker.submit(_evaluate, points).result(limit)
        except TerminatedWorkerError as error:
            self._stop(worker)
            raise WorkerLostError(DIED) from error
        except FutureTimeoutError:
            self._stop(worker)
            if len(points) > 1:
                return [self.evaluate(function, point[None])[0] for point in points]
            return [Failure(f"The function gave no answer within {limit:g} s, its `timeout`.")]
        self._idle.append(worker)
        return answers

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for worker in list(self._started):
            self._stop(worker)

    def _take(self, function: UserFunction) -> Any:
        with self._lock:
            if self._is_closed:
                raise CancelledError
            if self._idle:
                return self._idle.pop()
            self._pickled = self._pickled or pickled(function)
            threads = str(max(1, loky.cpu_count() // self.width()))
            limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
            worker = loky.ProcessPoolExecutor(max_workers=1, env=limits)
            self._started.add(worker)
            ready = worker.submit(_install, self._pickled, os.getpid())
        ready.result()  # starting does not count towards the timeout
        return worker

    def _stop(self, worker: Any) -> None:
        self._started.discard(worker)
        worker.shutdown(kill_workers=True)


def _install(function: bytes, parent: int) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to handle
    exit_with_parent(parent)
    # With psutil, loky takes a worker that grows by 300 MB for a leak, and swaps it for one that
    # has no function. A model may well load that much on its first run.
    loky.process_executor._USE_PSUTIL = False
    _installed.append(pickle.loads(function))


def exit_with_parent(parent: int) -> None:
    """Have this process end when its parent does, so that a kill leaves no worker behind."""

    def watch() -> None:
        first = os.getppid()
        while os.getppid() == first and (first == parent or os.name == "nt"):
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _evaluate(points: Array) -> list[Any]:
    return in_worker(_installed[0], points)

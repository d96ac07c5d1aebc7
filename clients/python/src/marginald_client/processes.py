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

from marginald_client.function import Array, Failure, LogDensity
from marginald_client.pools import Engine, WorkerLostError, in_worker, pickled

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# In a worker: the function, which is sent only once.
_installed: list[LogDensity] = []


class Processes(Engine):
    is_concurrent = True

    def __init__(self, width: int, timeout: float | None) -> None:
        super().__init__(width)
        self._timeout, self._is_closed, self._lock = timeout, False, threading.Lock()
        self._idle: list[Any] = []
        self._started: set[Any] = set()
        self._pickled: bytes | None = None

    def run(self, function: LogDensity, points: Array) -> list[Any]:
        if self._timeout is not None and len(points) > 1 and not function.vectorised:
            return [self.evaluate(function, point[None])[0] for point in points]
        worker = self._take(function)
        limit = None if self._timeout is None else self._timeout * len(points)
        try:
            answers: list[Any] = worker.submit(_evaluate, points).result(limit)
        except TerminatedWorkerError as error:
            self._stop(worker)
            raise WorkerLostError("The process that evaluated this point died.") from error
        except FutureTimeoutError:
            self._stop(worker)
            if len(points) > 1:
                return [self.evaluate(function, point[None])[0] for point in points]
            return [Failure(f"The function gave no answer within {limit:g} s.")]
        self._idle.append(worker)
        return answers

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for worker in list(self._started):
            self._stop(worker)

    def _take(self, function: LogDensity) -> Any:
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
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _installed.append(pickle.loads(function))


def _exit_with(parent: int) -> None:
    """A parent that is killed must leave no worker behind."""
    first = os.getppid()
    while os.getppid() == first and (first == parent or os.name == "nt"):
        time.sleep(1)
    os._exit(1)


def _evaluate(points: Array) -> list[Any]:
    return in_worker(_installed[0], points)

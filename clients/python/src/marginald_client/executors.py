"""A user's executor or Dask cluster as an engine."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from marginald_client.answers import Array
from marginald_client.engine import DIED, Engine, WorkerLostError, in_worker, pickled
from marginald_client.function import Failure, UserFunction
from marginald_client.processes import exit_with_parent

# How often a point that runs apart may lose its worker to other points' crashes.
_ATTEMPTS_APART = 5


class Executor(Engine):
    is_concurrent = True

    def __init__(self, executor: Any, width: int) -> None:
        super().__init__(width)
        self._executor, self._is_closed = executor, False
        self._futures: set[Future[list[Any]]] = set()

    def run(self, function: UserFunction, points: Array) -> list[Any]:
        return self._result(self.sendable(function), points)

    def close(self) -> None:
        self._is_closed = True
        for future in list(self._futures):
            future.cancel()

    def _result(self, task: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        if self._is_closed:
            raise CancelledError
        self._futures.add(future := self._executor.submit(task, *arguments))
        try:
            return list(future.result())
        finally:
            self._futures.discard(future)


class Dask(Executor):
    """Dask blames a worker's death on all of its tasks, and gives them up after a few deaths.

    Each point that it gives up runs again in a process of its own, where it can only kill itself.
    """

    def __init__(self, client: Any, executor: Any, workers: int | None) -> None:
        super().__init__(executor or client.get_executor(pure=False), workers or 0)
        self._client = client

    def width(self) -> int:
        """It follows a cluster that grows. One that is empty still gets a task, to wake it."""
        return self._width or max(1, sum(self._client.nthreads().values()))

    def evaluate(self, function: UserFunction, points: Array) -> list[Any]:
        with suppress(WorkerLostError):
            return self.run(function, points)
        return [self._evaluate_apart(function, point[None]) for point in points]

    def _evaluate_apart(self, function: UserFunction, point: Array) -> Any:
        for _ in range(_ATTEMPTS_APART):
            with suppress(WorkerLostError):
                return self._result(_run_apart, pickled(function), point)[0]
        return Failure("The Dask workers that evaluated this point died.")

    def _result(self, task: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        try:
            return super()._result(task, *arguments)
        except Exception as error:
            if type(error).__name__ == "KilledWorker":
                raise WorkerLostError(DIED) from error
            raise


def _run_apart(function: bytes, point: Array) -> list[Any]:
    """In a worker. That is a daemon, to which `multiprocessing` allows no child."""
    with tempfile.TemporaryDirectory() as folder:
        task, answer = Path(folder, "task"), Path(folder, "answer")
        task.write_bytes(pickle.dumps((function, point, os.getpid())))
        code = f"import sys, {__name__} as module; module._answer_task(*sys.argv[1:])"
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.run([sys.executable, "-c", code, task, answer], env=variables, check=False)
        return list(pickle.loads(answer.read_bytes())) if answer.exists() else [Failure(DIED)]


def _answer_task(task: str, answer: str) -> None:
    function, point, parent = pickle.loads(Path(task).read_bytes())
    exit_with_parent(parent)
    Path(answer).write_bytes(pickle.dumps(in_worker(pickle.loads(function), point)))

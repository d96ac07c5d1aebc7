"""The engines that evaluate a batch: this process, processes of our own, or the user's pool."""

import os
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from marginald_client.function import Array, Failure, LogDensity

_LOOK_SECONDS = 0.2


class WorkerLostError(Exception):
    """A worker died while it evaluated some points."""


class _Sendable:
    """Lets a pool that uses plain pickle take a lambda or a closure too.

    Any other function travels as the pool would send it, so it sees its worker's own globals.
    """

    def __init__(self, function: LogDensity) -> None:
        self._function = function

    def __call__(self, points: Array) -> list[Any]:
        return in_worker(self._function, points)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    @cached_property
    def _recipe(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self._function)
        except Exception:
            return pickle.loads, (pickled(self._function),)
        return _Sendable, (self._function,)


def in_worker(function: LogDensity, points: Array) -> list[Any]:
    """A wrapped program's `sys.exit` is an error at its point, and no reason to end the job."""
    return replace(function, errors=(Exception, SystemExit))(points)


def pickled(function: LogDensity) -> bytes:
    """By value, unless it can be imported."""
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise TypeError(
            f"The function or its arguments cannot be sent to a process ({error}). Define it in a "
            "module that you import, or use a ThreadPoolExecutor as `pool`."
        ) from error


class Engine:
    """Evaluates one batch at a time in the caller's thread, by `map` over its points if given."""

    is_concurrent = False
    """Whether `width()` threads may each call `evaluate` at once."""

    def __init__(self, width: int = 1, map_: Callable[..., Any] | None = None) -> None:
        self._width, self._map = width, map_
        self._sendable: _Sendable | None = None

    def width(self) -> int:
        """How many points can be evaluated at once."""
        return self._width

    def evaluate(self, function: LogDensity, points: Array) -> list[Any]:
        """An answer for each point. One that kills a worker twice gets a `Failure`."""
        if len(points) > 1:
            try:
                return self.run(function, points)
            except WorkerLostError:
                return [self.evaluate(function, point[None])[0] for point in points]
        try:
            return self.run(function, points)
        except WorkerLostError:  # the point may not be to blame
            try:
                return self.run(function, points)
            except WorkerLostError as error:
                return [Failure(str(error))]

    def run(self, function: LogDensity, points: Array) -> list[Any]:
        if self._map is None:
            return function(points)
        parts = min(self._width, len(points)) if function.vectorised else len(points)
        pieces = self._map(self.sendable(function), np.array_split(points, parts))
        return [answer for piece in pieces for answer in piece]

    def sendable(self, function: LogDensity) -> _Sendable:
        """An engine serves one job, and so one function."""
        self._sendable = self._sendable or _Sendable(function)
        return self._sendable

    def close(self) -> None:
        """Abandon whatever has not been evaluated. A user's pool stays open."""


class _Executor(Engine):
    is_concurrent = True

    def __init__(self, executor: Any, width: int) -> None:
        super().__init__(width)
        self._executor, self._is_closed = executor, False
        self._futures: set[Future[list[Any]]] = set()

    def run(self, function: LogDensity, points: Array) -> list[Any]:
        if self._is_closed:
            raise CancelledError
        self._futures.add(future := self._executor.submit(self.sendable(function), points))
        try:
            return list(future.result())
        finally:
            self._futures.discard(future)

    def close(self) -> None:
        self._is_closed = True
        for future in list(self._futures):
            future.cancel()


class _Dask(_Executor):
    def __init__(self, client: Any, executor: Any, workers: int | None) -> None:
        super().__init__(executor or client.get_executor(pure=False), workers or 0)
        self._client = client

    def width(self) -> int:
        """It follows a cluster that grows. One that is empty still gets a task, to wake it."""
        return self._width or max(1, sum(self._client.nthreads().values()))

    def evaluate(self, function: LogDensity, points: Array) -> list[Any]:
        try:
            return self.run(function, points)
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
        # Dask has already tried these points on several workers.
        if len(points) == 1:
            return [Failure("The Dask workers that evaluated this point died.")]
        return [self.evaluate(function, point[None])[0] for point in points]


class _Multiprocessing(Engine):
    """Such a pool replaces a process that dies, and leaves its task unanswered for ever.

    It does not say which task that was. Once no more are open than have died, those are the ones.
    """

    is_concurrent = True

    def __init__(self, pool: Any, width: int) -> None:
        super().__init__(width)
        self._pool, self._lock, self._is_closed = pool, threading.Lock(), False
        self._seen: set[Any] = set()
        self._open = self._lost = 0

    def run(self, function: LogDensity, points: Array) -> list[Any]:
        with self._lock:
            self._count_deaths()
            self._lost = min(self._lost, self._open)  # the others died with no task
            task = self._pool.apply_async(self.sendable(function), (points,))
            self._open += 1
        while not self._is_closed:
            task.wait(_LOOK_SECONDS)
            with self._lock:
                self._count_deaths()
                if task.ready():
                    self._open -= 1
                    return list(task.get())
                if self._lost >= self._open:
                    self._open, self._lost = self._open - 1, self._lost - 1
                    raise WorkerLostError("The process that evaluated this point died.")
        raise CancelledError

    def close(self) -> None:
        self._is_closed = True

    def _count_deaths(self) -> None:
        self._seen.update(getattr(self._pool, "_pool", ()))
        codes = {process: process.exitcode for process in self._seen}
        self._lost += sum(map(bool, codes.values()))
        self._seen = {process for process, code in codes.items() if code is None}


@contextmanager
def engine_for(pool: Any, workers: int | None, timeout: float | None) -> Iterator[Engine]:
    """Raises at once if the arguments make no sense. Processes start only when they are needed."""
    engine = _choose(pool, workers, timeout)
    try:
        yield engine
    finally:
        engine.close()


def _choose(pool: Any, workers: int | None, timeout: float | None) -> Engine:
    if workers is not None and not _is_count(workers):
        raise ValueError(f"`workers` must be a whole number above 0, not {workers!r}.")
    if timeout is not None and not timeout > 0:
        raise ValueError(f"`timeout` must be a number of seconds above 0, not {timeout!r}.")
    if pool is None and workers is None and timeout is None:
        return Engine()
    if pool is None or _is_count(pool):
        from marginald_client.processes import Processes

        return Processes(int(pool or workers or 1), timeout)
    if timeout is not None:
        raise ValueError("`timeout` kills a process, so it needs `pool` to be a number.")
    if hasattr(pool, "nthreads") and hasattr(pool, "get_executor"):
        return _Dask(pool, None, workers)
    if hasattr(getattr(pool, "_client", None), "nthreads"):
        return _Dask(pool._client, pool, workers)
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "_processes", "size"))
    width = workers or next(filter(_is_count, sizes), None) or os.cpu_count() or 1
    if hasattr(pool, "submit"):
        return _Executor(pool, width)
    if hasattr(pool, "apply_async"):
        return _Multiprocessing(pool, width)
    if hasattr(pool, "map"):
        return Engine(width, pool.map)
    raise ValueError(
        "`pool` must be a number of processes above 0, an executor, a Dask client, or an object "
        f"with `map`, not {pool!r}."
    )


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)

"""How a batch is evaluated: what every kind of pool shares."""

import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from marginald_client.answers import Array
from marginald_client.function import Failure, UserFunction

DIED = "The process that evaluated this point died."
# Each open batch takes a thread here, and a place in the URL of every claim.
MOST_WORKERS = 4096


class WorkerLostError(Exception):
    """A worker died while it evaluated some points."""


class Sendable:
    """Lets a pool that uses plain pickle take a lambda or a closure too.

    Any other function travels as the pool would send it, so it sees its worker's own globals.
    """

    def __init__(self, function: UserFunction) -> None:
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
            return _from_pickle, (pickled(self._function),)
        return Sendable, (self._function,)


def _from_pickle(function: bytes) -> Sendable:
    return Sendable(pickle.loads(function))


def in_worker(function: UserFunction, points: Array) -> list[Any]:
    """A wrapped program's `sys.exit` is an error at its point, and no reason to end the job."""
    return replace(function, errors=(Exception, SystemExit))(points)


def pickled(function: UserFunction) -> bytes:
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
        self._sendable: Sendable | None = None

    def width(self) -> int:
        """How many points can be evaluated at once."""
        return self._width

    def evaluate(self, function: UserFunction, points: Array) -> list[Any]:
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

    def evaluate_widely(self, function: UserFunction, points: Array) -> list[Any]:
        """As `evaluate`, with the points shared among all the workers."""
        if not self.is_concurrent:
            return self.evaluate(function, points)
        threads = ThreadPoolExecutor(self.width())
        try:
            pieces = threads.map(partial(self.evaluate, function), self._parts(function, points))
            return [answer for piece in pieces for answer in piece]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def run(self, function: UserFunction, points: Array) -> list[Any]:
        """One attempt at the points. Raises `WorkerLostError`."""
        if self._map is None:
            return function(points)
        pieces = self._map(self.sendable(function), self._parts(function, points))
        return [answer for piece in pieces for answer in piece]

    def sendable(self, function: UserFunction) -> Sendable:
        """An engine serves one call, and so one function."""
        self._sendable = self._sendable or Sendable(function)
        return self._sendable

    def close(self) -> None:
        """Abandon whatever has not been evaluated. A user's pool stays open."""

    def _parts(self, function: UserFunction, points: Array) -> list[Array]:
        count = min(self.width(), len(points)) if function.vectorised else len(points)
        return np.array_split(points, count)

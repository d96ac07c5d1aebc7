"""The scheduler: it runs tasks side by side, and merges the points that they ask for."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar, cast

import numpy as np

from marginald_worker.inference.problem import Array

T = TypeVar("T")
Task = Generator[Array, Array, T]
"""Yields (n, d) points, is sent their log densities, and returns what it found."""


def run(task: Task[T], evaluate: Callable[[Array], Array]) -> T:
    try:
        points = next(task)
        while True:
            points = task.send(evaluate(points))
    except StopIteration as end:
        return cast(T, end.value)


def resumed(task: Task[T], log_ps: Array) -> Task[T]:
    """The rest of a task, given the `log_ps` of its first round."""
    next(task)
    try:
        while True:
            log_ps = yield task.send(log_ps)
    except StopIteration as end:
        return cast(T, end.value)


def log_ps_at(points: Array) -> Task[Array]:
    """So that plain points can share a round with other tasks."""
    return (yield points)


def run_together(
    tasks: Sequence[Task[T]], evaluate: Callable[[Array], Array], workers: int = 1
) -> list[T]:
    return run(together(tasks, workers), evaluate)


def together(
    tasks: Sequence[Task[T]], workers: int = 1, at_once: int | None = None
) -> Task[list[T]]:
    """One task that does them all, with at most `at_once` under way.

    A round is cut to a whole number of turns of the `workers`. The points that are left over come
    first in the next round, where they fill workers that would have been idle.
    """
    found: dict[int, T] = {}
    unstarted = deque(range(len(tasks)))
    # Each task that is under way, with the points that it awaits and the log densities that it has.
    queue: list[tuple[int, Array, Array]] = []

    def advance(index: int, log_ps: Array | None) -> None:
        try:
            points = next(tasks[index]) if log_ps is None else tasks[index].send(log_ps)
            queue.append((index, points, np.empty(0)))
        except StopIteration as end:
            found[index] = end.value

    while True:
        while unstarted and len(queue) < (at_once or len(tasks)):
            advance(unstarted.popleft(), None)
        if not queue:
            return [found[index] for index in range(len(tasks))]
        points = np.concatenate([awaited for _, awaited, _ in queue])
        log_ps = yield points[: len(points) // workers * workers or len(points)]
        waiting, queue, answered = queue, [], []
        for index, awaited, known in waiting:
            new, log_ps = log_ps[: len(awaited)], log_ps[len(awaited) :]
            if len(new) < len(awaited):
                queue.append((index, awaited[len(new) :], np.r_[known, new]))
            else:
                answered.append((index, np.r_[known, new]))
        for each in answered:
            advance(*each)

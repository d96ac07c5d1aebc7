"""Run several searches side by side, so that their points travel in one batch."""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar, cast

import numpy as np

from marginald_worker.inference.problem import Array

T = TypeVar("T")
Search = Generator[Array, Array, T]
"""Yields (n, d) points, is sent their heights, and returns what it found."""


def run(search: Search[T], evaluate: Callable[[Array], Array]) -> T:
    try:
        points = next(search)
        while True:
            points = search.send(evaluate(points))
    except StopIteration as end:
        return cast(T, end.value)


def resumed(search: Search[T], heights: Array) -> Search[T]:
    """The rest of a search, given the `heights` of its first round."""
    next(search)
    try:
        while True:
            heights = yield search.send(heights)
    except StopIteration as end:
        return cast(T, end.value)


def heights_at(points: Array) -> Search[Array]:
    """So that plain points can share a round with a search."""
    return (yield points)


def run_together(searches: Sequence[Search[T]], evaluate: Callable[[Array], Array]) -> list[T]:
    return run(together(searches), evaluate)


def together(searches: Sequence[Search[T]]) -> Search[list[T]]:
    found: dict[int, T] = {}
    answers: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
    while True:
        asked = {}
        for index, heights in answers.items():
            try:
                search = searches[index]
                asked[index] = next(search) if heights is None else search.send(heights)
            except StopIteration as end:
                found[index] = end.value
        if not asked:
            return [found[index] for index in range(len(searches))]
        ends = np.cumsum([len(points) for points in asked.values()])
        parts = np.split((yield np.concatenate(list(asked.values()))), ends[:-1])
        answers = dict(zip(asked, parts, strict=True))

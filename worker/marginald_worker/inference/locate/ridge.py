"""A curved ridge or a funnel, as slices across one parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference.locate.batching import Search
from marginald_worker.inference.locate.climb import Footing, Mode, climb_within
from marginald_worker.inference.problem import Array

# Each piece's sd along the ridge, in steps: the root of 1 / 2 pi makes their masses add up.
_OVERLAP = 0.4


@dataclass(frozen=True)
class Ridge:
    """Normals in rising order of one axis. Each root's first column runs along the ridge."""

    axis: int
    pieces: tuple[Mode, ...]

    @classmethod
    def through(cls, axis: int, slices: Sequence[Mode]) -> Self:
        steps = _OVERLAP * np.gradient([each.location for each in slices], axis=0)
        roots = (
            np.column_stack([step, np.insert(each.root, axis, 0, axis=0)])
            for each, step in zip(slices, steps, strict=True)
        )
        return cls(axis, tuple(replace(s, root=r) for s, r in zip(slices, roots, strict=True)))


def climb_across(
    point: Array, height: float, root: Array, axis: int, footing: Footing
) -> Search[Mode]:
    """Find a slice: climb with one parameter held. Both roots lack that one, (d - 1, d - 1)."""
    free = np.arange(len(point)) != axis
    top = yield from climb_within(free, point, height, root, footing, informed=True)
    return replace(top, location=np.insert(top.location, axis, point[axis]))


def following(mode: Mode, axis: int) -> Array:
    """One sd of a parameter, and how far the others move with it."""
    return np.asarray(mode.root @ mode.root[axis] / np.linalg.norm(mode.root[axis]))


def slice_root(mode: Mode, axis: int) -> Array:
    """The root of the others' covariance, given one parameter."""
    rotation = np.linalg.qr(mode.root[axis][:, None], mode="complete")[0]
    return np.asarray(np.delete(mode.root @ rotation[:, 1:], axis, axis=0))

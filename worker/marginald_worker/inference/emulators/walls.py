"""Learn edges of the support that are not bounds, such as `a + b < 1`, as soft half-spaces.

Where planes will not do, as for a disc or two wedges, the half-spaces are of quadratic terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from marginald_worker.inference import tuning
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Indices

_MOST_WALLS = 12
_MOST_TRIES = 20
_FEW_FAULTS, _MOST_FOR_QUADRICS = 3, 10
# A weak ridge, so that an edge is about as sharp as the gap between the points on its two sides.
_RIDGE = 1e-4
_NEWTON_STEPS = 30
# Far points would dominate the arithmetic, and say nothing of where an edge is.
_FURTHEST = 1e3


@dataclass(frozen=True)
class Walls:
    """`planes` has a row for each edge, on the parameters' own scale, where edges are simple."""

    centre: Array
    spread: Array
    planes: Array
    is_quadratic: bool = False

    @classmethod
    def between(cls, inside: Array, outside: Array) -> Self:
        """Cover the points of zero density with edges that spare all others."""
        flat = cls._covering(inside, outside, is_quadratic=False)
        if inside.shape[1] > _MOST_FOR_QUADRICS or flat._faults(inside, outside) <= _FEW_FAULTS:
            return flat
        curved = cls._covering(inside, outside, is_quadratic=True)
        return (
            curved
            if _FEW_FAULTS * curved._faults(inside, outside) < flat._faults(inside, outside)
            else flat
        )

    def _faults(self, inside: Array, outside: Array) -> int:
        """The edges, and the points that they put on the wrong side."""
        wrong = np.r_[self.log_inside(inside) < -np.log(2), self.log_inside(outside) > -np.log(2)]
        return len(self.planes) + int(wrong.sum())

    @classmethod
    def _covering(cls, inside: Array, outside: Array, is_quadratic: bool) -> Self:
        low, centre, high = np.quantile(inside, [0.15, 0.5, 0.85], axis=0)
        spread = np.maximum((high - low) / 2, np.spacing(np.abs(centre) + 1e-100))
        inside, outside = (_design(x, centre, spread, is_quadratic) for x in (inside, outside))
        planes: list[Array] = []
        for _ in range(_MOST_TRIES):
            if not len(outside) or len(planes) == _MOST_WALLS:
                break
            # Starting from the nearest would spend every plane on one arc of a curved edge.
            outside = outside[
                np.roll(np.argsort(np.linalg.norm(outside, axis=1)), len(outside) // 2)
            ]
            plane = _widest_plane(inside, outside)
            covered = outside @ plane < 0
            if covered.any():
                planes.append(plane)
            outside = outside[1:][~covered[1:]]
        return cls(centre, spread, np.reshape(planes, (-1, inside.shape[1])), is_quadratic)

    def log_inside(self, x: Array) -> Array:
        """The log of the chance that each of the (n, d) points has any density."""
        sides = _design(x, self.centre, self.spread, self.is_quadratic) @ self.planes.T
        return np.asarray(log_expit(sides).sum(axis=1))


def walls_of_folds(u: Array, log_p: Array, fold: Indices, space: Space) -> tuple[Walls | None, ...]:
    """Each fold's, from the (n, d) points of the others; None where there is no edge to learn."""
    x, inside = space.natural(u), np.isfinite(log_p)
    sides = [(x[(fold != k) & inside], x[(fold != k) & ~inside]) for k in range(tuning.FOLDS)]
    return tuple(Walls.between(*each) if all(map(len, each)) else None for each in sides)


def walled_in(log_ps: Array, u: Array, walls: Sequence[Walls | None], space: Space) -> Array:
    """Each fold's `log_p` at (n, d) points, lowered beyond its walls and the space's limits."""
    x = space.natural(u) if any(walls) else u
    for row, each in zip(log_ps, walls, strict=False):
        row += each.log_inside(x) if each else 0.0
    return np.where(space.holds(u), log_ps, -np.inf)


def _design(x: Array, centre: Array, spread: Array, is_quadratic: bool) -> Array:
    scaled = (x - centre) / spread
    scaled /= np.maximum(1, np.abs(scaled).max(axis=1, keepdims=True) / _FURTHEST)
    linear = np.column_stack([np.ones(len(x)), scaled])
    if not is_quadratic:
        return linear
    i, j = np.triu_indices(linear.shape[1])
    return np.asarray(linear[:, i] * linear[:, j] / np.linalg.norm(linear, axis=1, keepdims=True))


def _widest_plane(inside: Array, outside: Array) -> Array:
    """A plane that cuts off the first outside point, and as many others as it can."""
    plane = _separate(inside, outside, np.zeros(inside.shape[1]))
    if (outside @ plane < 0).all() and (inside @ plane > 0).all():
        return plane
    plane = _separate(inside, outside[:1], np.zeros(inside.shape[1]))
    for _ in range(3):
        if (covered := outside @ plane < 0).any():
            plane = _separate(inside, outside[covered], plane)
    return plane


def _separate(inside: Array, outside: Array, plane: Array) -> Array:
    """Logistic regression by Newton's method, with steps halved until they gain."""
    signed = np.vstack([inside, -outside])

    def cost(plane: Array) -> float:
        return float(_RIDGE * plane @ plane / 2 - log_expit(signed @ plane).sum())

    for _ in range(_NEWTON_STEPS):
        wrong = expit(-signed @ plane)
        slope = wrong @ signed - _RIDGE * plane
        curvature = (signed.T * (wrong * (1 - wrong))) @ signed + _RIDGE * np.eye(len(plane))
        step, before = np.linalg.solve(curvature, slope), cost(plane)
        if slope @ step < 1e-4:
            break
        while cost(plane + step) > before:
            step /= 2
        plane = plane + step
    return plane

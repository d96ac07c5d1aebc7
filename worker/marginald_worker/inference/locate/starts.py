"""Cheap looks at the ground, which say how hard to search for other modes, and from where."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from marginald_worker.inference.locate.batching import Search
from marginald_worker.inference.locate.climb import Mode
from marginald_worker.inference.locate.scout import first_scales
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.inference.sequence import shifted_lattice
from marginald_worker.inference.space import Space
from marginald_worker.inference.target import Target

_ALONG_AXIS = np.array([-1.5, -1.0, -0.5, 0.5, 1.0, 1.5])
# A slope may rise by this share of itself, as a heavy-tailed prior makes it.
_CONCAVE_SLACK = 0.1
_SHELL_POINTS, _MOST_SHELL_POINTS, _SHELL_DEPTH = 12, 64, 3.0
# An outpost lies at most this many nats down, and this many times less than a normal would.
_OUTPOST_DEPTH, _SHALLOWER, _MOST_OUTPOSTS = 7.0, 2.5, 3
_ALONG_LEG = np.array([0.25, 0.5, 0.75, 1.0])


def lines_through(points: Array, space: Space) -> Array:
    """The points that `is_tame` evaluates."""
    offsets = np.diag(first_scales(space))[:, None] * _ALONG_AXIS[:, None]
    return np.reshape(points[:, None, None] + offsets, (-1, points.shape[1]))


def is_tame(target: Target, points: Array, heights: Array, drop: float) -> bool:
    """Whether the height is concave along each axis through these points.

    It is for regressions and normal hierarchies, which have no stray modes. It is seldom so for
    mixtures, differential equations and other nonlinear models, which may.
    """
    lines = target(lines_through(points, target.space)).reshape(*points.shape, -1)
    lines = np.insert(lines, len(_ALONG_AXIS) // 2, heights[:, None], axis=2)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(lines)
        return not (np.diff(slopes) > drop + _CONCAVE_SLACK * np.abs(slopes[..., 1:])).any()


def shell_around(mode: Mode, rng: np.random.Generator) -> Array:
    """Points in all directions, further out than sampling will go. Another mode shows there."""
    d = len(mode.location)
    unit = shifted_lattice(min(_SHELL_POINTS * d, _MOST_SHELL_POINTS), d + 1, rng)
    directions = ndtri(unit[:, 1:])
    radii = (np.sqrt(d) + 4) * _SHELL_DEPTH ** unit[:, :1]
    directions *= radii / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(mode.location + directions @ mode.root.T)


def outposts_of(points: Array, heights: Array, modes: list[Mode], radius: float) -> list[Mode]:
    """Cover the points that are far higher than any mode's normal would put them, furthest first.

    A long, low arm can hold much of the mass, and a proposal that grows from the mode may seem
    right long before it gets there.
    """
    falls = modes[0].height - heights
    distances = np.array([mode.distance(points) for mode in modes])
    nearest, reach = distances.argmin(axis=0), distances.min(axis=0)
    uncovered = (falls < _OUTPOST_DEPTH) & (reach > radius) & (reach**2 / 2 > _SHALLOWER * falls)
    found: list[Mode] = []
    while uncovered.any() and len(found) < _MOST_OUTPOSTS:
        row = np.argmax(np.where(uncovered, reach, 0))
        mode = modes[nearest[row]]
        stretched = np.vstack([mode.root.T, (points[row] - mode.location) / 3])
        found.append(
            Mode(points[row], heights[row], np.transpose(np.linalg.qr(stretched, mode="r")))
        )
        uncovered &= found[-1].distance(points) > radius
    return found


def twins_of(mode: Array, space: Space) -> Array:
    """Where swapped labels or flipped signs would put another mode."""
    d, signed = len(mode), space.bounds != 1
    twins = [np.where(signed, centre - mode, mode) for centre in (0.0, 2 * space.start)]
    twins += [np.where(np.arange(d) == axis, -mode, mode) for axis in np.flatnonzero(signed)]
    alike = [(i, j) for i, j in combinations(range(d), 2) if space.axes[i] == space.axes[j]]
    # Labels that swap tend to be declared near each other.
    for i, j in sorted(alike, key=lambda pair: pair[1] - pair[0])[: 2 * d]:
        twins.append(mode.copy())
        twins[-1][[i, j]] = mode[[j, i]]
    return np.unique(twins, axis=0)


def dips(point: Array, height: float, mode: Mode, scales: Mask, drop: float) -> Search[bool]:
    """Whether there is a valley on the way from a point to a mode.

    The `scales` move last. A straight line would narrow them while the fit is still poor, and so
    dip even in a linear regression.
    """
    corner = np.where(scales, point, mode.location)
    legs = [(a, b) for a, b in ((point, corner), (corner, mode.location)) if (a != b).any()]
    way = [a + np.outer(_ALONG_LEG, b - a) for a, b in legs]
    line = np.r_[height, (yield np.vstack([np.empty((0, len(point))), *way])[:-1])]
    return bool((line < np.minimum(np.maximum.accumulate(line), mode.height) - drop).any())

"""Cheap looks at the ground, for points on the slopes of other modes."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.angles import TURN, separation
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.schedule import Task, together
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Indices, Mask

_ALONG_LEG = np.array([0.25, 0.5, 0.75, 1.0])


def shell_around(mode: Mode, longest: Array, n_inputs: int, rng: np.random.Generator) -> Array:
    """Points in all directions, from one to three times as far out as sampling goes."""
    d = len(mode.location)
    unit = shifted_lattice(min(8 * n_inputs, tuning.MOST_SHELL_POINTS), d + 1, rng)
    directions = ndtri(unit[:, 1:])
    radii = (np.sqrt(d) + 4) * 3.0 ** unit[:, :1]
    moves = directions * radii / np.linalg.norm(directions, axis=1, keepdims=True) @ mode.root.T
    return np.asarray(
        mode.location + moves / (np.abs(moves) / longest).max(1, keepdims=True).clip(1)
    )


def images_of(location: Array, space: Space) -> Array:
    """Where flipped signs, half turns or swapped labels would put another mode."""
    d, signed = len(location), space.bounds != 1
    flipped = np.where(space.angles, location + np.pi, -location)
    flips = np.vstack([signed, np.diag(signed)[signed]])
    images = [
        *np.where(flips, flipped, location),
        np.where(signed, 2 * space.start - location, location),
    ]
    alike = [(i, j) for i, j in combinations(range(d), 2) if space.axes[i] == space.axes[j]]
    # Labels that swap tend to be declared near each other.
    for i, j in sorted(alike, key=lambda pair: pair[1] - pair[0])[: 2 * d]:
        images.append(location.copy())
        images[-1][[i, j]] = location[[j, i]]
    return np.unique(images, axis=0)


def peaks_along_axes(
    mode: Mode, space: Space, among: Indices, n_points: int, drop: float, rng: np.random.Generator
) -> Task[tuple[Array, Array]]:
    """Scan each parameter `among` these that has a finite range, with the rest held at the mode.

    Returns the other local maxima, (n, d), and their log densities. A period's aliases show so.
    """
    axes = among[((space.bounds == 2) | space.angles)[among]].tolist()
    count = max(4, n_points // max(1, len(axes)))
    scans = [
        _scan(mode, space, axis, (np.arange(count) + rng.random()) / count, drop) for axis in axes
    ]
    found = [(np.empty((0, len(mode.location))), np.empty(0)), *(yield from together(scans))]
    points, log_ps = zip(*found, strict=True)
    return np.concatenate(points), np.concatenate(log_ps)


def _scan(
    mode: Mode, space: Space, axis: int, levels: Array, drop: float
) -> Task[tuple[Array, Array]]:
    """It starts at these even `levels` of the range, and gets finer until it resolves the mode.

    A coarser one could step over another mode of the same width.
    """
    points, log_ps = space.wrapped(mode.location)[None], np.array([mode.log_p])
    own, every = points[0, axis], levels
    while True:
        new = np.tile(mode.location, (len(levels), 1))
        new[:, axis] = TURN * levels if space.angles[axis] else ndtri(levels)
        points, log_ps = np.vstack([points, new]), np.r_[log_ps, (yield new)]
        order = np.argsort(points[:, axis])
        place, line = int(points[order, axis].searchsorted(own)), log_ps[order]
        if 3 * len(every) > tuning.FINEST_SCAN or _is_resolved(line, place, drop):
            break
        levels = np.add.outer(every, np.array([1, 2]) / (3 * len(every))).ravel() % 1
        every = np.r_[every, levels]
    line[place] = np.inf
    line = np.pad(line, 1, constant_values=-np.inf)
    beside = np.array([line[:-2], line[2:]])
    is_peak = (line[1:-1] > beside.max(axis=0)) & (line[1:-1] > beside.min(axis=0) + drop)
    rows = order[is_peak & (order > 0)]
    return points[rows], log_ps[rows]


def _is_resolved(line: Array, place: int, drop: float) -> bool:
    """Whether several points lie on the slopes of the peak at `place`, or it has no deep foot."""
    on_slopes = 0
    for side in (line[place:], line[place::-1]):
        is_foot = (side[1:] >= side[:-1] - drop) & (side[:-1] < side[0] - tuning.NEGLIGIBLE)
        if not is_foot.any() or np.isinf(side[is_foot.argmax()]):
            return True
        on_slopes += int(is_foot.argmax()) - 1
    return on_slopes >= tuning.ON_THE_SLOPES


def is_behind_valley(
    point: Array, log_p: float, mode: Mode, space: Space, drop: float
) -> Task[bool]:
    """Whether the log density dips on the way from a point to a mode.

    Positive parameters move last. A straight line would narrow a noise scale while the fit is
    still poor, and so dip even in a linear regression.
    """
    end = point + separation(mode.location, point, space.angles)
    corner = np.where(space.bounds == 1, point, end)
    legs = [(a, b) for a, b in ((point, corner), (corner, end)) if (a != b).any()]
    way = [a + np.outer(_ALONG_LEG, b - a) for a, b in legs]
    line = np.r_[log_p, (yield np.vstack([np.empty((0, len(point))), *way])[:-1])]
    dipped: Mask = line < np.minimum(np.maximum.accumulate(line), mode.log_p) - drop
    return bool(dipped.any())

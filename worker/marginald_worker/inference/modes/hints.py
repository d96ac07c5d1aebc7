"""Points that may lie on the slopes of other modes than the best: starts that are not random."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.modes import probes
from marginald_worker.inference.modes.basins import Basin, basin_of
from marginald_worker.inference.modes.starts import highest
from marginald_worker.inference.optimise.climb import Mode, StepRule
from marginald_worker.inference.optimise.schedule import Task, run, run_together
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

Points = tuple[Array, Array]
"""Points, (n, d), and their log densities."""


def behind_valleys(
    best: Mode,
    basins: Sequence[Basin],
    nearby: bool,
    target: Target,
    rule: StepRule,
    rng: np.random.Generator,
) -> Points:
    """Points that are high for their distance from the mode, and parted from it by a dip.

    They are sought among its images, in a shell around it, and in all that was seen. Unless
    `nearby`, only images that are nearly as high as the mode count.
    """
    images = probes.images_of(best.location, target.space)
    images = _outside(images, np.zeros(len(images)), basins)[0]
    shell = probes.shell_around(best, rule.longest, len(target.problem.inputs), rng)
    is_new = nearby and not target.problem.searched_before
    log_ps = target(np.vstack([images, shell]) if is_new else images)
    log_ps = log_ps[: len(images)]
    if not nearby:
        log_ps[log_ps < best.log_p - tuning.LOWEST_RIVAL] = -np.inf
    groups = [(images, log_ps), *[target.seen()] * nearby]
    points, log_ps = distinct([_surprising(*each, best, basins) for each in groups])
    drop = rule.drop_at(best.log_p)
    lines: list[Task[Any]] = [
        probes.is_behind_valley(*each, best, target.space, drop)
        for each in zip(points, log_ps, strict=True)
    ]
    apart = np.array(run_together(lines, target), dtype=bool)
    return points[apart], log_ps[apart]


def along_axes(
    best: Mode,
    basins: Sequence[Basin],
    n_points: int,
    target: Target,
    rule: StepRule,
    rng: np.random.Generator,
) -> Points:
    """The other peaks of a scan along each bounded axis, highest first."""
    axes = target.problem.inputs
    scan = probes.peaks_along_axes(
        best, target.space, axes, n_points, rule.drop_at(best.log_p), rng
    )
    return _outside(*run(scan, target), basins, best.log_p)


def distinct(parts: Sequence[Points]) -> Points:
    """The points of all the parts, each once, highest first."""
    points, log_ps = map(np.concatenate, zip(*parts, strict=True))
    points, rows = np.unique(points, axis=0, return_index=True)
    return highest(points, log_ps[rows])


def _outside(points: Array, log_ps: Array, basins: Sequence[Basin], top: float = np.inf) -> Points:
    """Those that lie in no basin or above `top`, highest first."""
    points, log_ps = highest(points, log_ps)
    rows = (basin_of(points, np.full(len(points), np.inf), basins) < 0) | (log_ps > top)
    return points[rows], log_ps[rows]


def _surprising(points: Array, log_ps: Array, best: Mode, basins: Sequence[Basin]) -> Points:
    """The few points that lie least far down, for their distance from every basin."""
    points, log_ps = _outside(points, log_ps, basins)
    distance = np.min([basin.distance(points) for basin in basins], axis=0)
    fall = (best.log_p - log_ps) / (distance**2 / 2)
    rows = np.argsort(fall)[: min(tuning.HINTS_FOLLOWED, np.count_nonzero(fall < tuning.HINT_FALL))]
    return points[rows], log_ps[rows]

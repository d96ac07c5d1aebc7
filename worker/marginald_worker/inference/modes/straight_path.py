"""Tell in three or four evaluations that a start lies on the very normal of a known mode.

Along a line, one normal's log density is a parabola whose top is at the mode. On the way from
another mode's slopes it is not, and neither is it across a gap in the support. A start that passes
needs no climb, which makes the search of a linear regression cheap. Any other start is climbed.
"""

from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.schedule import Task, run, run_together
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Mask

# The parabola may miss a point by this share of its fall, and its top the mode by so many sds.
_MISFIT, _TOP_WITHIN = 0.002, 1.5
# A slope may rise by this share of itself, as a heavy-tailed prior makes it.
_CONCAVE_SLACK = 0.1
# In sds. With this ratio between them, one of the points falls in any valley before another peak.
_ALONG_SCALE = 3 * 1.7 ** np.arange(12)
_MOST_TURNS, _TOWARD_ITS_SCALE = 3, np.linspace(0, 1, 5)


@dataclass(frozen=True)
class Path:
    is_normal: bool
    is_concave: bool


def on_its_normal(
    mode: Mode, u: Array, log_p: Array, target: Target, drop: float
) -> tuple[Mask, bool]:
    """Which of the (n, d) starts lie on the mode's normal, and whether every path is concave."""
    space = target.space
    paths = run_together(
        [_path_to(mode, *each, space, drop) for each in zip(u, log_p, strict=True)], target
    )
    is_normal = np.array([path.is_normal for path in paths])
    if is_normal.any():
        is_normal &= run(_has_one_peak_in_scale(mode, u, space, drop), target)
    return is_normal, all(path.is_concave for path in paths)


def _noise_scale(space: Space) -> int | None:
    """The one positive parameter among several. A regression is normal only with it held."""
    positive = np.flatnonzero(space.bounds == 1)
    return int(positive[0]) if len(positive) == 1 < len(space.axes) else None


def _has_one_peak_in_scale(mode: Mode, starts: Array, space: Space, drop: float) -> Task[bool]:
    """Whether the log density only falls along the noise scale, out to the furthest start."""
    if (axis := _noise_scale(space)) is None:
        return True
    sd, gaps = np.linalg.norm(mode.root[axis]), starts[:, axis] - mode.location[axis]
    sides = [sign * _ALONG_SCALE[_ALONG_SCALE * sd < (sign * gaps).max()] for sign in (-1, 1)]
    log_ps = yield mode.location + np.outer(
        np.concatenate(sides), sd * np.eye(len(mode.root))[axis]
    )
    lines = [np.r_[mode.log_p, each] for each in np.split(log_ps, [len(sides[0])])]
    return all((line[1:] < line[:-1] + drop).all() for line in lines)


def _path_to(mode: Mode, start: Array, log_p: float, space: Space, drop: float) -> Task[Path]:
    """Under a wide noise scale the priors draw the top aside. The path then goes to that top, on to
    a better scale, and tries again."""
    axis, (path, top) = _noise_scale(space), (yield from _line_to(mode, start, log_p, space, drop))
    for _ in range(_MOST_TURNS):
        if path.is_normal or top is None or axis is None:
            break
        points = np.tile(top, (len(_TOWARD_ITS_SCALE), 1))
        points[:, axis] += _TOWARD_ITS_SCALE * (mode.location[axis] - top[axis])
        log_ps = yield points
        if (best := int(log_ps.argmax())) == 0:
            break
        path, top = yield from _line_to(mode, points[best], log_ps[best], space, drop)
    return path


def _line_to(
    mode: Mode, start: Array, log_p: float, space: Space, drop: float
) -> Task[tuple[Path, Array | None]]:
    """Straight on the parameters' own scale, with the noise scale held. Also gives the top of the
    line, if that is a parabola."""
    end, axis = mode.location.copy(), _noise_scale(space)
    if space.angles.any():
        return Path(is_normal=False, is_concave=False), None
    if axis is not None:
        end[axis] = start[axis]
    first, last = space.natural(np.array([start, end]))

    def along(shares: list[float]) -> Array:
        with np.errstate(all="ignore"):
            return space.mapped(first + np.outer(shares, last - first))

    inner = along([1 / 3, 2 / 3])
    asked = yield (inner if axis is None else np.vstack([inner, end]))
    if not np.isfinite(line := np.r_[log_p, asked, mode.log_p][:4]).all():
        return Path(is_normal=False, is_concave=False), None
    line -= space.log_jacobian(np.vstack([start, inner, end]))
    rises, curvatures = np.diff(line), -np.diff(line, 2)
    is_concave = bool((curvatures > -2 * drop - _CONCAVE_SLACK * np.abs(rises[1:])).all())
    if not (curvatures.min() > 0 and np.ptp(curvatures) < _MISFIT * np.ptp(line)):
        return Path(False, is_concave), None
    # In thirds of the line, and then in the mode's sds.
    overshoot = rises[-1] / curvatures[-1] - 0.5
    is_normal = abs(overshoot) * mode.distance(mode.location + inner[1] - end) < _TOP_WITHIN
    return Path(bool(is_normal), is_concave), along(
        [float(np.clip(1 + overshoot / 3, 0, 1 - 1e-3))]
    )[0]

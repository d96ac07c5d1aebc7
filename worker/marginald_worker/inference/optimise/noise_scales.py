"""A head start for models with a noise scale: one Newton step with it held, then the scale alone.

Given its scales a regression is nearly normal. With them free, it is a long curved slope. This
halves the first climb on regressions of 7 and 10 parameters.
"""

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb_within
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.problem import Array, Mask

_SPACING, _BLIND_MOVE, _MOST_ROUNDS = 0.5, 2.0, 8


def head_start(start: Mode, positive: Mask, rule: StepRule) -> Task[Mode | None]:
    """None unless only a few parameters are `positive`, (d,), and so likely to be scales."""
    if not 0 < positive.mean() <= tuning.MOST_SCALES:
        return None
    # A hierarchy's spread is barely pinned down, and holding it only leads the climb astray.
    log_ps = yield start.location + np.outer([-1, 1], positive)
    if np.abs(log_ps - start.log_p).max() < tuning.NEGLIGIBLE:
        return None
    location, root, block = start.location.copy(), start.root.copy(), np.ix_(~positive, ~positive)
    top = yield from climb_within(
        ~positive, Mode(location, start.log_p, root[block]), rule, False, 1
    )
    location[~positive], root[block] = top.location, top.root
    offsets = np.kron([[-1], [1], [2]], _SPACING * np.eye(len(location))[positive])
    best = None
    for _ in range(_MOST_ROUNDS):
        log_ps = yield np.vstack([location, location + offsets])
        if not log_ps[0] >= (best or start).log_p:
            break
        moves, sds = _tops(np.insert(log_ps[1:].reshape(3, -1), 1, log_ps[0], axis=0))
        root[positive, positive] = sds
        best = Mode(location.copy(), float(log_ps[0]), root.copy())
        if (np.abs(moves) < sds).all():
            break
        location[positive] += moves.clip(-tuning.LONGEST_LOG_STEP, tuning.LONGEST_LOG_STEP)
    return best


def _tops(log_ps: Array) -> tuple[Array, Array]:
    """From (4, k) evenly spaced values: the way from the second to each line's top, and its sd.

    In the log of an sd, variance or precision, a likelihood is a + b s + c exp(k s). Newton's
    method would creep up that by half a unit at a time.
    """
    with np.errstate(all="ignore"):
        axis_curvature, next_axis_curvature = np.diff(log_ps, 2, axis=0)
        ratio = next_axis_curvature / axis_curvature
        k, c = np.log(ratio) / _SPACING, axis_curvature / (ratio - 2 + 1 / ratio)
        b = (log_ps[2] - log_ps[0] - c * (ratio - 1 / ratio)) / (2 * _SPACING)
        moves, sds = np.log(-b / (k * c)) / k, (k * b) ** -0.5
    has_top = np.isfinite(moves + sds)
    uphill = np.where(log_ps[2] > log_ps[0], _BLIND_MOVE, -_BLIND_MOVE)
    return np.where(has_top, moves, uphill), np.where(has_top, sds.clip(max=1.0), 1.0)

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
    heights = yield start.location + np.outer([-1, 1], positive)
    if np.abs(heights - start.height).max() < tuning.NEGLIGIBLE:
        return None
    location, root, block = start.location.copy(), start.root.copy(), np.ix_(~positive, ~positive)
    top = yield from climb_within(
        ~positive, Mode(location, start.height, root[block]), rule, False, 1
    )
    location[~positive], root[block] = top.location, top.root
    offsets = np.kron([[-1], [1], [2]], _SPACING * np.eye(len(location))[positive])
    best = None
    for _ in range(_MOST_ROUNDS):
        heights = yield np.vstack([location, location + offsets])
        if not heights[0] >= (best or start).height:
            break
        moves, sds = _tops(np.insert(heights[1:].reshape(3, -1), 1, heights[0], axis=0))
        root[positive, positive] = sds
        best = Mode(location.copy(), float(heights[0]), root.copy())
        if (np.abs(moves) < sds).all():
            break
        location[positive] += moves.clip(-tuning.LONGEST_LOG_STEP, tuning.LONGEST_LOG_STEP)
    return best


def _tops(heights: Array) -> tuple[Array, Array]:
    """From (4, k) evenly spaced heights: the way from the second to each line's top, and its sd.

    In the log of an sd, variance or precision, a likelihood is a + b s + c exp(k s). Newton's
    method would creep up that by half a unit at a time.
    """
    with np.errstate(all="ignore"):
        bend, next_bend = np.diff(heights, 2, axis=0)
        ratio = next_bend / bend
        k, c = np.log(ratio) / _SPACING, bend / (ratio - 2 + 1 / ratio)
        b = (heights[2] - heights[0] - c * (ratio - 1 / ratio)) / (2 * _SPACING)
        moves, sds = np.log(-b / (k * c)) / k, (k * b) ** -0.5
    has_top = np.isfinite(moves + sds)
    uphill = np.where(heights[2] > heights[0], _BLIND_MOVE, -_BLIND_MOVE)
    return np.where(has_top, moves, uphill), np.where(has_top, sds.clip(max=1.0), 1.0)

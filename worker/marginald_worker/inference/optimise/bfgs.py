"""A cheap climb for the many starts of a search: BFGS with forward differences.

Each round asks for one trial point and its gradient together, so a climb needs few rounds, and a
trial that falls short still teaches the curvature (Nocedal and Wright 2006, chapter 6).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.optimise.batching import Search, heights_at, together
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.problem import Array

# Nats. A climb ends once many steps together gain less, or a few do and the next promises less.
_LEVEL, _FEW_STEPS = 0.05, 3
# In units of a step: the width over which each axis's curvature is first measured.
_SPAN = 0.3


def ascend(
    start: Mode, nudges: Array, give_up: Callable[[Mode, float], bool]
) -> Search[Mode | None]:
    """Climb from `start`, whose `root` is diagonal and holds the units of a step.

    `nudges`, (d,), are the steps of the differences. `give_up` sees each new place and the recent
    gain for a round, and may end the climb with None.
    """
    units, d = np.diag(start.root), len(nudges)
    window = 4 + d // 2

    def measured(point: Array) -> Search[tuple[float, Array]]:
        heights = yield point + np.vstack([np.zeros(d), np.diag(nudges)])
        with np.errstate(invalid="ignore"):
            slope = (heights[1:] - heights[0]) / nudges * units
        return float(heights[0]), np.where(np.isfinite(slope), slope, 0.0)

    here = start.location
    looks: list[Search[Any]] = [measured(here), heights_at(here + np.diag(_SPAN * units))]
    (height, slope), aside = yield from together(looks)
    inverse = _first_inverse(slope, aside - height)
    heights, reach = [height], tuning.LONGEST_ASCENT_STEP
    for _ in range(tuning.MOST_ASCENT_ROUNDS):
        step = inverse @ slope
        gained = height - heights[-1 - _FEW_STEPS] if len(heights) > d + _FEW_STEPS else np.inf
        if max(gained, slope @ step) < _LEVEL:
            break
        step *= min(1.0, reach / max(1e-300, np.abs(step).max()))
        if not (promised := float(slope @ step)) > 1e-9:
            break
        there, new_slope = yield from measured(here + units * step)
        if there > height:
            inverse = _updated(inverse, step, slope - new_slope)
            here, height, slope = here + units * step, there, new_slope
            reach = min(tuning.LONGEST_ASCENT_STEP, max(2 * reach, 2.5 * np.abs(step).max()))
        else:
            if height - there < 4 * promised:
                inverse = _updated(inverse, step, slope - new_slope)
            # Somewhat past the top of the parabola through the two points.
            reach = np.abs(step).max() * max(0.2, 0.75 * promised / (promised + (height - there)))
        heights.append(height)
        pace = (height - heights[-window - 1]) / window if len(heights) > window else np.inf
        if give_up(_place(here, height, units, inverse), pace):
            return None
        if pace * window < _LEVEL:
            break
    return _place(here, height, units, inverse)


def _first_inverse(slope: Array, rise: Array) -> Array:
    """From the `rise` over a span of each axis, (d,).

    With one curvature for all, the steepest axis would hold the others back for many rounds.
    """
    bend = np.abs(2 * (slope * _SPAN - rise) / _SPAN**2)
    bend = np.maximum(np.where(np.isfinite(bend), bend, _SPAN**-2), 2 * np.abs(slope))
    return np.diag(0.5 / bend.clip(min=1))


def _updated(inverse: Array, step: Array, fall: Array) -> Array:
    """The inverse Hessian, given the `fall` of the gradient over a step.

    It is first scaled up where it proved too small, which BFGS alone is slow to mend (Al-Baali
    1998): the ground is steepest at the start.
    """
    bend = float(step @ fall)
    if not bend > 1e-12 * np.linalg.norm(step) * np.linalg.norm(fall):
        return 3 * inverse
    inverse = inverse * np.clip(bend / (fall @ inverse @ fall), 1, 10)
    turn = np.eye(len(step)) - np.outer(step, fall) / bend
    return np.asarray(turn @ inverse @ turn.T + np.outer(step, step) / bend)


def _place(location: Array, height: float, units: Array, inverse: Array) -> Mode:
    values, vectors = np.linalg.eigh(inverse)
    widths = np.sqrt(values.clip(1e-16 * values.max(), 1e4))
    return Mode(location, height, units[:, None] * vectors * widths)

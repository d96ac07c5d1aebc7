"""Follow a curved ridge or a funnel, whose far ends no proposal fitted at the mode would reach."""

from dataclasses import dataclass

import numpy as np

from worker.inference.locate.batching import Search, run, run_together
from worker.inference.locate.climb import Footing, Mode, climb_within
from worker.inference.locate.scales import FAR_SHIFT, likeliest_scale, suspected_scales
from worker.inference.problem import Array
from worker.inference.target import Target

# So many sds along a parameter, with the others following linearly, a normal falls by 4.5.
_TEST_REACH = 3.0
# A fall beyond this may mean that the ridge has turned away. It has, if climbing across regains
# all but this much.
_STEEP, _REGAINED = 14.0, 6.5
_AXES_TESTED = 2
# Towards a scale's lower end a lesser fall may hide a funnel's neck, if this much is regained.
_NECK, _LEAST_REGAIN = 6.0, 2.0
# With a fall outside this range, every parameter is tested for being a scale of the others.
_UNEVEN = 1.5, 8.0
# A ridge that turns follows a scale, if that moves the mass by this many sds.
_SLIGHT_SHIFT = 1.0
# With few parameters a funnel's neck is thin long before its mass has moved far, so the shift is
# reckoned as if there were this many others.
_FEWEST_OTHERS = 3
# The ridge ends where the mass has fallen by this much.
_END = 8.0
_FEWEST_PIECES, _MOST_STEPS = 4, 40
# Steps shrink if they land this far below the ridge, and grow if they land within this.
_MISSED, _LANDED = 25.0, 4.0
# They aim for this change in the log mass.
_CHANGE = 1.5
# Each piece's sd along the ridge, in steps: the root of 1 / 2 pi makes their masses add up.
_OVERLAP = 0.4


@dataclass(frozen=True)
class Ridge:
    """Normals in rising order of one axis. Each root's first column runs along the ridge."""

    axis: int
    pieces: tuple[Mode, ...]


def trace_ridge(target: Target, mode: Mode, footing: Footing) -> Ridge | None:
    """The ridge through `mode`, unless it is straight enough to need no tracing."""
    axis = mode.funnel if mode.funnel is not None else _curved_axis(target, mode, footing)
    if axis is None or target.dimension == 1:
        return None
    peak = [-np.inf]
    down, up = run_together([_walk(mode, axis, sign, footing, peak) for sign in (-1, 1)], target)
    pieces = (*reversed(down), *up)
    return Ridge(axis, pieces) if len(pieces) >= _FEWEST_PIECES else None


def _curved_axis(target: Target, mode: Mode, footing: Footing) -> int | None:
    """The parameter that the ridge follows: a scale, or one whose straight line leaves it."""
    d = target.dimension
    if d == 1:
        return None
    lines = _TEST_REACH * np.array([_following(mode, axis) for axis in range(d)])
    points = mode.location + np.array([lines, -lines])
    heights = target(points.reshape(-1, d)).reshape(2, d)
    falls = np.where(np.isfinite(heights), mode.height - heights, 0.0)
    uneven = (np.isfinite(heights) & (falls != falls.clip(*_UNEVEN))).any()
    scale, shift = run(likeliest_scale(mode, target.space, bool(uneven)), target)
    # A shallow fall shows that the fit at the mode is too narrow.
    shift *= _TEST_REACH / np.sqrt(np.clip(2 * (mode.height - heights[:, scale].mean()), 1, 9))
    pinch = shift * max(1, _FEWEST_OTHERS / (d - 1))
    # At the tip of a horseshoe, the axis between its arms acts as a scale too. So one that was
    # declared with no bound is believed only if the ridge follows it both ways.
    declared = target.space.bounds[scale] > 0
    if (declared and shift > FAR_SHIFT) or (pinch > FAR_SHIFT and falls[:, scale].max() < _STEEP):
        return scale

    tested = falls > _STEEP
    tested[:, np.argsort(-falls.max(axis=0))[_AXES_TESTED:]] = False
    tested[:, scale] |= (falls[:, scale] > _STEEP) & (shift > FAR_SHIFT)
    tested[1] |= suspected_scales(target.space) & (falls[1] > _NECK)
    climbs = [
        _across(points[side, j], heights[side, j], _slice_root(mode, j), j, footing)
        for side, j in np.argwhere(tested)
    ]
    left = falls.copy()
    left[tested] = [mode.height - top.height for top in run_together(climbs, target)]
    turns = (left < _REGAINED) & (left < falls - _LEAST_REGAIN)
    if not turns.any():
        return None
    if (pinch > _SLIGHT_SHIFT or (declared and turns[1, scale])) and (
        left[tested[:, scale], scale] < _STEEP
    ).all():
        return scale
    # The ridge may double back along a parameter that it does not follow both ways.
    return int(np.argmin(np.where(tested.any(axis=0), left.max(axis=0), np.inf)))


def _walk(
    mode: Mode, axis: int, sign: int, footing: Footing, peak: list[float]
) -> Search[list[Mode]]:
    """Step along one parameter, and climb in all the others. Both directions share `peak`."""
    here, height, root = mode.location, mode.height, _slice_root(mode, axis)
    stride: Array = sign * _following(mode, axis)
    pieces: list[Mode] = []
    level = np.inf
    turn = np.zeros_like(stride)
    for _ in range(_MOST_STEPS):
        # The first piece lies half a step out, so that the two directions meet at the mode.
        guess = here + (stride + turn if pieces else stride / 2)
        (landed,) = yield guess[None]
        if np.isinf(landed) or (landed < height - _MISSED and pieces and turn.any()):
            stride, turn = stride / 2, turn / 4
            if abs(stride[axis]) < np.linalg.norm(mode.root[axis]) / 16:
                break
            continue
        top = yield from _across(guess, landed, root, axis, footing)
        location = np.insert(top.location, axis, guess[axis])
        moved = (location - here) * (1 if pieces else 2)
        full_root = np.column_stack([_OVERLAP * moved, np.insert(top.root, axis, 0, axis=0)])
        pieces.append(Mode(location, top.height, full_root))
        peak[0] = max(peak[0], top.log_mass)
        if top.log_mass < min(level, peak[0] - _END):
            break
        change = abs(top.log_mass - level) if top.height - landed < _LANDED else np.inf
        growth = float(np.clip(_CHANGE / max(change, 1e-9), 1, 2))
        turn = (moved - stride) * growth * (len(pieces) > 1)
        here, height, root, level = location, top.height, top.root, top.log_mass
        stride = moved * growth
    return pieces


def _across(point: Array, height: float, root: Array, axis: int, footing: Footing) -> Search[Mode]:
    """Climb with one parameter held. The answer has the other d - 1 coordinates."""
    free = np.arange(len(point)) != axis
    return climb_within(free, point, height, root, footing, informed=True)


def _following(mode: Mode, axis: int) -> Array:
    """One sd of a parameter, and how far the others move with it."""
    return np.asarray(mode.root @ mode.root[axis] / np.linalg.norm(mode.root[axis]))


def _slice_root(mode: Mode, axis: int) -> Array:
    """The root of the others' covariance, given one parameter."""
    rotation = np.linalg.qr(mode.root[axis][:, None], mode="complete")[0]
    return np.asarray(np.delete(mode.root @ rotation[:, 1:], axis, axis=0))

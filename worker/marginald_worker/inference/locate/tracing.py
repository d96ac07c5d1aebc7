"""Follow a curved ridge or a funnel, whose far ends no proposal fitted at the mode would reach."""

import numpy as np

from marginald_worker.inference.locate.batching import Search, run_together
from marginald_worker.inference.locate.climb import Footing, Mode
from marginald_worker.inference.locate.course import curved_axis
from marginald_worker.inference.locate.ridge import Ridge, climb_across, following, slice_root
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.inference.target import Target

# The ridge ends where the mass has fallen by this much.
_END = 8.0
_FEWEST_PIECES, _MOST_STEPS = 4, 40
# Steps shrink if they land this far below the ridge, and grow if they land within this.
_MISSED, _LANDED = 25.0, 4.0
# They aim for this change in the log mass.
_CHANGE = 1.5
# A gap with mass within this many nats of the most is halved, up to so many times, if its middle
# lies this many nats below both ends, and a quarter more for each parameter.
_MATTERS, _HALVINGS, _SAG = 5.0, 3, 2.5
# So is a gap over which the log mass plunges by this much from its peak, or by more from near it.
_PLUNGE, _NEAR_PEAK = 3.5, 2.5


def trace_ridge(target: Target, mode: Mode, footing: Footing) -> Ridge | None:
    """The ridge through `mode`, unless it is straight enough to need no tracing."""
    if target.dimension == 1:
        return None
    axis = mode.funnel if mode.funnel is not None else curved_axis(target, mode, footing)
    if axis is None:
        return None
    peak = [-np.inf]
    down, up = run_together([_walk(mode, axis, sign, footing, peak) for sign in (-1, 1)], target)
    slices = _mended(target, [*reversed(down), *up], axis, mode.location[axis], footing)
    return Ridge.through(axis, slices) if len(slices) >= _FEWEST_PIECES else None


def _walk(
    mode: Mode, axis: int, sign: int, footing: Footing, peak: list[float]
) -> Search[list[Mode]]:
    """Step along one parameter, and climb in all the others. Both directions share `peak`."""
    here, height, root = mode.location, mode.height, slice_root(mode, axis)
    stride: Array = sign * following(mode, axis)
    slices: list[Mode] = []
    level = np.inf
    turn = np.zeros_like(stride)
    for _ in range(_MOST_STEPS):
        # The first slice lies half a step out, so that the two directions meet at the mode.
        guess = here + (stride + turn if slices else stride / 2)
        (landed,) = yield guess[None]
        if np.isinf(landed) or (landed < height - _MISSED and slices and turn.any()):
            stride, turn = stride / 2, turn / 4
            if abs(stride[axis]) < np.linalg.norm(mode.root[axis]) / 16:
                break
            continue
        top = yield from climb_across(guess, landed, root, axis, footing)
        moved = (top.location - here) * (1 if slices else 2)
        slices.append(top)
        peak[0] = max(peak[0], top.log_mass)
        if top.log_mass < min(level, peak[0] - _END):
            break
        change = abs(top.log_mass - level) if top.height - landed < _LANDED else np.inf
        growth = float(np.clip(_CHANGE / max(change, 1e-9), 1, 2))
        turn = (moved - stride) * growth * (len(slices) > 1)
        here, height, root, level = top.location, top.height, top.root, top.log_mass
        stride = moved * growth
    return slices


def _mended(
    target: Target, slices: list[Mode], axis: int, origin: float, footing: Footing
) -> list[Mode]:
    """Fill the gaps that were too wide. A step may also have crossed a valley: end there."""
    for halving in range(_HALVINGS + 1):
        if len(slices) < _FEWEST_PIECES - 1:
            break
        middles, heights, sags, plunges = _gaps(target, slices, axis)
        if halving == _HALVINGS:
            return _around(origin, slices, axis, middles[sags, axis])
        gaps = np.flatnonzero(sags | plunges)
        if not len(gaps):
            break
        ends = [sorted(slices[gap : gap + 2], key=lambda end: end.log_mass) for gap in gaps]
        climbs = [
            climb_across(middles[gap], heights[gap], heavier.root, axis, footing)
            for gap, (_, heavier) in zip(gaps, ends, strict=True)
        ]
        added = run_together(climbs, target)
        valleys = [
            new.location[axis]
            for new, (lighter, _) in zip(added, ends, strict=True)
            if new.log_mass < lighter.log_mass - _MATTERS
        ]
        slices = sorted([*slices, *added], key=lambda each: each.location[axis])
        slices = _around(origin, slices, axis, np.array(valleys))
    return slices


def _gaps(target: Target, slices: list[Mode], axis: int) -> tuple[Array, Array, Mask, Mask]:
    """Each gap's middle and its height, whether that sags, and whether the mass plunges there."""
    along, tops, levels = np.transpose([(s.location[axis], s.height, s.log_mass) for s in slices])
    straight = np.outer((along[1:] + along[:-1]) / 2, np.eye(target.dimension)[axis])
    middles = Spine(Ridge.through(axis, slices)).curve(straight)
    depths = levels.max() - np.maximum(levels[1:], levels[:-1])
    heights = np.full(len(middles), -np.inf)
    heights[depths < _MATTERS] = target(middles[depths < _MATTERS])
    sags = heights < np.minimum(tops[1:], tops[:-1]) - _SAG - target.dimension / 4
    plunges = (depths < _NEAR_PEAK) & (np.abs(np.diff(levels)) > _PLUNGE + 2 * depths)
    return middles, heights, sags & np.isfinite(heights), plunges & np.isfinite(heights)


def _around(origin: float, slices: list[Mode], axis: int, breaks: Array) -> list[Mode]:
    """The slices that no break parts from the origin."""
    low = breaks[breaks < origin].max(initial=-np.inf)
    high = breaks[breaks >= origin].min(initial=np.inf)
    return [each for each in slices if low <= each.location[axis] <= high]

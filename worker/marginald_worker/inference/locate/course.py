"""Tell whether the mass curves or narrows away from a mode, and along which parameter."""

import numpy as np

from marginald_worker.inference.locate.batching import run, run_together
from marginald_worker.inference.locate.climb import Footing, Mode
from marginald_worker.inference.locate.ridge import climb_across, following, slice_root
from marginald_worker.inference.locate.scales import FAR_SHIFT, likeliest_scale, suspected_scales
from marginald_worker.inference.target import Target

# So many sds along a parameter, with the others following linearly, a normal falls by so much.
_REACH, _NORMAL_FALL = 3.0, 4.5
# With a fall outside this range, every parameter is tested for being a scale of the others.
_UNEVEN = 1.5, 8.0
# A fall beyond this may mean that the ridge has turned away. It has, if climbing across regains
# all but this much.
_STEEP, _REGAINED = 14.0, 6.5
_AXES_TESTED = 2
# A regression falls faster than a normal as its scale shrinks. A hierarchy has a neck there, and
# falls more slowly once the others have been climbed. They are, if the line falls by this much.
_HIDES_NECK = 6.0
# How many sds a scale must move the mass: to have a neck, and to be traced in any case.
_NECK_SHIFT, _CLEAR_SHIFT = 0.15, 1.0
# With few parameters a funnel is thin long before its mass has moved far, so the shift is reckoned
# as if there were this many others.
_FEWEST_OTHERS = 3


def curved_axis(target: Target, mode: Mode, footing: Footing) -> int | None:
    """A scale, or a parameter whose straight line leaves the ridge."""
    d = target.dimension
    lines = _REACH * np.array([following(mode, axis) for axis in range(d)])
    points = mode.location + np.array([lines, -lines])
    heights = target(points.reshape(-1, d)).reshape(2, d)
    falls = np.where(np.isfinite(heights), mode.height - heights, _NORMAL_FALL)
    uneven = bool((falls != falls.clip(*_UNEVEN)).any())
    scale, shift = run(likeliest_scale(mode, target.space, uneven), target)
    # A shallow fall shows that the fit at the mode is too narrow.
    shift *= np.sqrt(_NORMAL_FALL / np.clip(falls[:, scale].mean(), 0.5, _NORMAL_FALL))
    pinch = shift * max(1, _FEWEST_OTHERS / (d - 1))
    # At the tip of a horseshoe, the axis between its arms acts as a scale too. So one that was
    # declared with no bound is believed only if the ridge follows it both ways.
    bounded, followed = target.space.bounds[scale] > 0, falls[:, scale].max() < _STEEP
    if (shift > _CLEAR_SHIFT and (bounded or followed)) or (pinch > FAR_SHIFT and followed):
        return scale

    steep = falls > _STEEP
    steep[:, np.argsort(-falls.max(axis=0))[_AXES_TESTED:]] = False
    steep[:, scale] |= (falls[:, scale] > _STEEP) & (shift > _CLEAR_SHIFT)
    may_have_neck = pinch > _NECK_SHIFT and suspected_scales(target.space)[scale]
    tested = steep.copy()
    tested[1, scale] |= may_have_neck and falls[1, scale] > _HIDES_NECK
    climbs = [
        climb_across(points[side, j], heights[side, j], slice_root(mode, j), j, footing)
        for side, j in np.argwhere(tested)
    ]
    falls[tested] = [mode.height - top.height for top in run_together(climbs, target)]
    if may_have_neck and falls[1, scale] < _NORMAL_FALL:
        return scale
    if not (falls[steep] < _REGAINED).any():
        return None
    if pinch > _CLEAR_SHIFT and (falls[tested[:, scale], scale] < _STEEP).all():
        return scale
    # The ridge may double back along a parameter that it does not follow both ways.
    return int(np.argmin(np.where(steep.any(axis=0), falls.max(axis=0), np.inf)))

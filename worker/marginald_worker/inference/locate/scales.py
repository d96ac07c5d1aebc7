"""Parameters that set the scale of the others, as a regression's noise or a hierarchy's spread.

Where the others have more room there is more mass, so it may lie far from the mode.
"""

import numpy as np

from marginald_worker.inference.locate.batching import Search
from marginald_worker.inference.locate.climb import Footing, Mode, climb_within
from marginald_worker.inference.problem import Mask
from marginald_worker.inference.space import Space

# A scale whose mass lies this many sds from the mode has its ridge traced.
FAR_SHIFT = 1.8
# Where more of the parameters than this are positive, they are rates and sizes as well.
_MOST_SCALES = 1 / 3
# Most scales are declared positive, so those win near ties.
_POSITIVE_ODDS = 4.0


def suspected_scales(space: Space) -> Mask:
    positive = space.bounds == 1
    return np.asarray(positive & (positive.mean() <= _MOST_SCALES))


def head_start(start: Mode, scales: Mask, footing: Footing) -> Search[Mode]:
    """Climb with the scales held, and then in those alone.

    Given its scales a regression is nearly normal. With them, it is a long curved slope.
    """
    location, height, root = start.location.copy(), start.height, start.root.copy()
    for free in (~scales, scales):
        block = np.ix_(free, free)
        top = yield from climb_within(free, location, height, root[block], footing, informed=False)
        location[free], root[block] = top.location, top.root
        (height,) = yield location[None]
    return Mode(location, height, root) if height >= start.height else start


def likeliest_scale(place: Mode, space: Space, thorough: bool) -> Search[tuple[int, float]]:
    """The axis that most changes the others' curvature, and how many sds that moves its mass.

    Unless `thorough`, only suspected scales are tried. Each is moved alone, by its sd given the
    rest: unlike the long directions of a fit on a curved ridge, that can be trusted.
    """
    d, spread = len(place.location), np.linalg.norm(place.root, axis=1)
    tried = suspected_scales(space) | thorough
    if d == 1 or not tried.any():
        return 0, 0.0
    narrow = spread / np.linalg.norm(np.linalg.pinv(place.root / spread[:, None]), axis=0)
    along = np.diag(narrow)[tried]
    across = (narrow * np.sign(np.cos(4 * np.arange(d))) / np.sqrt(d) * (1 - np.eye(d)))[tried]
    ends = place.location + np.array([along, -along])
    heights = yield np.reshape([ends, ends + across, ends - across], (-1, d))
    middle, ahead, behind = heights.reshape(3, 2, -1)
    contrast = np.zeros(d)
    with np.errstate(all="ignore"):
        log_bends = np.log(2 * middle - ahead - behind)
        contrast[tried] = np.nan_to_num(np.abs(log_bends[0] - log_bends[1]) / 2, posinf=0.0)
    axis = int(np.argmax(contrast * np.where(space.bounds == 1, _POSITIVE_ODDS, 1)))
    # Each other axis takes half the log of its curvature from the log mass.
    return axis, float((contrast * spread / narrow)[axis] * (d - 1) / 2)

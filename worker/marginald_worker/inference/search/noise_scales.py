"""A head start for models with a noise scale: one Newton step with it held, then the scale alone.

Given its scales a regression is nearly normal. With them free, it is a long curved slope. This
halves the first climb on regressions of 7 and 10 parameters.
"""

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.problem import Mask
from marginald_worker.inference.search.batching import Search
from marginald_worker.inference.search.climb import MOST_STEPS, Mode, StepRule, climb_within


def head_start(start: Mode, positive: Mask, rule: StepRule) -> Search[Mode | None]:
    """None unless only a few parameters are `positive`, (d,), and so likely to be scales."""
    if not 0 < positive.mean() <= tuning.MOST_SCALES:
        return None
    # A hierarchy's spread is barely pinned down, and holding it only leads the climb astray.
    heights = yield start.location + np.outer([-1, 1], positive)
    if np.abs(heights - start.height).max() < tuning.NEGLIGIBLE:
        return None
    location, height, root = start.location.copy(), start.height, start.root.copy()
    for free, steps in ((~positive, 1), (positive, MOST_STEPS)):
        block = np.ix_(free, free)
        top = yield from climb_within(free, Mode(location, height, root[block]), rule, False, steps)
        location[free], root[block] = top.location, top.root
        (height,) = yield location[None]
        if not height >= start.height:
            return None
    return Mode(location, height, root)

"""The first climb on a plain log density, which must also find the parameters' scales."""

from collections.abc import Callable

import numpy as np

from marginald_worker.inference.optimise.climb import Mode, StepRule, climb
from marginald_worker.inference.optimise.gradient_check import measure_curvature
from marginald_worker.inference.optimise.noise_scales import head_start
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.posterior.target import Target

# Of the first guess at each scale.
_GRADIENT_STEP = 1e-4


def newton_climb(
    start: Mode, target: Target, rule: StepRule, note: Callable[[Mode], None]
) -> Task[Mode]:
    """`note` sees each place on the way, in case a budget ends the climb."""
    places = [start]

    def passing(place: Mode) -> bool:
        places.append(place)
        note(place)
        return False

    if ahead := (yield from head_start(start, target.space.bounds == 1, rule)):
        passing(ahead)
    return (yield from climb(places[-1], rule, passing, informed=ahead is not None)) or places[-1]


def wrong_gradients(start: Mode, target: Target, rule: StepRule) -> Task[list[int]]:
    """The parameters whose gradients disagree with the log density at this place."""
    steps = _GRADIENT_STEP * np.diag(start.root)
    measured = yield from measure_curvature(start, steps, rule, target)
    return list(measured.wrong.tolist())

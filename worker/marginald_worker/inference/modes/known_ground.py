"""Whether a climb has come to ground on which it can find nothing new."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.optimise.climb import Mode, StepRule, stacked
from marginald_worker.inference.optimise.quasi_newton import Differences
from marginald_worker.inference.optimise.schedule import run
from marginald_worker.inference.optimise.trust_region import ascend
from marginald_worker.inference.problem import Array

Heights = Callable[[Array], Array]


class KnownGround:
    """The basins that are known, each with its top. `modes` are all that were found, best first."""

    def __init__(self, basins: Sequence[Basin], modes: Sequence[Mode], rule: StepRule) -> None:
        self._rule, self._tops = rule, [(basin, _top_of(basin, modes)) for basin in basins]
        self.best_height = modes[0].height if modes else -np.inf

    def add(self, basin: Basin, top: Mode) -> None:
        self._tops.append((basin, top))
        self.best_height = max(self.best_height, top.height)

    def top_above(
        self, place: Mode, lowest: float = -np.inf, slack: float | None = None
    ) -> Mode | None:
        """The top of a basin that holds the place, if it is above both that and `lowest`.

        A low mode is often a wide plateau, which climbs cross on their way to better ones. The
        place may exceed the top by the `slack`, which by default allows for an inexact top.
        """
        slack = 2 * self._rule.drop_at(place.height) if slack is None else slack
        u, height = stacked([place])
        for basin, top in self._tops:
            if top.height > max(lowest, place.height - slack) and basin.holds(u, height)[0]:
                return top
        return None

    def top_foreseen(self, place: Mode, surrogate: Heights, nudges: Array) -> Mode | None:
        """The top to which a free climb leads, if the surrogate foretold the place's height."""
        drop, longest = self.best_height - place.height, self._rule.longest
        if not 0 < drop < tuning.DEEPEST_FORESEEN:
            return None
        height = float(surrogate(place.location[None])[0])
        if not abs(height - place.height) < tuning.LEVEL + tuning.FORESEEN_WITHIN * drop:
            return None
        model = Differences(Mode(place.location, height, place.root), nudges, longest)
        run(ascend(model, longest, lambda here, _: self.top_above(here) is not None), surrogate)
        return self.top_above(model.here)


def _top_of(basin: Basin, modes: Sequence[Mode]) -> Mode:
    """The highest of the modes that the basin holds, or else the nearest."""
    u, height = stacked(modes)
    held = np.where(basin.holds(u, height), height, -np.inf)
    return modes[int(held.argmax() if np.isfinite(held).any() else basin.distance(u).argmin())]

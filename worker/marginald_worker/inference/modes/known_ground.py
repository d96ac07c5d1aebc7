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

LogDensities = Callable[[Array], Array]


class KnownGround:
    """The basins that are known, each with its top. `modes` are all that were found, best first."""

    def __init__(self, basins: Sequence[Basin], modes: Sequence[Mode], rule: StepRule) -> None:
        self._rule, self._tops = rule, [(basin, _top_of(basin, modes)) for basin in basins]
        self.best_log_p = modes[0].log_p if modes else -np.inf

    def add(self, basin: Basin, top: Mode) -> None:
        self._tops.append((basin, top))
        self.best_log_p = max(self.best_log_p, top.log_p)

    def top_above(
        self, place: Mode, lowest: float = -np.inf, slack: float | None = None
    ) -> Mode | None:
        """The top of a basin that holds the place, if it is above both that and `lowest`.

        A low mode is often a wide plateau, which climbs cross on their way to better ones. The
        place may exceed the top by the `slack`, which by default allows for an inexact top.
        """
        slack = 2 * self._rule.drop_at(place.log_p) if slack is None else slack
        u, log_p = stacked([place])
        for basin, top in self._tops:
            if top.log_p > max(lowest, place.log_p - slack) and basin.holds(u, log_p)[0]:
                return top
        return None

    def top_foreseen(self, place: Mode, surrogate: LogDensities, nudges: Array) -> Mode | None:
        """The top to which a free climb leads, if the surrogate foretold the value here."""
        drop, longest = self.best_log_p - place.log_p, self._rule.longest
        if not 0 < drop < tuning.DEEPEST_FORESEEN:
            return None
        log_p = float(surrogate(place.location[None])[0])
        if not abs(log_p - place.log_p) < tuning.LEVEL + tuning.FORESEEN_WITHIN * drop:
            return None
        model = Differences(Mode(place.location, log_p, place.root), nudges, longest)
        run(ascend(model, longest, lambda here, _: self.top_above(here) is not None), surrogate)
        return self.top_above(model.here)


def _top_of(basin: Basin, modes: Sequence[Mode]) -> Mode:
    """The highest of the modes that the basin holds, or else the nearest."""
    u, log_p = stacked(modes)
    held = np.where(basin.holds(u, log_p), log_p, -np.inf)
    return modes[int(held.argmax() if np.isfinite(held).any() else basin.distance(u).argmin())]

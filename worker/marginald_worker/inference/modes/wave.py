"""One wave of climbs, side by side. Each ends as soon as it can find nothing new."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.modes.scout import first_scales
from marginald_worker.inference.optimise.batching import Search, run_together
from marginald_worker.inference.optimise.bfgs import ascend
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb, stacked
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# Of a parameter's scale, and of its sd at the best mode with the others held.
_NUDGE, _NUDGE_IN_SDS = 1e-4, 1e-2


@dataclass(frozen=True)
class Ending:
    """Where a climb ended, or the top of the known basin that it came to.

    `is_new` marks a mode outside every basin that was known by then.
    """

    place: Mode
    is_new: bool


class Wave:
    """`modes` are all that have been found, heaviest first."""

    def __init__(
        self, target: Target, rule: StepRule, basins: Sequence[Basin], modes: Sequence[Mode]
    ) -> None:
        self._target, self._rule, self._best = target, rule, modes[0]
        self._known = [(basin, _top_of(basin, modes)) for basin in basins]
        self._highest = self._best.height
        self._polishing: list[Mode] = []

    def endings(self, points: Array, heights: Array) -> list[Ending]:
        """Climb from (n, d) points."""
        root = np.diag(first_scales(self._target))
        starts = [Mode(*each, root) for each in zip(points, heights, strict=True)]
        return run_together([self._climb(start) for start in starts], self._target)

    def _climb(self, start: Mode) -> Search[Ending]:
        last, paces = start, []

        def give_up(place: Mode, pace: float) -> bool:
            nonlocal last
            last, self._highest = place, max(self._highest, place.height)
            lack = self._highest - tuning.LOWEST_RIVAL - place.height
            reached = self._reached(place, self._best.height - tuning.NEGLIGIBLE)
            return reached is not None or tuning.PATIENCE * pace < lack

        def give_up_newton(place: Mode) -> bool:
            paces.append(place.height - last.height)
            return give_up(place, max(paces[-3:]) if len(paces) > 2 else np.inf)

        if (nudges := self._nudges()) is not None:
            top = yield from ascend(start, nudges, give_up)
            if top is None or self._reached(top) or self._is_spoken_for(top):
                return Ending(self._reached(last) or last, is_new=False)
            start = top
        self._polishing.append(start)
        mode = yield from climb(start, self._rule, give_up_newton, informed=True)
        if mode is None or self._reached(mode):
            return Ending(self._reached(mode or last) or last, is_new=False)
        self._known.append((Basin.of(mode, self._target.space.angles), mode))
        return Ending(mode, is_new=True)

    def _nudges(self) -> Array | None:
        """The steps of forward differences; None if the values are too coarse for them."""
        coarseness = max(self._rule.noise, self._rule.precision * abs(self._best.height))
        if coarseness > _NUDGE_IN_SDS**2 / 10:
            return None
        whitening = Basin.of(self._best, self._target.space.angles).shape.whitenings[0]
        held_sds = 1 / np.linalg.norm(whitening, axis=0)
        return np.asarray(np.minimum(_NUDGE * first_scales(self._target), _NUDGE_IN_SDS * held_sds))

    def _reached(self, place: Mode, lowest: float = -np.inf) -> Mode | None:
        """The top of a known basin that holds the place, if it is above both that and `lowest`.

        A low mode is often a wide plateau, which climbs cross on their way to better ones.
        """
        slack = 2 * self._rule.drop_at(place.height)
        u, height = stacked([place])
        for basin, top in self._known:
            if top.height > max(lowest, place.height - slack) and basin.holds(u, height)[0]:
                return top
        return None

    def _is_spoken_for(self, top: Mode) -> bool:
        """Too low to matter, or where another climb is already taking the curvature."""
        return top.height < self._highest - tuning.LOWEST_RIVAL or any(
            abs(other.height - top.height) < 1
            and max(other.distance(top.location), top.distance(other.location)) < 1
            for other in self._polishing
        )


def _top_of(basin: Basin, modes: Sequence[Mode]) -> Mode:
    """The highest of the modes that the basin holds, or else the nearest."""
    u, height = stacked(modes)
    held = np.where(basin.holds(u, height), height, -np.inf)
    return modes[int(held.argmax() if np.isfinite(held).any() else basin.distance(u).argmin())]

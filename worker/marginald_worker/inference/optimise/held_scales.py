"""A climb on gradients that keeps out of the necks of funnels.

The density of a centred hierarchy rises, often without end, as its scale shrinks and the groups
close up. There is no mass down there. So a parameter is held once to follow it would lose more
volume than it gains log density, and the climb finds the top of the others.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.optimise.quasi_newton import Gradients
from marginald_worker.inference.optimise.schedule import Task
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# A log scale's slope in a neck is the number of its groups: at least this, and at most d.
_FEWEST_GROUPS = 4.0
# A parameter may be tested if it has gone so far over any of these numbers of places.
_LEAST_RUN, _TRAILS = 0.25, (3, 10, 30)
# It is tested again once it has gone this much further.
_BETWEEN_TESTS = 0.5
# The test's steps: of the others, in their units, and of the parameter itself.
_NUDGE, _STEP = 1e-5, 0.25
# The loss of volume is rough, so this share of the gain in log density is enough.
_ENOUGH = 0.7


@dataclass
class Scales:
    """What the climbs of a wave know: where each scale is `held`.

    `home`, (d,), is where to hold one. Without it, a scale is held at its first guess, or where
    its run began if that is further from the neck.
    """

    held: dict[int, float]
    home: Array | None


class HeldScales(Gradients):
    def __init__(
        self, start: Mode, target: Target, curvature: Array | None, scales: Scales
    ) -> None:
        super().__init__(start, target, curvature)
        self._scales = scales
        self._is_held = np.zeros(target.dimension, bool)
        self._tested_at = np.full(target.dimension, np.inf)
        self._trail: deque[tuple[Mode, Array]] = deque(maxlen=_TRAILS[-1])

    @property
    def is_outdated(self) -> bool:
        """Whether some climb has found a scale that this one does not hold yet."""
        return bool(len(self._scales.held) > self._is_held.sum())

    def refresh(self) -> Task[None]:
        """With every scale that the wave knows put in its place first."""
        there = self.here.location.copy()
        self._trail.clear()
        for axis, value in self._scales.held.items():
            there[axis], self._is_held[axis] = value, True
        if (there != self.here.location).any() and np.isfinite(log_p := (yield there[None])[0]):
            self.here = Mode(there, float(log_p), self.here.root)
        yield from super().refresh()
        self.quadratic = replace(self.quadratic, curvature=self.decoupled(self.quadratic.curvature))

    def attempt(self, step: Array) -> Task[Array]:
        step = yield from super().attempt(step * ~self._is_held)
        if not self.is_outdated and (axis := self._runaway()) is not None:
            self._tested_at[axis] = self.here.location[axis]
            if (yield from self._loses_mass(axis)):
                self._scales.held[axis] = self._home(axis)
        return step

    def decoupled(self, curvature: Array) -> Array:
        """A curvature in units, with no ties to the held scales, which are not at a top."""
        free, own = ~self._is_held, np.abs(np.diag(curvature))
        own = np.maximum(own, _FEWEST_GROUPS * self._units**2) * self._is_held
        return np.asarray(curvature * np.outer(free, free) + np.diag(own))

    def _slope(self, point: Array) -> Array:
        return super()._slope(point) * ~self._is_held

    def _home(self, axis: int) -> float:
        if self._scales.home is not None:
            return float(self._scales.home[axis])
        places = float(self._trail[0][0].location[axis]), float(self._target.space.start[axis])
        return max(places) if self.quadratic.slope[axis] < 0 else min(places)

    def _runaway(self) -> int | None:
        """A parameter that gave most of the recent gain, at a scale's kind of slope."""
        u, slope = self.here.location, self.quadratic.slope / self._units
        if not self._trail or self._trail[-1][0] is not self.here:
            self._trail.append((self.here, slope))
        for length in _TRAILS:
            if len(trail := list(self._trail)[-length:]) < length:
                break
            first, usual = trail[0][0], np.median([each for _, each in trail], axis=0)
            runs = (u - first.location) * np.sign(slope)
            gains = usual * (u - first.location)
            is_likely = (np.abs(usual) > _FEWEST_GROUPS) & (np.abs(usual) < 1.5 * len(u))
            is_likely &= (runs > _LEAST_RUN) & (gains > (self.here.log_p - first.log_p) / 2)
            is_likely &= np.abs(u - self._tested_at) > _BETWEEN_TESTS
            if is_likely.any():
                return int(np.argmax(gains * is_likely))
        return None

    def _loses_mass(self, axis: int) -> Task[bool]:
        """Whether the others narrow along this axis by about as much as the log density rises."""
        u, slope = self.here.location, self.quadratic.slope[axis] / self._units[axis]
        own = np.arange(len(u)) == axis
        nudge = _NUDGE * self._units * np.cos(np.arange(len(u)) ** 2) * ~own
        points = u + np.array([0 * nudge, nudge] * 2)
        points[2:, axis] += _STEP * np.sign(slope)
        if not np.isfinite((yield points[1:])).all():
            return False
        gradients = self._target.gradients(points)
        with np.errstate(all="ignore"):
            growth = np.log(np.abs((gradients[3] - gradients[2]) / (gradients[1] - gradients[0])))
        # No curvature grows faster than a log sd makes it, but one that is nearly 0 may seem to.
        loss = np.nan_to_num(growth[~own] / (2 * _STEP)).clip(-1.5, 1.5).sum()
        return bool(loss > _ENOUGH * abs(slope))

"""Decide where to climb from, and when enough has been seen."""

from dataclasses import replace

import numpy as np

from worker.inference.locate.batching import run_together
from worker.inference.locate.climb import Footing, Mode, climb
from worker.inference.locate.scout import (
    first_scales,
    measure_noise,
    relative_precision,
    scatter,
    scout,
)
from worker.inference.locate.tails import check_tails
from worker.inference.problem import Array, Mask
from worker.inference.target import Target

# Stencils about 0.7 sd wide: coarse values do not matter, and the surrogate can use the points.
_DROP = 0.5
# A mode with this many nats less mass than the best is left out.
_NEGLIGIBLE = 12.0
# The lines from this many scouts to the mode are searched for a valley, at these fractions.
_LINES = 6
_FRACTIONS = np.array([0.25, 0.5, 0.75])
# On rugged ground, climbs go out in waves of this size until this many in a row find nothing new.
_WAVE = 6
_QUIET_CLIMBS = 12
_MOST_CLIMBS = 96
_SCOUTS_PER_CLIMB = 8


class Survey:
    """The modes found so far, best first. It stays usable if a budget ends the search early."""

    def __init__(self, target: Target, rng: np.random.Generator, drop: float = _DROP) -> None:
        self.target = target
        self.climbs = 0
        self.unfinished = False
        self.footing = Footing(drop, 0.0, float(np.finfo(float).eps))
        self._rng = rng
        self._found: list[Mode] = []
        self._highest: Mode | None = None

    @property
    def modes(self) -> list[Mode]:
        """Those that matter; before the first is found, the highest place reached."""
        if not self._found:
            return [self._highest] if self._highest else []
        return [m for m in self._found if m.log_mass > self._found[0].log_mass - _NEGLIGIBLE]

    def find_mode(self) -> tuple[Array, Array]:
        """Scout, climb from the best point and check the tails. Returns the scouts and heights."""
        points, heights = scout(self.target, 8 + 2 * self.target.dimension, self._rng)
        top = int(np.argmax(heights))
        self._highest = Mode(points[top], heights[top], np.diag(first_scales(self.target.space)))
        self.footing = replace(
            self.footing,
            noise=measure_noise(self.target, points[top], heights[top]),
            precision=relative_precision(self.target.log_densities()),
        )
        self.climb_from(points[[top]], heights[[top]])
        return np.delete(points, top, axis=0), np.delete(heights, top)

    def find_modes(self, starts: int | None = None) -> None:
        """Find one mode, then look for others: briefly, unless the ground proves rugged."""
        points, heights = self.find_mode()
        space, first = self.target.space, self._found[0]
        # Swapped labels and flipped signs put a twin on the far side of a neutral guess.
        mirrors = np.unique([2 * space.start - first.location, -first.location], axis=0)
        mirrors = mirrors[first.distance(mirrors) > self._basin_radius]
        points, heights = self._open(points, heights)
        points, heights = points[:_LINES], heights[:_LINES]
        if len(mirrors):
            mirrors, mirror_heights = self._open(mirrors, self.target(mirrors))
            points, heights = np.vstack([mirrors, points]), np.r_[mirror_heights, heights]
        apart = self._behind_valley(points, heights)
        chosen = np.argsort(~apart, kind="stable")[: max(1, min(apart.sum(), 3))]
        self.climb_from(points[chosen], heights[chosen])

        quiet = 0 if len(self._found) > 1 else _QUIET_CLIMBS
        while quiet < _QUIET_CLIMBS or self.climbs < (starts or 0):
            if self.climbs >= max(_MOST_CLIMBS, starts or 0):
                self.unfinished = True
                break
            quiet = 0 if self._climb_wave() else quiet + _WAVE

    def follow(self, points: Array, heights: Array, most: int) -> bool:
        """Climb from the highest points that a valley parts from the modes; see `climb_from`."""
        points, heights = self._open(points, heights)
        points, heights = points[:most], heights[:most]
        apart = self._behind_valley(points, heights)
        return bool(apart.any()) and self.climb_from(points[apart], heights[apart])

    def climb_from(self, points: Array, heights: Array) -> bool:
        """Climb from each point, and tell whether a new mode that matters was found."""
        informed = bool(self._found)
        root = self.modes[0].root
        starts = [Mode(point, height, root) for point, height in zip(points, heights, strict=True)]
        searches = [climb(start, self.footing, self._give_up, informed) for start in starts]
        self.climbs += len(searches)
        before = self.modes
        for mode in run_together(searches, self.target):
            if mode is not None:
                self._add(mode)
        if not informed or self._found[0] is not before[0]:
            check_tails(self.target, self._found[0])
        return any(all(mode is not old for old in before) for mode in self.modes)

    @property
    def _basin_radius(self) -> float:
        """Within this many standard deviations of a mode, sampling will find any other."""
        return float(np.sqrt(self.target.dimension)) + 2

    def _climb_wave(self) -> bool:
        points = scatter(self.target.space, _WAVE * _SCOUTS_PER_CLIMB, 0.3, self._rng)
        points, heights = self._open(points, self.target.evaluate(points, scattered=True)[0])
        points, heights = points[: 2 * _WAVE], heights[: 2 * _WAVE]
        chosen = np.argsort(~self._behind_valley(points, heights), kind="stable")[:_WAVE]
        self.climbs += _WAVE - len(chosen)
        return self.climb_from(points[chosen], heights[chosen])

    def _open(self, points: Array, heights: Array) -> tuple[Array, Array]:
        """Those of finite height outside every known basin, highest first."""
        rows = np.flatnonzero(np.isfinite(heights) & ~self._in_basin(points, heights))
        rows = rows[np.argsort(-heights[rows])]
        return points[rows], heights[rows]

    def _in_basin(self, points: Array, heights: Array) -> Mask:
        inside = np.zeros(len(points), dtype=bool)
        for mode in self._found:
            below = heights <= mode.height + self.footing.drop_at(mode.height)
            inside |= below & (mode.distance(points) < self._basin_radius)
        return inside

    def _behind_valley(self, points: Array, heights: Array) -> Mask:
        """Whether the height dips on the line from each point to the nearest mode."""
        if not len(points):
            return np.zeros(0, dtype=bool)
        nearest = np.argmin([mode.distance(points) for mode in self._found], axis=0)
        ends = np.array([mode.location for mode in self._found])[nearest]
        between = points + _FRACTIONS[:, None, None] * (ends - points)
        line = self.target(between.reshape(-1, self.target.dimension)).reshape(len(_FRACTIONS), -1)
        before = np.maximum.accumulate(np.vstack([heights, line]))[:-1]
        return np.asarray((line < before - self.footing.drop_at(self._found[0].height)).any(axis=0))

    def _give_up(self, place: Mode) -> bool:
        if self._highest is None or place.height > self._highest.height:
            self._highest = place
        return bool(self._in_basin(place.location[None], np.array([place.height]))[0])

    def _add(self, mode: Mode) -> None:
        for index, known in enumerate(self._found):
            apart = max(known.distance(mode.location), mode.distance(known.location))
            if apart < self._basin_radius:
                if mode.height > known.height + self.footing.drop_at(known.height):
                    self._found[index] = mode
                break
        else:
            self._found.append(mode)
        self._found.sort(key=lambda known: -known.log_mass)

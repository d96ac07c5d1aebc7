"""Decide where to climb from, and when enough has been seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from worker.inference.locate.batching import Search, run_together
from worker.inference.locate.climb import Footing, Mode, climb
from worker.inference.locate.ridge import Ridge, trace_ridge
from worker.inference.locate.scout import (
    first_scales,
    measure_noise,
    relative_precision,
    scatter,
    scout,
)
from worker.inference.locate.starts import dips, is_tame, outposts_of, shell_around, twins_of
from worker.inference.locate.tails import check_tails
from worker.inference.problem import Array, Mask
from worker.inference.target import Target

# Stencils about 0.7 sd wide: coarse values do not matter, and the surrogate can use the points.
_DROP = 0.5
# A mode with this many nats less mass than the best is left out.
_NEGLIGIBLE = 12.0
_POINTS_TESTED_FOR_TAMENESS = 2
# A point hints at another mode if it lies less than this share of the way down that the first
# mode's normal would put it. So many such scouts, and reflections of the mode, are followed.
_HINT, _HINTS_FOLLOWED = 0.8, 2
# A climb from a hint ends once this many steps in a row have no valley before a known mode.
_CLEAR_STEPS = 2
# A climb ends once, this many times in a row, it would need this many more steps to matter.
_SLOW_STEPS, _HOPELESS = 3, 25
# Elsewhere climbs go out in waves, from the best of many scouts. Those scouts say less the more
# parameters there are, so a wave has a climb for each, within these limits. The ground is rugged
# if a wave finds more new modes than `_FEW`.
_WAVE, _WAVE_SCOUTS, _FEW = (5, 10), 48, 2
_MOST_CLIMBS = 128
# A rival mode is climbed again, up to so many times, until its log mass changes by less than this.
_POLISHES, _SETTLED = 4, 0.2


class Survey:
    """The modes found so far, best first. It stays usable if a budget ends the search early."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target = target
        self.climbs = 0
        self.tame = self.unfinished = False
        self.footing = Footing(_DROP, 0.0, float(np.finfo(float).eps))
        self._rng = rng
        self._found: list[Mode] = []
        self._highest: Mode | None = None
        self._ends: list[Array] = []
        self._ridges: list[tuple[Mode, Ridge]] = []

    @property
    def modes(self) -> list[Mode]:
        """Those that matter; before the first is found, the highest place reached."""
        if not self._found:
            return [self._highest] if self._highest else []
        return [m for m in self._found if m.log_mass > self._found[0].log_mass - _NEGLIGIBLE]

    def ridge_of(self, mode: Mode) -> Ridge | None:
        return next((ridge for traced, ridge in self._ridges if traced is mode), None)

    def outposts(self) -> list[Mode]:
        """Normals on high ground that the search passed, far outside any mode or ridge."""
        if self.tame:
            return []
        points, heights = self.target.seen()
        rows = ~self._on_ridge(points)
        return outposts_of(points[rows], heights[rows], self.modes, self._basin_radius)

    def find_mode(self) -> tuple[Array, Array]:
        """Scout, climb from the best point and check the tails. Returns the scouts, best first."""
        points, heights = scout(self.target, 8 + 2 * self.target.dimension, self._rng)
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        points, heights = points[order], heights[order]
        self._highest = Mode(points[0], heights[0], np.diag(first_scales(self.target.space)))
        self.footing = replace(
            self.footing,
            noise=measure_noise(self.target, points[0], heights[0]),
            precision=relative_precision(self.target.log_densities()),
        )
        self._climb_from(points[:1], heights[:1])
        return points, heights

    def find_modes(self, starts: int | None = None) -> None:
        """Find one mode, then look for others: briefly if the ground is tame, else in waves."""
        points, heights = self.find_mode()
        self._trace(self._found[0])
        tested = slice(_POINTS_TESTED_FOR_TAMENESS)
        drop = self.footing.drop_at(heights[tested][-1])
        self.tame = is_tame(self.target, points[tested], heights[tested], drop)
        first = self._found[0]
        twins = twins_of(first.location, self.target.space)
        twins = twins[first.distance(twins) > self._basin_radius]
        shell = shell_around(first, self._rng)
        twin_heights, shell_heights = np.split(self.target(np.vstack([twins, shell])), [len(twins)])
        hints = [
            self._hints(shell, shell_heights),
            self._hints(twins, twin_heights),
            self._hints(points[1:], heights[1:], 1),
        ]
        points, heights = (np.concatenate(each) for each in zip(*hints, strict=True))
        chosen = self._behind_valley(points, heights)
        chosen[:1] = True  # from beyond another mode, the way back may never dip
        self._climb_from(points[chosen], heights[chosen], brief=True)

        settled = self.tame and len(self._found) == 1
        while not settled or self.climbs < (starts or 0):
            if self.climbs >= max(_MOST_CLIMBS, starts or 0):
                self.unfinished = min(map(self._arrivals, self.modes)) < 2
                return
            settled = self._climb_wave()

    def follow(self, points: Array, heights: Array) -> None:
        """Climb from unexpectedly high points, if a valley parts them from the known modes."""
        points, heights = (each[:_HINTS_FOLLOWED] for each in self._open(points, heights))
        apart = self._behind_valley(points, heights)
        self._climb_from(points[apart], heights[apart], brief=True)

    def _climb_from(self, points: Array, heights: Array, brief: bool = False) -> bool:
        """Climb from each point, and tell whether a new mode that matters was found."""
        informed, before = bool(self._found), self.modes
        searches = [
            climb(Mode(point, height, before[0].root), self.footing, self._watcher(brief), informed)
            for point, height in zip(points, heights, strict=True)
        ]
        self.climbs += len(searches)
        for mode in run_together(searches, self.target):
            if mode is not None and not self._on_ridge(mode.location[None])[0]:
                if informed and self._is_rival(mode):
                    mode = self._polished(mode)
                self._add(mode)
                if informed and any(mode is each for each in self.modes):
                    self._trace(mode)
        if not informed or self._found[0] is not before[0]:
            check_tails(self.target, self._found[0])
        return any(all(mode is not old for old in before) for mode in self.modes)

    def _is_rival(self, mode: Mode) -> bool:
        """Whether it lies apart from the known modes, and matters beside the best of them."""
        apart = min(known.distance(mode.location) for known in self._found) > self._basin_radius
        return bool(apart and abs(mode.log_mass - self._found[0].log_mass) < _NEGLIGIBLE)

    def _polished(self, mode: Mode) -> Mode:
        """A later climb began with another mode's axes, and a poor fit would get few points."""
        for _ in range(_POLISHES):
            again = climb(mode, self.footing, informed=True)
            before, mode = mode, run_together([again], self.target)[0] or mode
            if abs(mode.log_mass - before.log_mass) < _SETTLED:
                break
        return mode

    def _trace(self, mode: Mode) -> None:
        """A mode with a ridge is from then on known by the ridge's heaviest piece."""
        if not (ridge := trace_ridge(self.target, mode, self.footing)):
            return
        heaviest = max(ridge.pieces, key=lambda piece: piece.log_mass)
        others = [known for known in self._found if known is not mode]
        # A climb across the ridge may slide off to another mode, which would then stand for both.
        slid = any(known.distance(heaviest.location) < self._basin_radius for known in others)
        left = min(piece.distance(mode.location) for piece in ridge.pieces) > self._basin_radius
        if not slid and (mode.funnel is not None or not left):
            self._ridges.append((heaviest, ridge))
            self._found = sorted([*others, heaviest], key=lambda known: -known.log_mass)

    def _on_ridge(self, points: Array) -> Mask:
        pieces = [piece for _, ridge in self._ridges for piece in ridge.pieces]
        near = [piece.distance(points) < self._basin_radius for piece in pieces]
        return np.asarray(np.any([np.zeros(len(points), dtype=bool), *near], axis=0))

    @property
    def _basin_radius(self) -> float:
        """Within this many standard deviations of a mode, sampling will find any other."""
        return float(np.sqrt(self.target.dimension)) + 2

    def _climb_wave(self) -> bool:
        """Tells whether the search may end."""
        points = scatter(self.target.space, _WAVE_SCOUTS, 0.3, self._rng)
        points, heights = self._open(points, self.target.evaluate(points, scattered=True)[0])
        known, size = len(self._found), int(np.clip(self.target.dimension, *_WAVE))
        self.climbs += max(0, size - len(points))
        found_more = self._climb_from(points[:size], heights[:size])
        if len(self._found) > known + _FEW or (found_more and len(self.modes) > 1):
            return False
        return len(self._found) == 1 or self._arrivals(self._found[0]) > 1 or not found_more

    def _arrivals(self, mode: Mode) -> int:
        return int((mode.distance(np.array(self._ends)) < self._basin_radius).sum())

    def _hints(
        self, points: Array, heights: Array, most: int = _HINTS_FOLLOWED
    ) -> tuple[Array, Array]:
        points, heights = self._open(points, heights)
        first = self._found[0]
        fall = (first.height - heights) / (first.distance(points) ** 2 / 2 + 1e-9)
        rows = np.argsort(fall)[: min(most, np.count_nonzero(fall < _HINT))]
        return points[rows], heights[rows]

    def _open(self, points: Array, heights: Array) -> tuple[Array, Array]:
        """Those of finite height outside every known basin, highest first."""
        rows = np.flatnonzero(np.isfinite(heights) & ~self._in_basin(points, heights))
        rows = rows[np.argsort(-heights[rows])]
        return points[rows], heights[rows]

    def _in_basin(self, points: Array, heights: Array) -> Mask:
        inside = self._on_ridge(points)
        for mode in self._found:
            below = heights <= mode.height + self.footing.drop_at(mode.height)
            inside |= below & (mode.distance(points) < self._basin_radius)
        return inside

    def _behind_valley(self, points: Array, heights: Array) -> Mask:
        lines = [self._dips(*place) for place in zip(points, heights, strict=True)]
        return np.array(run_together(lines, self.target), dtype=bool)

    def _dips(self, point: Array, height: float) -> Search[bool]:
        nearest = min(self._found, key=lambda mode: float(mode.distance(point)))
        scales = self.target.space.bounds == 1
        return dips(point, height, nearest, scales, self.footing.drop_at(nearest.height))

    def _watcher(self, brief: bool) -> Callable[[Mode], Search[bool]]:
        """Ends a climb that can no longer find a new mode that matters."""
        clear_steps, slow_steps, last_height = 0, 0, -np.inf

        def give_up(place: Mode) -> Search[bool]:
            nonlocal clear_steps, slow_steps, last_height
            if not self._found:
                self._highest = place
                return False
            if self._in_basin(place.location[None], np.array([place.height]))[0]:
                self._ends.append(place.location)
                return True
            deficit = self._found[0].height - 2 * _NEGLIGIBLE - place.height
            slow = _HOPELESS * (place.height - last_height) < deficit
            slow_steps, last_height = slow * (slow_steps + 1), place.height
            if brief:
                dipped = yield from self._dips(place.location, place.height)
                clear_steps = (
                    0 if dipped or place.height > self._found[0].height else clear_steps + 1
                )
            return clear_steps >= _CLEAR_STEPS or slow_steps >= _SLOW_STEPS

        return give_up

    def _add(self, mode: Mode) -> None:
        if mode.funnel is not None and self._ridges:
            return  # it went down the funnel that is known
        twin = min(
            self._found, key=lambda known: float(known.distance(mode.location)), default=None
        )
        if twin is not None and self._are_one(twin, mode):
            self._found = [known for known in self._found if known is not twin]
            higher = mode.height > twin.height + self.footing.drop_at(twin.height)
            mode = mode if higher and not self.ridge_of(twin) else twin
        self._ends.append(mode.location)
        self._found = sorted([*self._found, mode], key=lambda known: -known.log_mass)

    def _are_one(self, first: Mode, second: Mode) -> bool:
        """A climb may stall on a ridge or at a wall, so only a valley makes two modes distinct."""
        low, high = sorted((first, second), key=lambda mode: mode.height)
        if max(low.distance(high.location), high.distance(low.location)) < self._basin_radius:
            return True
        straight, drop = np.zeros(self.target.dimension, bool), self.footing.drop_at(high.height)
        return not run_together(
            [dips(low.location, low.height, high, straight, drop)], self.target
        )[0]

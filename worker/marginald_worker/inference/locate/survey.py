"""Decide where to climb from, and when enough has been seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginald_worker.inference.locate.atlas import NEGLIGIBLE, Atlas
from marginald_worker.inference.locate.batching import Search, run, run_together
from marginald_worker.inference.locate.climb import Footing, Mode, climb
from marginald_worker.inference.locate.scales import (
    FAR_SHIFT,
    head_start,
    likeliest_scale,
    suspected_scales,
)
from marginald_worker.inference.locate.scout import (
    first_scales,
    measure_noise,
    relative_precision,
    scatter,
    scout,
)
from marginald_worker.inference.locate.starts import is_tame, lines_through, shell_around, twins_of
from marginald_worker.inference.locate.tails import check_tails
from marginald_worker.inference.locate.tracing import trace_ridge
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.inference.target import Target

# Stencils about 0.7 sd wide: coarse values do not matter, and the surrogate can use the points.
_DROP = 0.5
_POINTS_TESTED_FOR_TAMENESS = 2
# A point hints at another mode if it lies less than this share of the way down that the first
# mode's normal would put it. So many such scouts, and reflections of the mode, are followed.
_HINT, _HINTS_FOLLOWED = 0.8, 2
# After so many slow steps of the first climb, every parameter is tested for being a scale.
_CREEPING = 3, 6, 12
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
    """The search for modes. It stays usable if a budget ends it early."""

    atlas: Atlas
    """Made when the first climb ends."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target = target
        self.climbs = 0
        self.tame = self.unfinished = False
        self.footing = Footing(_DROP, 0.0, float(np.finfo(float).eps))
        self._rng = rng
        self._climbing: list[Mode] | None = []

    @property
    def modes(self) -> list[Mode]:
        """Those that matter, best first; during the first climb, the place that it has reached."""
        return self.atlas.modes if self._climbing is None else self._climbing

    def find_mode(self) -> None:
        """Scout, and climb from the best point."""
        points, heights = self._scout()
        self._climb_first(points[0], heights[0])

    def find_modes(self, starts: int | None = None) -> None:
        """Find one mode, then look for others: briefly if the ground is tame, else in waves."""
        points, heights = self._scout()
        tested = slice(_POINTS_TESTED_FOR_TAMENESS)
        self.target.expect(lines_through(points[tested], self.target.space))
        self._climb_first(points[0], heights[0])
        self._trace(self.atlas.best)
        drop = self.footing.drop_at(heights[tested][-1])
        self.tame = is_tame(self.target, points[tested], heights[tested], drop)
        self._follow_hints(points[1:], heights[1:])
        settled = self.tame and len(self.atlas.found) == 1
        while not settled or self.climbs < (starts or 0):
            if self.climbs >= max(_MOST_CLIMBS, starts or 0):
                self.unfinished = min(map(self.atlas.arrivals, self.modes)) < 2
                return
            settled = self._climb_wave()

    def follow(self, points: Array, heights: Array) -> None:
        """Climb from unexpectedly high points, if a valley parts them from the known modes."""
        points, heights = (each[:_HINTS_FOLLOWED] for each in self.atlas.outside(points, heights))
        apart = self._behind_valley(points, heights)
        self._climb_from(points[apart], heights[apart], brief=True)

    def _scout(self) -> tuple[Array, Array]:
        """The scouts that have any density, best first."""
        points, heights = scout(self.target, 8 + 2 * self.target.dimension, self._rng)
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        return points[order], heights[order]

    def _climb_first(self, point: Array, height: float) -> None:
        """Learn how exact the values are, climb, and check the tails."""
        self._climbing = [Mode(point, height, np.diag(first_scales(self.target.space)))]
        self.footing = replace(
            self.footing,
            noise=measure_noise(self.target, point, height),
            precision=relative_precision(self.target.log_densities()),
        )
        self.climbs += 1
        if (scales := suspected_scales(self.target.space)).any():
            self._climbing = [run(head_start(self.modes[0], scales, self.footing), self.target)]
        first = climb(self.modes[0], self.footing, self._first_watcher(), bool(scales.any()))
        self.atlas = Atlas(self.target, self.footing, run(first, self.target) or self.modes[0])
        self._climbing = None
        check_tails(self.target, self.atlas.best)

    def _follow_hints(self, scouts: Array, scout_heights: Array) -> None:
        first = self.atlas.best
        twins = twins_of(first.location, self.target.space)
        twins = twins[first.distance(twins) > self.atlas.basin_radius]
        shell = shell_around(first, self._rng)
        twin_heights, shell_heights = np.split(self.target(np.vstack([twins, shell])), [len(twins)])
        hints = [
            self._hints(shell, shell_heights),
            self._hints(twins, twin_heights),
            self._hints(scouts, scout_heights, 1),
        ]
        points, heights = (np.concatenate(each) for each in zip(*hints, strict=True))
        chosen = self._behind_valley(points, heights)
        chosen[:1] = True  # from beyond another mode, the way back may never dip
        self._climb_from(points[chosen], heights[chosen], brief=True)

    def _hints(
        self, points: Array, heights: Array, most: int = _HINTS_FOLLOWED
    ) -> tuple[Array, Array]:
        points, heights = self.atlas.outside(points, heights)
        first = self.atlas.best
        fall = (first.height - heights) / (first.distance(points) ** 2 / 2 + 1e-9)
        rows = np.argsort(fall)[: min(most, np.count_nonzero(fall < _HINT))]
        return points[rows], heights[rows]

    def _behind_valley(self, points: Array, heights: Array) -> Mask:
        lines = [self.atlas.behind_valley(*place) for place in zip(points, heights, strict=True)]
        return np.array(run_together(lines, self.target), dtype=bool)

    def _climb_wave(self) -> bool:
        """Tells whether the search may end."""
        atlas, points = self.atlas, scatter(self.target.space, _WAVE_SCOUTS, 0.3, self._rng)
        points, heights = atlas.outside(points, self.target.evaluate(points, scattered=True)[0])
        known, size = len(atlas.found), int(np.clip(self.target.dimension, *_WAVE))
        self.climbs += max(0, size - len(points))
        found_more = self._climb_from(points[:size], heights[:size])
        if len(atlas.found) > known + _FEW or (found_more and len(self.modes) > 1):
            return False
        return len(atlas.found) == 1 or atlas.arrivals(atlas.best) > 1 or not found_more

    def _climb_from(self, points: Array, heights: Array, brief: bool = False) -> bool:
        """Climb from each point, and tell whether a new mode that matters was found."""
        atlas, before = self.atlas, self.modes
        searches = [
            climb(Mode(*place, before[0].root), self.footing, self._watcher(brief), informed=True)
            for place in zip(points, heights, strict=True)
        ]
        self.climbs += len(searches)
        for mode in run_together(searches, self.target):
            if mode is not None and not atlas.on_ridge(mode.location[None])[0]:
                if atlas.is_rival(mode):
                    mode = self._polished(mode)
                atlas.add(mode)
                if any(mode is each for each in self.modes):
                    self._trace(mode)
        if atlas.best is not before[0]:
            check_tails(self.target, atlas.best)
        return any(all(mode is not old for old in before) for mode in self.modes)

    def _polished(self, mode: Mode) -> Mode:
        """A later climb began with another mode's axes, and a poor fit would get few points."""
        for _ in range(_POLISHES):
            again = climb(mode, self.footing, informed=True)
            before, mode = mode, run(again, self.target) or mode
            if abs(mode.log_mass - before.log_mass) < _SETTLED:
                break
        return mode

    def _trace(self, mode: Mode) -> None:
        self.atlas.add_ridge(mode, trace_ridge(self.target, mode, self.footing))

    def _first_watcher(self) -> Callable[[Mode], Search[bool]]:
        """Ends a climb that creeps along a scale's ridge: the top of that is far from the mass."""
        slow_steps, last_height = 0, -np.inf

        def give_up(place: Mode) -> Search[bool]:
            nonlocal slow_steps, last_height
            slow = place.height - last_height < self.target.dimension / 4
            self._climbing, slow_steps, last_height = [place], slow_steps + slow, place.height
            if slow:
                thorough = slow_steps in _CREEPING
                axis, shift = yield from likeliest_scale(place, self.target.space, thorough)
                if shift > FAR_SHIFT:
                    self._climbing = [replace(place, funnel=axis)]
                    return True
            return False

        return give_up

    def _watcher(self, brief: bool) -> Callable[[Mode], Search[bool]]:
        """Ends a climb that can no longer find a new mode that matters."""
        atlas, clear_steps, slow_steps, last_height = self.atlas, 0, 0, -np.inf

        def give_up(place: Mode) -> Search[bool]:
            nonlocal clear_steps, slow_steps, last_height
            if atlas.in_basin(place.location[None], np.array([place.height]))[0]:
                atlas.note_arrival(place.location)
                return True
            deficit = atlas.best.height - 2 * NEGLIGIBLE - place.height
            slow = _HOPELESS * (place.height - last_height) < deficit
            slow_steps, last_height = slow * (slow_steps + 1), place.height
            if brief:
                dipped = yield from atlas.behind_valley(place.location, place.height)
                clear_steps = 0 if dipped or place.height > atlas.best.height else clear_steps + 1
            return clear_steps >= _CLEAR_STEPS or slow_steps >= _SLOW_STEPS

        return give_up

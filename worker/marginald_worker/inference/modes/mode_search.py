"""Find the modes: climb once, probe, and then climb in waves until the evidence says to stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.checks.flipped_sign import flipped_sign
from marginald_worker.inference.checks.tails import check_tails
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.modes import probes
from marginald_worker.inference.modes.basins import Basin, basin_of
from marginald_worker.inference.modes.scout import (
    exact_steps,
    first_scales,
    highest,
    measure_noise,
    relative_precision,
    scatter,
    scout,
)
from marginald_worker.inference.modes.wave import Wave
from marginald_worker.inference.optimise.batching import Search, heights_at, run, run_together
from marginald_worker.inference.optimise.climb import Mode, climb, stacked
from marginald_worker.inference.optimise.noise_scales import head_start
from marginald_worker.inference.optimise.quadratic import mode_from
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices

Points = tuple[Array, Array]
"""Points, (n, d), and their heights."""
# What a climb usually takes, each of d + 1 points. It serves only the forecast.
_ROUNDS_FOR_A_PARAMETER = 3


@dataclass(frozen=True)
class _Visit:
    """The end of a climb. A `fair` one started at random, not from a hint of some known mode."""

    place: Mode
    climbs_so_far: int
    fair: bool


class ModeSearch:
    """It stays usable if a budget ends it early.

    `starts` is the least number of climbs. With `one_mode` only the first climb is made.
    """

    def __init__(
        self, target: Target, rng: np.random.Generator, starts: int = 0, one_mode: bool = False
    ) -> None:
        self.target, self.rule, self.climbs = target, exact_steps(target), 0
        self.is_rugged = False
        """Whether the probes found the height not concave, or another mode."""
        self.is_closed = one_mode
        """Whether no other mode is to be sought."""
        self.warnings: list[Notice] = []
        self._rng, self._starts, self.one_mode = rng, starts, one_mode
        self._found: list[Mode] = []
        self._visits: list[_Visit] = []
        self._scouts: Points = np.empty((0, target.dimension)), np.empty(0)
        self._probed: list[Mode] = []

    @property
    def modes(self) -> list[Mode]:
        """Those that may matter, heaviest first; during the first climb, where it has got to."""
        modes = sorted(self._found, key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - tuning.NEGLIGIBLE]

    @property
    def has_probed(self) -> bool:
        return bool(self._probed)

    def modes_of(self, basins: Sequence[Basin]) -> list[Mode]:
        """For each basin that matters, heaviest first, the mode that lies nearest to it."""
        u = stacked(self._found)[0]
        return [self._found[int(basins[i].distance(u).argmin())] for i in _that_matter(basins)]

    def find_first(self) -> None:
        """Climb from the best of the guess, some scattered points and any earlier evaluations."""
        target = self.target
        few = self.one_mode or target.earlier
        self._scouts = scout(target, 4 if few else 8 + 2 * target.dimension, self._rng)
        u, height = highest(*target.seen())
        self._found = [Mode(u[0], height[0], np.diag(first_scales(target)))]
        points, heights = self._scouts if len(self._scouts[0]) else (u, height)
        self.rule = replace(
            self.rule,
            noise=measure_noise(target, points[0], heights[0]),
            precision=relative_precision(target.log_densities()[-1000:]),
        )
        self.climbs = 1
        fitted = mode_from(u, height, target.space.angles) if target.earlier else None
        self._found = [fitted or run(self._first_climb(), target)]
        self._visits.append(_Visit(self._found[0], 1, fair=True))
        check_tails(target, self._found[0])
        self.warnings = flipped_sign(target.density)

    def find_the_rest(self) -> None:
        """Search to the end with no sampler, whose regions would tell a ridge from many modes."""
        while not self.is_over(basins := self.laplace_basins(self.modes)):
            if not self.look_further(basins) and self.climbs > tuning.QUIET_CLIMBS:
                break

    def look_further(
        self, known: Sequence[Basin], foretell: Callable[[int], None] = lambda evaluations: None
    ) -> list[Mode]:
        """Probe around a new best mode, and climb a wave if need be. Returns any new modes.

        `foretell` is told about how many evaluations a wave will take, before it begins.
        """
        known = known or self.laplace_basins(self.modes)
        best, basins = self.modes[0], self._with_lesser_modes(known)
        hints, starts = self._hints(basins), self._scouts[0][:0]
        heights, size = np.empty(0), 0
        if lacking := self._climbs_lacking(known):
            required = max(tuning.FIRST_WAVE + 1, self._starts) - self.climbs
            size = max(tuning.NARROWEST_WAVE, min(lacking, 2 * self.climbs), required)
            size, d = min(size, tuning.WIDEST_WAVE), self.target.dimension
            foretell(size * (tuning.SCOUTS_FOR_A_CLIMB + _ROUNDS_FOR_A_PARAMETER * d * (d + 1)))
            starts, heights = self._random_starts(size)
        wave = Wave(self.target, self.rule, basins, sorted(self._found, key=lambda m: -m.log_mass))
        endings = wave.endings(np.vstack([starts, hints[0]]), np.r_[heights, hints[1]])
        # Only now, since a budget may end the search before the hints have been followed.
        self._probed += self._unprobed()
        self.climbs += size + len(hints[0])
        for index, ending in enumerate(endings):
            self._visits.append(_Visit(ending.place, self.climbs, fair=index < len(starts)))
        new = [ending.place for ending in endings if ending.is_new]
        self._found += new
        self.is_rugged |= bool(new)
        if self.modes[0] is not best:
            check_tails(self.target, self.modes[0])
        return [mode for mode in self.modes if any(mode is each for each in new)]

    def is_over(self, basins: Sequence[Basin]) -> bool:
        given_up = bool(self.warnings) or self.climbs >= max(tuning.MOST_CLIMBS, self._starts)
        return given_up or self.is_complete(basins)

    def is_complete(self, basins: Sequence[Basin]) -> bool:
        """Whether the climbs so far make it unlikely that a mode that matters is unseen."""
        return self.is_closed or not (self._unprobed() or self._climbs_lacking(basins))

    def _climbs_lacking(self, basins: Sequence[Basin]) -> int:
        """How many more might complete the search.

        Few optima may have been reached only once, since their share estimates the chance that
        another climb finds a new one (Good 1953). And each mode that matters must have been
        reached again and again, or else none may have turned up for long.
        """
        if not self._wants_wave():
            return 0
        optima = self._with_lesser_modes(basins)
        u, height = stacked([visit.place for visit in self._visits])
        reached = basin_of(u, height, optima) == np.arange(len(optima))[:, None]
        wanted = [
            self._starts,
            np.count_nonzero(reached.sum(axis=1) == 1) / tuning.MOST_SEEN_ONCE,
            # The more optima there are, the more are unseen (Boender and Rinnooy Kan 1987).
            len(optima) ** 2,
        ]
        reached = reached[_that_matter(basins)]
        hits = reached @ np.array([int(visit.fair) for visit in self._visits])
        if hits.min() < 2 or hits.sum() < tuning.ENOUGH_HITS:
            found_after = np.array([visit.climbs_so_far for visit in self._visits])
            quiet = 2 * found_after[reached.argmax(axis=1)].max() + tuning.QUIET_CLIMBS
            short = max(2 / max(hits.min(), 0.5), tuning.ENOUGH_HITS / max(hits.sum(), 0.5))
            wanted.append(min(quiet, short * self.climbs))
        return max(0, int(np.ceil(max(wanted))) - self.climbs)

    def _wants_wave(self) -> bool:
        searched = self.target.density.problem.searched_before
        return (self.is_rugged and not searched) or self.climbs < self._starts

    def _unprobed(self) -> list[Mode]:
        """The best mode, unless its surroundings have been probed."""
        return [mode for mode in self.modes[:1] if all(mode is not each for each in self._probed)]

    def _first_climb(self) -> Search[Mode]:
        def note(place: Mode) -> bool:
            self._found = [place]
            return False

        if ahead := (
            yield from head_start(self._found[0], self.target.space.bounds == 1, self.rule)
        ):
            note(ahead)
        top = yield from climb(self._found[0], self.rule, note, informed=ahead is not None)
        return top or self._found[0]

    def _hints(self, basins: Sequence[Basin]) -> Points:
        """Points that may lie on the slopes of other modes."""
        target, best = self.target, self.modes[0]
        hints = [self._probe(best, basins)] if self._unprobed() else []
        if self._wants_wave():
            u, height = highest(*target.seen())
            if height[0] > max(mode.height for mode in self._found) + tuning.SOFT_DEPTH:
                hints.append((u[:1], height[:1]))
            n_points = tuning.SCOUTS_FOR_A_CLIMB * max(tuning.NARROWEST_WAVE, self.climbs)
            drop = self.rule.drop_at(best.height)
            scan = probes.peaks_along_axes(best, target.space, n_points, drop, self._rng)
            u, height = _outside(*run(scan, target), basins, best.height)
            count = max(tuning.HINTS_FOLLOWED, self.climbs // 4)
            hints.append((u[:count], height[:count]))
        return _distinct([(self._scouts[0][:0], np.empty(0)), *hints])

    def _probe(self, best: Mode, basins: Sequence[Basin]) -> Points:
        """Test for concavity once, and look at this mode's images and its surroundings."""
        target, images = self.target, probes.images_of(best.location, self.target.space)
        images = _outside(images, np.zeros(len(images)), basins)[0]
        looks: list[Search[Any]] = [heights_at(images)]
        if not target.density.problem.searched_before:
            looks.append(heights_at(probes.shell_around(best, self.rule.longest, self._rng)))
        if not self._probed:
            # The mode too: where an amplitude is near zero, its frequency hardly matters.
            points = np.vstack([self._scouts[0][:2], best.location])
            heights = np.r_[self._scouts[1][:2], best.height]
            drop = self.rule.drop_at(heights.min())
            looks.append(
                probes.is_concave(points, heights, first_scales(target), target.space, drop)
            )
        found = run_together(looks, target)
        self.is_rugged |= not (self._probed or found[-1])
        groups: list[Points] = [(images, found[0]), target.seen()]
        points, heights = _distinct([_surprising(*each, best, basins) for each in groups])
        drop = self.rule.drop_at(best.height)
        lines = [
            probes.is_behind_valley(*each, best, target.space, drop)
            for each in zip(points, heights, strict=True)
        ]
        apart = np.array(run_together(lines, target), dtype=bool)
        return points[apart], heights[apart]

    def _random_starts(self, count: int) -> Points:
        points = scatter(self.target, tuning.SCOUTS_FOR_A_CLIMB * count, self._rng)
        points, heights = highest(points, self.target.evaluate(points, scattered=True)[0])
        return points[:count], heights[:count]

    def laplace_basins(self, modes: Sequence[Mode]) -> list[Basin]:
        return [Basin.of(mode, self.target.space.angles) for mode in modes]

    def _with_lesser_modes(self, basins: Sequence[Basin]) -> list[Basin]:
        owner = basin_of(*stacked(self._found), basins)
        lesser = [mode for mode, own in zip(self._found, owner, strict=True) if own < 0]
        return [*basins, *self.laplace_basins(lesser)]


def _that_matter(basins: Sequence[Basin]) -> Indices:
    shares = special.softmax([basin.log_mass for basin in basins])
    return np.argsort(-shares)[: np.count_nonzero(shares > tuning.SHARE_THAT_MATTERS)]


def _distinct(parts: Sequence[Points]) -> Points:
    points, heights = map(np.concatenate, zip(*parts, strict=True))
    points, rows = np.unique(points, axis=0, return_index=True)
    return points, heights[rows]


def _outside(points: Array, heights: Array, basins: Sequence[Basin], top: float = np.inf) -> Points:
    """Those that lie in no basin or above `top`, highest first."""
    points, heights = highest(points, heights)
    rows = (basin_of(points, np.full(len(points), np.inf), basins) < 0) | (heights > top)
    return points[rows], heights[rows]


def _surprising(points: Array, heights: Array, best: Mode, basins: Sequence[Basin]) -> Points:
    """The few points that lie least far down, for their distance from every basin."""
    points, heights = _outside(points, heights, basins)
    distance = np.min([basin.distance(points) for basin in basins], axis=0)
    fall = (best.height - heights) / (distance**2 / 2)
    rows = np.argsort(fall)[: min(tuning.HINTS_FOLLOWED, np.count_nonzero(fall < tuning.HINT_FALL))]
    return points[rows], heights[rows]

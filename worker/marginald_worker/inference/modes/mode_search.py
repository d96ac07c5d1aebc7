"""Find the modes: climb once, and then in waves until the evidence says to stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.checks.flipped_sign import flipped_sign
from marginald_worker.inference.checks.tails import check_tails
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.modes import first_mode, hints, starts
from marginald_worker.inference.modes.basins import Basin, basin_of
from marginald_worker.inference.modes.evidence import Visit, climbs_wanted, that_matter
from marginald_worker.inference.modes.known_ground import LogDensities
from marginald_worker.inference.modes.straight_path import on_its_normal
from marginald_worker.inference.modes.wave import Start, Wave, starts_at, usual_cost
from marginald_worker.inference.optimise.climb import Mode, StepRule, stacked
from marginald_worker.inference.optimise.schedule import run
from marginald_worker.inference.posterior.target import Target


@dataclass
class ModeSearch:
    """It stays usable if a budget ends it early, and a shallow copy is a snapshot of it."""

    target: Target
    rule: StepRule
    least_climbs: int = 0
    one_mode: bool = False
    """Whether the user vouches for one mode, so that only the first climb is made."""
    is_closed: bool = False
    """Whether a former job's search holds for this one as it is."""
    is_nonconcave: bool = False
    """Whether the log density is known not to be concave."""
    drawn: int = 0
    """How many random starts were drawn, with every one that had any density followed up."""
    optima: tuple[Mode, ...] = ()
    visits: tuple[Visit, ...] = ()
    unfinished: tuple[Start, ...] = ()
    """Where the climbs stand that a budget has stopped."""
    probed: tuple[Mode, ...] = ()
    scanned: bool = False
    scales: tuple[int, ...] = ()
    """The parameters that climbs hold, since they lead down the neck of a funnel."""
    wrong_gradients: tuple[int, ...] = ()
    warnings: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, target: Target, least_climbs: int = 0, one_mode: bool = False) -> Self:
        return cls(target, starts.exact_steps(target), least_climbs, one_mode)

    @property
    def climbs(self) -> int:
        return len(self.visits)

    @property
    def modes(self) -> list[Mode]:
        """Those that may matter, heaviest first; during the first climb, where it has got to."""
        modes = sorted(self.optima, key=lambda mode: -mode.log_mass)
        return modes[:1] + [
            m for m in modes[1:] if m.log_mass > modes[0].log_mass - tuning.NEGLIGIBLE
        ]

    def modes_of(self, basins: Sequence[Basin]) -> list[Mode]:
        """For each basin that matters, heaviest first, the mode that lies nearest to it."""
        u = stacked(self.optima)[0]
        return [self.optima[int(basins[i].distance(u).argmin())] for i in that_matter(basins)]

    def laplace_basins(self, modes: Sequence[Mode]) -> list[Basin]:
        return [Basin.of(mode, self.target.space.angles) for mode in modes]

    def find_first(self, rng: np.random.Generator, known: Sequence[Mode] = ()) -> None:
        """Climb from the best of the guess, some scattered points and any earlier evaluations.

        `known` are the optima of a former job's posterior, each of which is climbed again.
        """
        target, problem = self.target, self.target.problem
        best, others = first_mode.first_starts(target, known, self.one_mode, rng)
        first = Mode(best[0].location, best[0].log_p, np.diag(starts.first_scales(target)))
        self.optima = (first,)
        self.rule = starts.with_noise_measured(self.rule, first, target)
        self.rule = replace(self.rule, precision=starts.relative_precision(target))
        if target.has_gradient:
            self._distrust(run(first_mode.wrong_gradients(first, target, self.rule), target))
        if problem.observations is None and not target.has_gradient:
            self._note(first_mode.plain_top(first, target, self.rule, self._note))
            self.visits, self.unfinished = (Visit(self.optima[0], 1, fair=True),), others
        else:
            self._climb((*best, *others), [], [])
        if self.rule.jitter:
            # The same jitter matters more where the noise has been fitted closely.
            self.rule = starts.with_noise_measured(self.rule, self.modes[0], target)
        check_tails(target, self.modes[0])
        self.warnings = tuple(flipped_sign(target.density) if problem.observations is None else ())

    def find_the_rest(self, rng: np.random.Generator) -> None:
        """Search to the end with no sampler, whose regions would tell a ridge from many modes."""
        while not self.is_over(basins := self.laplace_basins(self.modes)):
            before = len(self.optima)
            self.look_further(basins, rng)
            if len(self.optima) == before and self.climbs > tuning.QUIET_CLIMBS:
                break

    def look_further(
        self,
        known: Sequence[Basin],
        rng: np.random.Generator,
        surrogate: LogDensities | None = None,
        foretell: Callable[[int], None] = lambda evaluations: None,
    ) -> None:
        """Climb one wave: from hints around a new best mode, and from random starts if need be.

        `foretell` is told about how many evaluations the climbs will take, before they begin.
        """
        known = known or self.laplace_basins(self.modes)
        target, best, basins = self.target, self.modes[0], [*known, *self._lesser(known)]
        if self._is_unprobed():
            nearby = self.is_nonconcave or not self._sees_surroundings
            found = hints.behind_valleys(best, basins, nearby, target, self.rule, rng)
            self.unfinished = (*starts_at(*found), *self.unfinished)
            self.probed += (best,)
        if self._is_undrawn():
            self._draw_fair_starts(best, rng)
        elif not self.unfinished and (lacking := self._climbs_lacking(known)):
            self._draw_high_starts(lacking, rng)
        if self._is_unscanned():
            self._scan(best, basins, rng)
        foretell(len(self.unfinished) * usual_cost(target))
        self._climb(
            self.unfinished, basins, sorted(self.optima, key=lambda m: -m.log_mass), surrogate
        )
        if self.modes[0] is not best:
            check_tails(target, self.modes[0])

    def is_over(self, basins: Sequence[Basin]) -> bool:
        given_up = self.climbs >= max(tuning.MOST_CLIMBS, self.least_climbs) and not self.unfinished
        return given_up or bool(self.warnings) or self.is_complete(basins)

    def is_complete(self, basins: Sequence[Basin]) -> bool:
        """Whether the climbs so far make it unlikely that a mode that matters is unseen."""
        if self.one_mode or (self.is_closed and self.climbs >= self.least_climbs):
            return True
        is_due = self._is_unprobed() or self._is_undrawn() or self._is_unscanned()
        return not (is_due or self.unfinished or self._climbs_lacking(basins))

    def _is_unprobed(self) -> bool:
        return all(self.modes[0] is not each for each in self.probed)

    def _is_undrawn(self) -> bool:
        return not (self.drawn or self.target.problem.searched_before)

    def _is_unscanned(self) -> bool:
        return self.is_nonconcave and not (self.scanned or self.target.problem.searched_before)

    def _climbs_lacking(self, basins: Sequence[Basin]) -> int:
        wanted = self.least_climbs
        if self.is_nonconcave and not self.target.problem.searched_before:
            wanted = max(wanted, climbs_wanted(self.visits, basins, self._lesser(basins)))
        return max(0, wanted - self.climbs)

    def _lesser(self, basins: Sequence[Basin]) -> list[Basin]:
        """Those of the optima that these basins do not hold."""
        owner = basin_of(*stacked(self.optima), basins)
        return self.laplace_basins(
            [m for m, own in zip(self.optima, owner, strict=True) if own < 0]
        )

    @property
    def _sees_surroundings(self) -> bool:
        """Whether they show anyway: to an emulator of predictions, or to starts in a small box."""
        space = self.target.space
        is_small_box = (
            len(space.axes) <= tuning.WELL_COVERED and (space.angles | (space.bounds == 2)).all()
        )
        return bool(is_small_box or self.target.problem.observations is not None)

    @property
    def _looks(self) -> int:
        """How many single points are worth trying for each climb, given what a climb costs."""
        return int(np.clip(usual_cost(self.target) // 10, 2, tuning.DRAWS_FOR_A_CLIMB))

    def _note(self, place: Mode) -> None:
        self.optima = (place,)

    def _distrust(self, wrong: Sequence[int]) -> None:
        self.wrong_gradients = tuple(sorted({*self.wrong_gradients, *wrong}))
        self.target.has_gradient &= not wrong

    def _draw_fair_starts(self, best: Mode, rng: np.random.Generator) -> None:
        """Those that lie on the best mode's own normal have arrived, and the rest must climb."""
        target, drop = self.target, self.rule.drop_at(best.log_p)
        u, log_p, drawn = starts.fair_starts(target, tuning.FAIR_CLIMBS, rng)
        u, log_p = starts.best_starts(u, log_p, target)
        arrived = np.zeros(len(u), dtype=bool)
        if target.problem.observations is None and len(u):
            arrived, is_concave = on_its_normal(best, u, log_p, target, drop)
            self.is_nonconcave |= not is_concave and target.dimension > tuning.WELL_COVERED
        self.visits += (Visit(best, self.climbs + int(arrived.sum()), True),) * int(arrived.sum())
        self.unfinished += starts_at(u[~arrived], log_p[~arrived], fair=True)
        self.drawn = drawn

    def _draw_high_starts(self, lacking: int, rng: np.random.Generator) -> None:
        """Each is the best of a few, since a climb costs far more than a look."""
        target = self.target
        size = max(
            tuning.NARROWEST_WAVE, min(lacking, 2 * self.climbs), self.least_climbs - self.climbs
        )
        size = min(size, tuning.WIDEST_WAVE)
        points = starts.scatter(target, self._looks * size, rng)
        u, log_p = starts.best_starts(points, target.evaluate(points, scattered=True)[0], target)
        self.unfinished += starts_at(u[:size], log_p[:size], fair=True)
        self.scanned = False
        if not len(u):
            self.least_climbs, self.is_nonconcave = 0, False  # there is no other ground to stand on

    def _scan(self, best: Mode, basins: Sequence[Basin], rng: np.random.Generator) -> None:
        n_points = self._looks * max(tuning.NARROWEST_WAVE, self.climbs)
        u, log_p = hints.along_axes(best, basins, n_points, self.target, self.rule, rng)
        count = max(tuning.HINTS_FOLLOWED, self.climbs // 4)
        self.unfinished = (*starts_at(u[:count], log_p[:count]), *self.unfinished)
        u, log_p = starts.highest(*self.target.seen())
        if log_p[0] > max(mode.log_p for mode in self.optima) + tuning.SOFT_DEPTH:
            self.unfinished = (*starts_at(u[:1], log_p[:1]), *self.unfinished)
        self.scanned = True

    def _climb(
        self,
        begun: Sequence[Start],
        basins: Sequence[Basin],
        modes: Sequence[Mode],
        surrogate: LogDensities | None = None,
    ) -> None:
        wave = Wave(self.target, self.rule, basins, modes, surrogate, self.scales)
        try:
            wave.run(begun)
        finally:
            self.unfinished = tuple(wave.unfinished.values())
            climbs = self.climbs + len(wave.endings)
            self.visits += tuple(Visit(each.place, climbs, each.fair) for each in wave.endings)
            new = tuple(each.place for each in wave.endings if each.is_new)
            if not modes and not new:
                places: list[Mode | Start] = [
                    *(e.place for e in wave.endings),
                    *wave.unfinished.values(),
                ]
                top = max(places, key=lambda place: place.log_p)
                new = (Mode(top.location, top.log_p, self.optima[0].root),)
            self.optima = (*modes, *new)
            self.scales = tuple(wave.scales.held)
            self._distrust(wave.wrong_gradients)
            strays = sum(each.is_stray for each in wave.endings) / max(1, len(wave.endings))
            self.is_nonconcave |= len(self.optima) > 1 or strays > tuning.FEW_STRAYS

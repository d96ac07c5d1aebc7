"""One wave of climbs, side by side. Each ends as soon as it can find nothing new."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.modes.known_ground import KnownGround, LogDensities
from marginald_worker.inference.modes.starts import first_scales
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb
from marginald_worker.inference.optimise.gauss_newton import GaussNewton, linear_slopes
from marginald_worker.inference.optimise.gradient_check import measure_curvature
from marginald_worker.inference.optimise.held_scales import HeldScales, Scales
from marginald_worker.inference.optimise.quasi_newton import Differences, Gradients
from marginald_worker.inference.optimise.schedule import Task, run, together
from marginald_worker.inference.optimise.trust_region import LocalModel, Quadratic, ascend
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array

# Of a parameter's scale, and of its sd at the best mode with the others held.
_NUDGE, _NUDGE_IN_SDS = 1e-4, 1e-2
# What a climb usually takes: so many steps for each parameter.
_STEPS_FOR_A_PARAMETER = 3

GiveUp = Callable[[Mode, float], bool]


@dataclass(frozen=True)
class Start:
    """A point that has been run. A `fair` one was drawn at random, and is no hint of some mode."""

    location: Array
    log_p: float
    fair: bool = False


def starts_at(u: Array, log_p: Array, fair: bool = False) -> tuple[Start, ...]:
    return tuple(Start(point, float(each), fair) for point, each in zip(u, log_p, strict=True))


@dataclass(frozen=True)
class Ending:
    """Where a climb ended, or the top of the known basin that it came to.

    `is_new` marks a mode outside every basin that was known by then, and `is_stray` a climb that
    was given up outside them all.
    """

    place: Mode
    fair: bool
    is_new: bool = False
    is_stray: bool = False


def usual_cost(target: Target) -> int:
    """About how many evaluations one climb takes."""
    k = len(target.problem.inputs)
    if target.problem.observations is not None or target.has_gradient:
        return 10 + 2 * _STEPS_FOR_A_PARAMETER * k
    return _STEPS_FOR_A_PARAMETER * k * (k + 1)


def is_hopeless(highest: float, log_p: float, pace: float) -> bool:
    """Whether a climb that gains so much a step is too slow to come near the highest point."""
    return tuning.PATIENCE * pace < highest - tuning.LOWEST_RIVAL - log_p


class Wave:
    """`modes` are all that have been found, heaviest first. The `surrogate` is free.
    `scales` are the parameters that earlier climbs had to hold, to keep out of a funnel's neck.

    If a budget stops it, `endings` holds the climbs that ended, and `unfinished` the others.
    """

    def __init__(
        self,
        target: Target,
        rule: StepRule,
        basins: Sequence[Basin],
        modes: Sequence[Mode],
        surrogate: LogDensities | None = None,
        scales: Sequence[int] = (),
    ) -> None:
        # A climb on gradients costs little, and their emulator is too smooth to show a second peak.
        self._surrogate = None if target.has_gradient else surrogate
        self._target, self._rule, self._modes = target, rule, modes
        self._known = KnownGround(basins, modes, rule)
        self._highest = self._known.best_log_p
        self._units = first_scales(target)
        self._polishing: list[Mode] = []
        self._under_way = 0
        self._slopes = linear_slopes(target) if modes and target.problem.observations else None
        heaviest = max(basins, key=lambda basin: basin.log_mass, default=None)
        self._normal = heaviest.shape.overall if heaviest else None
        home = self._normal.means[0] if self._normal else None
        self.scales = Scales({} if home is None else {j: float(home[j]) for j in scales}, home)
        self.endings: list[Ending] = []
        self.unfinished: dict[int, Start] = {}
        self.wrong_gradients: list[int] = []

    def run(self, starts: Sequence[Start]) -> None:
        """No more climbs are under way at once than the budget can see through."""
        target = self._target
        self.unfinished = dict(enumerate(starts))
        at_once = max(1, target.density.remaining // (2 * usual_cost(target)))
        climbs = [self._followed(index) for index in range(len(starts))]
        run(together(climbs, target.problem.workers, at_once), target)

    def _followed(self, index: int) -> Task[None]:
        """Climb from one start, and note how that ends."""
        start, units = self.unfinished[index], np.diag(self._units)
        last, top = Mode(start.location, start.log_p, units), None

        def give_up(place: Mode, pace: float) -> bool:
            nonlocal last, top
            last, self._highest = place, max(self._highest, place.log_p)
            self.unfinished[index] = replace(start, location=place.location, log_p=place.log_p)
            top = self._reached(place, self._known.best_log_p - tuning.NEGLIGIBLE)
            if top is None and self._surrogate is not None:
                top = self._known.top_foreseen(
                    replace(place, root=units), self._surrogate, self._nudges
                )
            return top is not None or is_hopeless(self._highest, place.log_p, pace)

        self._under_way += 1
        mode = None if give_up(last, np.inf) else (yield from self._climb(last, give_up))
        self._under_way -= 1
        del self.unfinished[index]
        if mode is not None and not np.isfinite(mode.log_mass):
            last, mode = mode, None  # its normal is too thin or too wide for floating point
        if (top := top or self._reached(mode or last)) or mode is None:
            self.endings.append(Ending(top or last, start.fair, is_stray=top is None))
        else:
            self._known.add(Basin.of(mode, self._target.space.angles), mode)
            self.endings.append(Ending(mode, start.fair, is_new=True))

    def _climb(self, start: Mode, give_up: GiveUp) -> Task[Mode | None]:
        """The top, with the normal that fits there; None if that would be of no use."""
        top: Mode | None = start
        if (model := self._local_model(start)) is not None:
            top = yield from self._ascent(model, give_up)
            if top is None or self._reached(top) or self._is_spoken_for(top):
                return None
        if isinstance(model, GaussNewton):
            return top
        assert top is not None, "a climb that gave up has returned"
        self._polishing.append(top)
        if isinstance(model, Gradients) and (mode := (yield from self._by_gradients(top, model))):
            return mode
        log_ps = [top.log_p]

        def give_up_newton(place: Mode) -> bool:
            log_ps.append(place.log_p)
            return give_up(place, max(np.diff(log_ps)[-3:]) if len(log_ps) > 3 else np.inf)

        return (yield from climb(top, self._rule, give_up_newton, informed=True))

    def _ascent(self, model: LocalModel, give_up: GiveUp) -> Task[Mode | None]:
        """It begins again whenever a scale is to be held, and forgets the values in the neck."""
        if not isinstance(model, HeldScales):
            return (yield from ascend(model, self._rule.longest, give_up))
        while True:
            top = yield from ascend(
                model, self._rule.longest, lambda *now: model.is_outdated or give_up(*now)
            )
            if not model.is_outdated:
                return top
            self._highest = self._known.best_log_p

    def _local_model(self, start: Mode) -> LocalModel | None:
        """None if the values are too coarse for small differences."""
        target, rule = self._target, self._rule
        if target.problem.observations is not None:
            return GaussNewton(start, target, rule.jitter, self._has_idle_workers, self._slopes)
        if target.has_gradient and target.dimension > tuning.FEW_PARAMETERS:
            # From the known mass's curvature, a climb needs far fewer than d steps.
            whitening = self._normal.whitenings[0] * self._units if self._normal else None
            curvature = None if whitening is None else whitening.T @ whitening
            return HeldScales(start, target, curvature, self.scales)
        if target.has_gradient:
            return Gradients(start, target)
        if max(rule.noise, rule.precision * abs(self._known.best_log_p)) > _NUDGE_IN_SDS**2 / 10:
            return None
        return Differences(start, self._nudges, rule.longest)

    @cached_property
    def _nudges(self) -> Array:
        """The steps of forward differences."""
        held_sds = self._held_sds(self._modes[0])
        return np.asarray(np.minimum(_NUDGE * self._units, _NUDGE_IN_SDS * held_sds))

    def _by_gradients(self, top: Mode, model: Gradients) -> Task[Mode | None]:
        """None if the gradients prove wrong."""
        steps = np.minimum(5 * _NUDGE_IN_SDS * self._held_sds(top), self._rule.longest / 10)
        measured = yield from measure_curvature(top, steps, self._rule, self._target)
        if len(measured.wrong):
            self.wrong_gradients += measured.wrong.tolist()
            return None
        curvature = measured.curvature * np.outer(self._units, self._units)
        if isinstance(model, HeldScales):
            curvature = model.decoupled(curvature)
        return replace(top, root=Quadratic(self._units, 0 * steps, curvature).root)

    def _held_sds(self, mode: Mode) -> Array:
        """Each parameter's sd with the others held."""
        whitening = Basin.of(mode, self._target.space.angles).shape.whitenings[0]
        return np.asarray(1 / np.linalg.norm(whitening, axis=0).clip(min=1e-150))

    def _has_idle_workers(self) -> bool:
        problem = self._target.problem
        has_budget = self._target.density.remaining > 20 * usual_cost(self._target)
        return has_budget and self._under_way * (len(problem.inputs) + 1) <= problem.workers

    def _reached(self, place: Mode, lowest: float = -np.inf) -> Mode | None:
        # Where scales are held, a top's log density depends on where it was that they were held.
        return self._known.top_above(place, lowest, np.inf if self.scales.held else None)

    def _is_spoken_for(self, top: Mode) -> bool:
        """Too low to matter, or where another climb is already taking the curvature."""
        return top.log_p < self._highest - tuning.LOWEST_RIVAL or any(
            abs(other.log_p - top.log_p) < 1
            and max(other.distance(top.location), top.distance(other.location)) < 1
            for other in self._polishing
        )

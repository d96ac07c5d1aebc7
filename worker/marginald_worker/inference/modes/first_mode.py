"""Where the first climbs start, and the first on a plain log density, which also finds scales."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.modes import starts
from marginald_worker.inference.modes.wave import Start, starts_at
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb, stacked
from marginald_worker.inference.optimise.gradient_check import measure_curvature
from marginald_worker.inference.optimise.noise_scales import head_start
from marginald_worker.inference.optimise.quadratic import mode_from
from marginald_worker.inference.optimise.schedule import Task, run
from marginald_worker.inference.posterior.target import Target

# Of the first guess at each scale.
_GRADIENT_STEP = 1e-4


def first_starts(
    target: Target, known: Sequence[Mode], one_mode: bool, rng: np.random.Generator
) -> tuple[tuple[Start, ...], tuple[Start, ...]]:
    """The best points, among the guess, scattered ones and earlier runs; and others to climb too.

    Those are the `known` optima of a former posterior, or else the guess of a calibration.
    """
    problem, k = target.problem, len(target.problem.inputs)
    has_a_lead = one_mode or bool(len(target) or known)
    others: tuple[Start, ...] = ()
    if known:
        u = stacked(sorted(known, key=lambda mode: -mode.log_p)[: tuning.NARROWEST_WAVE])[0]
        others = starts_at(*starts.best_starts(u, target(u), target))
    if not others:
        # A climb on gradients costs too little for a better start to be worth many points.
        count = 8 + 2 * (min(k, tuning.FEW_PARAMETERS) if target.has_gradient else k)
        starts.first_points(target, 4 if has_a_lead else count, rng)
    u, log_p = starts.best_starts(*target.seen(), target)
    guess = starts.first_guess(target)[None]
    is_worth_it = target.space.guessed.any() and problem.observations is not None
    if (
        is_worth_it
        and not len(target.earlier)
        and not others
        and (u[0] != guess[0])[problem.inputs].any()
    ):
        others = starts_at(*starts.best_starts(guess, target(guess), target))
    # Workers that one climb would leave idle take the next best starts.
    count = (
        1
        if has_a_lead
        else int(np.clip(problem.workers // (k + 1), 1, tuning.FIRST_CLIMBS - len(others)))
    )
    return starts_at(u[:count], log_p[:count], fair=True), others


def plain_top(start: Mode, target: Target, rule: StepRule, note: Callable[[Mode], None]) -> Mode:
    """By a quadratic through earlier runs if there are enough, or else by Newton's method."""
    if len(target.earlier) + target.unpaid:
        u, log_p = starts.highest(*target.seen())
        if fitted := mode_from(u, log_p, target.space.angles):
            return fitted
    return run(_newton_climb(start, target, rule, note), target)


def _newton_climb(
    start: Mode, target: Target, rule: StepRule, note: Callable[[Mode], None]
) -> Task[Mode]:
    """`note` sees each place on the way, in case a budget ends the climb."""
    places = [start]

    def passing(place: Mode) -> bool:
        places.append(place)
        note(place)
        return False

    if ahead := (yield from head_start(start, target.space.bounds == 1, rule)):
        passing(ahead)
    return (yield from climb(places[-1], rule, passing, informed=ahead is not None)) or places[-1]


def wrong_gradients(start: Mode, target: Target, rule: StepRule) -> Task[list[int]]:
    """The parameters whose gradients disagree with the log density at this place."""
    steps = _GRADIENT_STEP * np.diag(start.root)
    measured = yield from measure_curvature(start, steps, rule, target)
    return list(measured.wrong.tolist())

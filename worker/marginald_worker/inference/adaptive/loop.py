"""The adaptive method: one loop that samples the known modes and searches for others."""

from dataclasses import replace
from functools import partial

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive import diagnostics, plan
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.findings import Findings, estimate_from
from marginald_worker.inference.adaptive.refinement import refined
from marginald_worker.inference.adaptive.state import Checkpoint, State
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import BudgetSpentError, Problem, Progress
from marginald_worker.inference.results import notices


def solve(problem: Problem, options: AdaptiveOptions, rng: np.random.Generator) -> Estimate:
    state = _first_state(problem, options, int(rng.integers(2**32)))
    try:
        while not (estimate := _finished(state)):
            if not state.search.optima or plan.is_time_to_search(state):
                _search(state)
            else:
                _sample(state)
            problem.offer_checkpoint(state.checkpoint())
    except BudgetSpentError as spent:
        if not state.search.optima:
            raise
        estimate = _estimate(state)
        warning = notices.budget_spent(spent.budget, estimate.cdf_error, problem)
        return replace(estimate, warnings=(warning, *estimate.warnings))
    return estimate


def _first_state(problem: Problem, options: AdaptiveOptions, seed: int) -> State:
    own, former = (
        Checkpoint.read(c, problem) for c in (problem.checkpoint, problem.former_checkpoint)
    )
    saved = own or former
    target = saved.target(problem) if saved else Target(Density(problem))
    if own and (state := own.resumed(target, options)):
        return state
    return refined(former, target, options, seed) if former else State.first(target, options, seed)


def _search(state: State) -> None:
    """Climb to a first mode, or climb one wave for others. Each new mode gets a region."""
    search, density, rng = state.search, state.target.density, state.next_stream()
    known, paid, density.reserve = search.optima, density.evaluations, plan.held_for_sampling(state)

    def report(climbing: int = 0) -> None:
        expected = plan.expected_evaluations(state, climbing) if known else None
        density.problem.report(Progress("locating", None, expected))

    report()
    try:
        if known:
            search.look_further(
                state.sampler.settled_basins, rng, state.sampler.settled_surrogate, report
            )
        else:
            search.find_first(rng, state.former_optima)
    except BudgetSpentError as spent:
        if spent.budget != "max_evaluations" or not search.optima:
            raise
        state.search_is_paused = True
    finally:
        density.reserve = 0
    state.search_is_paused |= density.evaluations == paid
    new = [mode for mode in search.modes if all(mode is not each for each in known)]
    state.sampler = (
        state.sampler.covering(new, rng)
        if known
        else state.sampler.begun(new, search.rule.noise, rng)
    )


def _sample(state: State) -> None:
    """Pay for one stage, and learn from it."""
    problem = state.target.problem
    state.sampler, state.search_is_paused = state.sampler.advanced(state.next_stream()), False
    diagnostics.check_proper(state.sampler, state.search.modes)
    if (error := state.standing_error) is not None:
        state.history += ((state.target.density.evaluations, error),)
        if error < tuning.FIT_TO_JUDGE_FAILURES:
            diagnostics.check_failures(state.sampler)
    problem.report(Progress("sampling", error, plan.expected_evaluations(state)))
    problem.offer_interim(partial(estimate_from, Findings.of(state)))


def _finished(state: State) -> Estimate | None:
    """The answer, if it is within the tolerance or more evaluations could not make it so."""
    if state.sampler.repeatability.slip is not None:
        return _estimate(state)
    if not plan.is_nearly_done(state):
        return None
    estimate = _estimate(state)
    return estimate if (estimate.cdf_error or 0) <= state.target.problem.tolerance else None


def _estimate(state: State) -> Estimate:
    state.target.problem.report(Progress("fitting", state.standing_error))
    diagnostics.check_failures(state.sampler)
    return estimate_from(Findings.of(state))

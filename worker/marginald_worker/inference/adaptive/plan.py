"""Who gets the next evaluations, the search or the sampler, and how many more are to come."""

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive import diagnostics
from marginald_worker.inference.adaptive.state import State

# Integrating and smoothing add errors of their own, so they are tried at this share of the goal.
_NEARLY = 0.9
# Sampling gives way to the search at this bound, or at a looser tolerance.
_GOOD_FOR_NOW = 0.01
# The first wave waits for the regions to settle, until sampling has had this share of the work.
_FIRST_SHARE = 0.8


def is_time_to_search(state: State) -> bool:
    """A first answer comes first. From then on, the search and the sampler get equal shares."""
    search, sampler, density = state.search, state.sampler, state.target.density
    if sampler.check is None or state.search_is_paused or search.is_over(sampler.basins):
        return False
    if density.remaining <= held_for_sampling(state):
        return False
    if _is_good_for_now(state):
        return True
    # Climbs end sooner in a basin whose whole extent is known.
    if not search.probed:
        return (
            bool(sampler.settled_basins)
            or sampler.evaluations >= _FIRST_SHARE * density.evaluations
        )
    return 2 * sampler.evaluations >= density.evaluations


def held_for_sampling(state: State) -> int:
    """The part of the budget that the search must leave, for the modes that it has found."""
    density = state.target.density
    if _is_good_for_now(state):
        return int(tuning.HELD_FOR_SAMPLING * density.remaining)
    return int(tuning.HELD_FOR_SAMPLING * density.problem.max_evaluations)


def is_nearly_done(state: State) -> bool:
    tolerance, sampler, error = state.target.problem.tolerance, state.sampler, state.error
    if not state.search.optima or error.bound > tolerance or error.measured > _NEARLY * tolerance:
        return False
    return state.search.is_over(sampler.basins) and not diagnostics.uneven_weights(sampler.sample)


def expected_evaluations(state: State, climbing: int = 0) -> int:
    """`climbing` is the cost of a wave that is about to begin.

    The bound falls about as 1 / n, since the surrogate improves as the sample grows.
    """
    sampler, density = state.sampler, state.target.density
    lacking = min(tuning.MOST_FORECAST, state.error.bound / density.problem.tolerance) - 1
    more = sampler.sample.total * max(0.0, lacking)
    if not state.search.is_over(sampler.basins):
        more += max(climbing, density.evaluations)
    return min(density.problem.max_evaluations, density.evaluations + int(more))


def _is_good_for_now(state: State) -> bool:
    return state.error.bound <= max(_GOOD_FOR_NOW, state.target.problem.tolerance)

"""The warnings that both methods give."""

from collections.abc import Sequence

from marginald_worker.inference import tuning
from marginald_worker.inference.estimate import Marginal, Notice
from marginald_worker.inference.modes.evidence import smallest_basin
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.problem import Problem
from marginald_worker.inference.results.tabulate import mass_at_bound
from marginald_worker.inference.results.tails import heavy_tails

_FAR_FROM_DONE = 1.5


def budget_spent(budget: str, cdf_error: float | None, problem: Problem) -> Notice:
    state = "the error could be estimated"
    if cdf_error is not None:
        state = f"the error bound, {cdf_error:.2g}, was confirmed within {problem.tolerance:g}"
    message = (
        f"`{budget}` ran out before {state}. This is the best answer so far. Refine the job with "
        "a larger budget, which reuses its evaluations, or accept a larger `tolerance`."
    )
    is_far = cdf_error is not None and cdf_error > _FAR_FROM_DONE * problem.tolerance
    if is_far and problem.has_gradient and problem.dimension > tuning.FEW_PARAMETERS:
        message += (
            " If the bound hardly falls, the posterior may be a funnel. Write a hierarchy in its "
            "non-centred form, or use a Hamiltonian sampler (NUTS, as in Stan, nutpie or tmbstan)."
        )
    return Notice("budget_spent", message)


def search_incomplete(climbs: int, error_if_complete: float | None) -> Notice:
    state = f"After {climbs} climbs, modes that matter may still be unseen"
    remedy = (
        "Narrow the bounds or priors to the mode that you mean, or search harder with "
        f'"method": {{"name": "adaptive", "starts": {max(64, 4 * climbs)}}}'
    )
    if climbs <= 1:
        state, remedy = "Other modes have not been sought yet", "Allow more evaluations"
    known = ""
    if error_if_complete is not None:
        known = f" If there is no other, the error is at most {error_if_complete:.2g}."
    message = (
        f"{state}, so no bound is given.{known} {remedy}. If you know that there is one mode, "
        'near the first guess, say "modes": "one".'
    )
    return Notice("search_incomplete", message)


def what_was_searched(search: ModeSearch) -> str:
    """A sentence or two for the result, on how small a mode could have been missed."""
    if search.one_mode:
        return "No other mode was sought, since the request says that there is only one."
    if not search.drawn or any(start.fair for start in search.unfinished):
        if search.target.problem.searched_before:
            return "The search for other modes is that of the job which this one refines."
        return "The search for other modes has not ended, so a mode of any size may be missing."
    problem = search.target.problem
    is_ranged = (search.target.space.bounds == 2) | search.target.space.angles
    is_ranged[[j for j, prior in problem.priors.items() if prior.gives_a_scale]] = True
    where = "the priors and bounds"
    if not is_ranged.all():
        where += ", and around the first guess where there are none"
    return (
        f"Other modes were sought from {search.drawn:,} random starts, drawn from {where}. "
        f"A mode that draws {100 * smallest_basin(search.drawn):.2g}% of such starts is found 19 "
        "times in 20. One with a smaller basin could have been missed."
    )


def of_marginals(marginals: Sequence[Marginal], problem: Problem) -> list[Notice]:
    """Warnings of mass that lies against a bound, and of tails too heavy for a mean or an sd."""
    at_bounds = [
        notice
        for j, marginal in enumerate(marginals)
        if j not in problem.periodic
        for notice in mass_at_bound(
            marginal, problem.lower[j], problem.upper[j], problem.priors.get(j)
        )
    ]
    return [*at_bounds, *heavy_tails(marginals)]


def of_search(search: ModeSearch, modes: Sequence[Mode]) -> list[Notice]:
    """`modes` are those that hold a notable share of the mass, heaviest first."""
    found = list(search.warnings)
    if search.wrong_gradients:
        names = [search.target.problem.names[j] for j in search.wrong_gradients]
        message = (
            f"The gradient is missing or disagrees with the log density for {', '.join(names[:8])}"
            f"{' and others' if len(names) > 8 else ''}. It was ignored, which costs more "
            "evaluations and leaves the answer right. Check its signs and its order, and that it "
            "is the gradient of the value that the function returns, on the parameters' own scale."
        )
        found.append(Notice("wrong_gradient", message, names[0]))
    if len(modes) > 1:
        density, natural = search.target.density, search.target.space.natural
        first, second = (density.describe(natural(mode.location)) for mode in modes[:2])
        message = (
            f"The posterior has {len(modes)} modes that matter, such as near ({first}) and near "
            f"({second}). Where there are several, another may have been missed: to search "
            f'harder, set "method": {{"name": "adaptive", "starts": {max(64, 4 * search.climbs)}}}.'
        )
        found.append(Notice("several_modes", message))
    return found

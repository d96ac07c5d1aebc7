"""The warnings that both methods give."""

from collections.abc import Sequence

from marginald_worker.inference.estimate import Marginal, Notice
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.problem import Problem
from marginald_worker.inference.results.tabulate import mass_at_bound

# Below this, noise in a log density changes no answer, and is mere rounding.
_NOTABLE_NOISE = 1e-3


def budget_spent(budget: str, cdf_error: float | None, problem: Problem) -> Notice:
    state = "the error could be estimated"
    if cdf_error is not None:
        state = f"the error bound, {cdf_error:.2g}, was confirmed within {problem.tolerance:g}"
    message = (
        f"`{budget}` ran out before {state}. This is the best answer so far. Refine the job with "
        "a larger budget, which reuses its evaluations, or accept a larger `tolerance`."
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


def at_bounds(marginals: Sequence[Marginal], problem: Problem) -> list[Notice]:
    return [
        notice
        for index, marginal in enumerate(marginals)
        if index not in problem.periodic
        for notice in mass_at_bound(marginal, problem.lower[index], problem.upper[index])
    ]


def of_search(search: ModeSearch, modes: Sequence[Mode]) -> list[Notice]:
    """`modes` are those that hold a notable share of the mass, heaviest first."""
    found = list(search.warnings)
    if search.rule.noise > _NOTABLE_NOISE:
        message = (
            f"The log density varies by about {search.rule.noise:.2g} between calls at one "
            "point. The result is for the mean of the density, which is right if each call gives "
            "an unbiased estimate of it. Fixing the model's random seed makes the job cheaper."
        )
        found.append(Notice("noisy_density", message))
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

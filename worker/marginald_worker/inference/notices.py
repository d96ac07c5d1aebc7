"""The warnings that both methods give."""

from collections.abc import Sequence

from marginald_worker.inference.estimate import Marginal, Notice
from marginald_worker.inference.locate.survey import Survey
from marginald_worker.inference.problem import Problem
from marginald_worker.inference.tabulate import mass_at_bound

# Below this, noise in a log density changes no answer, and is mere rounding.
_NOTABLE_NOISE = 1e-3
_NOTABLE_MODE = 7.0


def budget_spent(budget: str, cdf_error: float | None, problem: Problem) -> Notice:
    state = "the error could be estimated"
    if cdf_error is not None:
        state = f"the error bound, {cdf_error:.2g}, was confirmed within {problem.tolerance:g}"
    message = (
        f"`{budget}` ran out before {state}. This is the best answer so far. Refine the job with "
        "a larger budget, which reuses its evaluations, or accept a larger `tolerance`."
    )
    return Notice("budget_spent", message)


def at_bounds(marginals: Sequence[Marginal], problem: Problem) -> list[Notice]:
    bounded = zip(marginals, problem.lower, problem.upper, strict=True)
    return [notice for each in bounded for notice in mass_at_bound(*each)]


def of_survey(survey: Survey) -> list[Notice]:
    found = []
    if survey.footing.noise > _NOTABLE_NOISE:
        message = (
            f"The log density varies by about {survey.footing.noise:.2g} between calls at one "
            "point. The result is for the mean of the density, which is right if each call gives "
            "an unbiased estimate of it. Fixing the model's random seed makes the job cheaper."
        )
        found.append(Notice("noisy_density", message))
    modes = [m for m in survey.modes if m.log_mass > survey.modes[0].log_mass - _NOTABLE_MODE]
    if len(modes) > 1:
        density, natural = survey.target.density, survey.target.space.natural
        first, second = (density.describe(natural(mode.location)) for mode in modes[:2])
        message = (
            f"The posterior has {len(modes)} modes that matter, such as near ({first}) and near "
            f"({second}). Where there are several, another may have been missed: to search "
            'harder, set "method": {"name": "adaptive", "starts": 64}.'
        )
        found.append(Notice("several_modes", message))
    return found

"""Whether a job that `refine` makes may rest on an earlier job's search for modes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.method_fields import AdaptiveMethod
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.request import JobRequest

# A search starts from the prior, so it says little of ground that the prior all but ruled out.
# With these shares in each tail, a normal prior may become 2.26 times as wide.
_OLD_TAIL, _NEW_TAIL = 1e-4, 0.05
# Other data may have other modes. So most old values must stay, and half the new be old ones.
_LEAST_KEPT, _LEAST_KNOWN = 0.75, 0.5


def search_to_reuse(
    old: JobRequest, converged: bool, reused: list[Parameter] | None, new: JobRequest
) -> list[Parameter] | None:
    """The parameters under which the modes were sought, or None if `new` must seek them itself.

    `reused` is what this gave for `old`, so a chain of small changes cannot drift from the search.
    """
    method = new.method
    if method != old.method or not isinstance(method, AdaptiveMethod):
        return None
    if not is_another_posterior(old, new):
        return reused  # it then retraces the old job's steps, at no cost
    searched = reused or old.parameters or []
    holds = converged and _covers(searched, new.signature().inputs) and _data_are_alike(old, new)
    return searched if holds else None


def is_another_posterior(old: JobRequest, new: JobRequest) -> bool:
    """Whether a method would take another path, and so cannot go on where it left off."""
    return (
        new.parameters != old.parameters
        or new.observations != old.observations
        or bool(new.gradient) != bool(old.gradient)
    )


def _covers(searched: Sequence[Parameter], inputs: Sequence[Parameter]) -> bool:
    """Only the model's inputs count, since a search over the other parameters costs nothing."""
    by_name = {parameter.name: parameter for parameter in searched}
    return all(
        old.fixed == new.fixed
        and _holds(old.bounds, new.bounds)
        and _holds(_likely_range(old, _OLD_TAIL), _likely_range(new, _NEW_TAIL))
        for new in inputs
        if (old := by_name[new.name]) != new
    )


def _data_are_alike(old: JobRequest, new: JobRequest) -> bool:
    before, now = _data(old), _data(new)
    shared = (before & now).total()
    return shared >= _LEAST_KEPT * before.total() and shared >= _LEAST_KNOWN * now.total()


def _data(request: JobRequest) -> Counter[tuple[str, float]]:
    series = (request.observations or {}).items()
    return Counter((name, y) for name, each in series for y in each.values if y is not None)


def _likely_range(parameter: Parameter, tail: float) -> tuple[float, float]:
    prior = parameter.bounded_prior()
    if prior is None or not prior.proper:
        return parameter.bounds
    lower, upper = prior.quantiles(np.array([tail, 1 - tail]))
    return lower, upper


def _holds(outer: tuple[float, float], inner: tuple[float, float]) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]

"""Whether a job that `refine` makes may rest on an earlier job's search for modes."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.method_fields import AdaptiveMethod
from marginald_worker.contract.parameters import Parameter
from marginald_worker.contract.request import JobRequest

# A search starts from the prior, so it says little of ground that the prior all but ruled out.
# With these shares in each tail, a normal prior may become 2.26 times as wide.
_OLD_TAIL, _NEW_TAIL = 1e-4, 0.05


def search_to_reuse(
    old: JobRequest, converged: bool, reused: list[Parameter] | None, new: JobRequest
) -> list[Parameter] | None:
    """The parameters under which the modes were sought, or None if `new` must seek them itself.

    `reused` is what this gave for `old`, so a chain of small changes cannot drift from the search.
    """
    method = new.method
    if method != old.method or not isinstance(method, AdaptiveMethod):
        return None
    if new.parameters == old.parameters:
        return reused  # it then retraces the old job's steps, at no cost
    searched = reused or old.parameters or []
    return searched if converged and _covers(searched, new.parameters or []) else None


def _covers(searched: Sequence[Parameter], wanted: Sequence[Parameter]) -> bool:
    return all(
        old.fixed == new.fixed
        and _holds(old.bounds, new.bounds)
        and _holds(_likely_range(old, _OLD_TAIL), _likely_range(new, _NEW_TAIL))
        for old, new in zip(searched, wanted, strict=True)
        if old != new
    )


def _likely_range(parameter: Parameter, tail: float) -> tuple[float, float]:
    prior = parameter.bounded_prior()
    if prior is None or not prior.proper:
        return parameter.bounds
    lower, upper = prior.quantiles(np.array([tail, 1 - tail]))
    return lower, upper


def _holds(outer: tuple[float, float], inner: tuple[float, float]) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]

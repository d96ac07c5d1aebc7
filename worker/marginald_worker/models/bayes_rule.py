"""Make a built-in model's posterior from its likelihood and its default or the user's priors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from marginald_worker.contract.fields import Unboxed
from marginald_worker.contract.prior_fields import PriorField
from marginald_worker.contract.tolerant import quoted, suggestion
from marginald_worker.inference.posterior import priors
from marginald_worker.inference.posterior.priors import Prior
from marginald_worker.inference.problem import Array
from marginald_worker.models.model import BoundModel, DataError, Parameter

Priors = Annotated[
    dict[str, PriorField],
    Unboxed,
    Field(description="By parameter name. That of a positive parameter is cut off at 0."),
]
_POSITIVE = (
    priors.LognormalPrior | priors.ExponentialPrior | priors.GammaPrior | priors.InverseGammaPrior
)


@dataclass(frozen=True)
class Unknown:
    """A parameter, with its default prior."""

    name: str
    prior: Prior
    initial: float
    positive: bool = False


def posterior(
    unknowns: Sequence[Unknown], given: Mapping[str, Prior], likelihood: Callable[[Array], Any]
) -> BoundModel:
    """The posterior whose log density is `likelihood`'s `log_density` plus the log priors.

    `given` replaces default priors, by parameter name.
    """
    names = [unknown.name for unknown in unknowns]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise DataError(
            "data", f"Two parameters would be named {quoted(repeated)}. Rename a column."
        )
    for name in given.keys() - set(names):
        raise DataError(
            "data.priors", f"No parameter is named {quoted(name)}. {suggestion(name, names)}"
        )
    chosen = [given.get(unknown.name, unknown.prior) for unknown in unknowns]
    parameters = tuple(map(_parameter, unknowns, chosen))

    def log_density(points: Array) -> dict[str, Any]:
        reply: dict[str, Any] = likelihood(points)
        for prior, unknown, column in zip(chosen, unknowns, points.T, strict=True):
            reply["log_density"] += prior.log_kernel(column) + _log_constant(
                prior, unknown.positive
            )
        return reply

    return BoundModel(parameters, log_density)


def _parameter(unknown: Unknown, prior: Prior) -> Parameter:
    upper = 1.0 if isinstance(prior, priors.BetaPrior) else math.inf
    lower = 0.0 if unknown.positive or upper == 1 or isinstance(prior, _POSITIVE) else -math.inf
    try:
        priors.check_prior(prior, unknown.name, lower, upper)
    except ValueError as error:
        raise DataError(f"data.priors.{unknown.name}", str(error)) from None
    numbers = {"lower": lower, "upper": upper}
    if lower < unknown.initial < upper:
        numbers["initial"] = unknown.initial
    return {"name": unknown.name} | {k: float(v) for k, v in numbers.items() if math.isfinite(v)}


def _log_constant(prior: Prior, positive: bool) -> float:
    """What makes the kernel a density, so that evidences can be compared. `uniform` has none."""
    from scipy import special  # the API binds models and never evaluates them

    match prior:
        case priors.NormalPrior(mean=mean, sd=sd):
            kept = special.log_ndtr(mean / sd) if positive else 0.0
            return -math.log(sd * math.sqrt(2 * math.pi)) - float(kept)
        case priors.StudentPrior() | priors.CauchyPrior():
            df = getattr(prior, "df", 1.0)
            kept = np.log(special.stdtr(df, prior.location / prior.scale)) if positive else 0.0
            return -math.log(prior.scale * math.sqrt(df)) - float(
                special.betaln(df / 2, 0.5) + kept
            )
        case priors.LognormalPrior(sdlog=sd):
            return -math.log(sd * math.sqrt(2 * math.pi))
        case priors.ExponentialPrior(rate=rate):
            return math.log(rate)
        case priors.GammaPrior(shape=a, rate=b) | priors.InverseGammaPrior(shape=a, scale=b):
            return a * math.log(b) - math.lgamma(a)
        case priors.BetaPrior(shape1=a, shape2=b):
            return -float(special.betaln(a, b))
    return 0.0

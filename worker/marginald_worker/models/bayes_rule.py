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
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import Prior
from marginald_worker.inference.problem import Array
from marginald_worker.models.model import BoundModel, DataError, Parameter

Priors = Annotated[
    dict[str, PriorField],
    Unboxed,
    Field(description="By parameter name. That of a positive parameter is cut off at 0."),
]


@dataclass(frozen=True)
class Unknown:
    """A parameter, with its default prior."""

    name: str
    prior: Prior
    initial: float
    positive: bool = False


def posterior(
    unknowns: Sequence[Unknown],
    given: Mapping[str, Prior],
    likelihood: Callable[[Array], Any],
    score: Callable[[Array], Array],
) -> BoundModel:
    """The posterior whose log density is `likelihood`'s `log_density` plus the log priors.

    `given` replaces default priors, by parameter name. `score` is the log likelihood's gradient.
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

    def gradient(points: Array) -> Array:
        return score(points) + np.column_stack([*map(_slope, chosen, points.T)])

    flat = frozenset(name for name, prior in given.items() if prior.family == "uniform")
    return BoundModel(parameters, log_density, gradient=gradient, flat=flat)


def _parameter(unknown: Unknown, prior: Prior) -> Parameter:
    lower, upper = priors.support(prior)
    lower = 0.0 if unknown.positive else lower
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
        case priors.LaplacePrior() | priors.LogLaplacePrior() | priors.RayleighPrior():
            one = np.ones(1)
            whole = BoundedPrior(prior, 0.0 if positive else priors.support(prior)[0], math.inf)
            return float((whole.log_density(one) - prior.log_kernel(one))[0])
    return 0.0


def _slope(prior: Any, x: Array) -> Array:
    """The derivative of the prior's log density."""
    p, df = prior, getattr(prior, "df", 1.0)

    def student() -> Array:
        return np.asarray((df + 1) * (p.location - x) / (df * p.scale**2 + (x - p.location) ** 2))

    slopes: dict[str, Callable[[], Any]] = {
        "uniform": lambda: 0.0,
        "normal": lambda: (p.mean - x) / p.sd**2,
        "student_t": student,
        "cauchy": student,
        "lognormal": lambda: ((p.meanlog - np.log(x)) / p.sdlog**2 - 1) / x,
        "exponential": lambda: -p.rate,
        "gamma": lambda: (p.shape - 1) / x - p.rate,
        "inverse_gamma": lambda: (p.scale / x - p.shape - 1) / x,
        "beta": lambda: (p.shape1 - 1) / x - (p.shape2 - 1) / (1 - x),
        "laplace": lambda: np.sign(p.location - x) / p.scale,
        "log_laplace": lambda: (np.sign(p.location - np.log(x)) / p.scale - 1) / x,
        "rayleigh": lambda: 1 / x - x / p.scale**2,
    }
    return np.broadcast_to(slopes[p.family](), x.shape)

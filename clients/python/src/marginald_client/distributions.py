"""Translate the distributions of `scipy.stats` into the service's priors, with no import of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

# Each takes scipy's arguments, and gives the family and its fields. The support does the rest:
# a half-normal is a normal that is cut at its mean.
_FAMILIES: dict[str, Callable[..., tuple[str, dict[str, float]]]] = {
    "norm": lambda loc, scale: ("normal", {"mean": loc, "sd": scale}),
    "halfnorm": lambda loc, scale: ("normal", {"mean": loc, "sd": scale}),
    "truncnorm": lambda a, b, loc, scale: ("normal", {"mean": loc, "sd": scale}),
    "t": lambda df, loc, scale: ("student_t", {"df": df, "location": loc, "scale": scale}),
    "cauchy": lambda loc, scale: ("cauchy", {"location": loc, "scale": scale}),
    "halfcauchy": lambda loc, scale: ("cauchy", {"location": loc, "scale": scale}),
    "lognorm": lambda s, loc, scale: ("lognormal", {"meanlog": math.log(scale), "sdlog": s}),
    "laplace": lambda loc, scale: ("laplace", {"location": loc, "scale": scale}),
    "loglaplace": lambda c, loc, scale: (
        "log_laplace",
        {"location": math.log(scale), "scale": 1 / c},
    ),
    "rayleigh": lambda loc, scale: ("rayleigh", {"scale": scale}),
    "expon": lambda loc, scale: ("exponential", {"rate": 1 / scale}),
    "truncexpon": lambda b, loc, scale: ("exponential", {"rate": 1 / scale}),
    "gamma": lambda a, loc, scale: ("gamma", {"shape": a, "rate": 1 / scale}),
    "chi2": lambda df, loc, scale: ("gamma", {"shape": df / 2, "rate": 0.5 / scale}),
    "invgamma": lambda a, loc, scale: ("inverse_gamma", {"shape": a, "scale": scale}),
    "beta": lambda a, b, loc, scale: ("beta", {"shape1": a, "shape2": b}),
    "uniform": lambda loc, scale: ("uniform", {}),
    "loguniform": lambda a, b, loc, scale: ("loguniform", {}),
    "reciprocal": lambda a, b, loc, scale: ("loguniform", {}),
}
_MAY_SHIFT = ("normal", "student_t", "cauchy", "laplace", "uniform")


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("logpdf", "logpmf"))


def as_priors(distribution: Any, name: str) -> Any:
    """The `prior`, `lower` and `upper` of a distribution; a list of them if it has arrays."""
    kind, numbers = _kind_and_numbers(distribution, name)
    table = np.broadcast(*distribution.support(), *numbers)
    if table.ndim > 1:
        raise ValueError(f"The prior of {name!r} has shape {table.shape}. Flatten its arguments.")
    priors = [_prior(name, kind, *map(float, row)) for row in table]
    return priors if table.ndim else priors[0]


def _kind_and_numbers(distribution: Any, name: str) -> tuple[str, list[Any]]:
    """Its key in `_FAMILIES`, and the arguments that go with that."""
    match type(distribution).__name__:  # the classes of scipy's newer interface
        case "Normal" | "StandardNormal":
            return "norm", [distribution.mu, distribution.sigma]
        case "Uniform":
            return "uniform", [distribution.a, distribution.b - distribution.a]
    kind = getattr(getattr(distribution, "dist", None), "name", None)
    if kind is None and getattr(distribution, "name", None) in _FAMILIES:
        raise ValueError(f"Give the prior of {name!r} its numbers, as in scipy.stats.norm(0, 3).")
    if kind not in _FAMILIES:
        raise _unknown(name, kind or type(distribution).__name__)
    keys = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(keys, distribution.args, strict=False))
    given |= distribution.kwds
    return kind, [given[key] for key in keys]


def _prior(name: str, kind: str, lower: float, upper: float, *numbers: float) -> dict[str, Any]:
    if not lower < upper:  # scipy's support is NaN for arguments that it rejects
        raise ValueError(f"The prior of {name!r}, {kind}{numbers}, has arguments out of range.")
    family, fields = _FAMILIES[kind](*numbers)
    loc, scale = numbers[-2:]
    may_shift = family in _MAY_SHIFT or (family == "exponential" and loc > 0)
    if (loc != 0 and not may_shift) or (family == "beta" and scale != 1):
        raise _unknown(name, f"{kind} with loc={loc:g} and scale={scale:g}")
    return {"prior": {"family": family, **fields}, "lower": lower, "upper": upper}


def _unknown(name: str, what: str) -> ValueError:
    return ValueError(
        f"The prior of {name!r} is {what}, which the service does not have. Add its logpdf to your "
        f"function and give the parameter bounds, or use one of {', '.join(_FAMILIES)}."
    )

"""Normalised priors, with the quantile functions that nested samplers ask for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from marginald_worker.inference.problem import Array

Argument = float | str
"""A number, or the name of an earlier parameter."""

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Prior:
    """`log_density` and `quantile` take their variable, then the values of `arguments`.

    `declared` is the same prior as a request gives it, for those that have a plain width.
    """

    log_density: Callable[..., Array]
    quantile: Callable[..., Array]
    arguments: tuple[Argument, ...]
    lower: float = -np.inf
    upper: float = np.inf
    declared: dict[str, Argument] | None = None


def log_normal_density(x: Array, mean: Array | float, sd: Array | float) -> Array:
    return np.asarray(-0.5 * ((x - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_2PI))


def normal(mean: Argument, sd: Argument) -> Prior:
    is_hierarchical = isinstance(mean, str) or isinstance(sd, str)
    return Prior(
        log_normal_density,
        lambda u, mean, sd: mean + sd * special.ndtri(u),
        (mean, sd),
        declared=None if is_hierarchical else {"family": "normal", "mean": mean, "sd": sd},
    )


def half_normal(scale: float) -> Prior:
    return Prior(
        lambda x: log_normal_density(x, 0, scale) + np.log(2),
        lambda u: scale * np.sqrt(2) * special.erfinv(u),
        (),
        lower=0,
        declared={"family": "normal", "mean": 0, "sd": scale},
    )


def lognormal(median: float, log_sd: float) -> Prior:
    return Prior(
        lambda x: log_normal_density(np.log(x / median), 0, log_sd) - np.log(x),
        lambda u: median * np.exp(log_sd * special.ndtri(u)),
        (),
        lower=0,
        declared={"family": "lognormal", "meanlog": float(np.log(median)), "sdlog": log_sd},
    )


def gamma(shape: Argument, rate: Argument) -> Prior:
    return Prior(
        lambda x, a, b: a * np.log(b) - special.gammaln(a) + (a - 1) * np.log(x) - b * x,
        lambda u, a, b: special.gammaincinv(a, u) / b,
        (shape, rate),
        lower=0,
    )


def uniform(lower: float, upper: float) -> Prior:
    return Prior(
        lambda x: np.full(x.shape, -np.log(upper - lower)),
        lambda u: lower + (upper - lower) * u,
        (),
        lower,
        upper,
    )

"""The families of priors, each as a log density up to a constant."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from marginald_worker.inference.problem import Array


@dataclass(frozen=True, kw_only=True)
class UniformPrior:
    family: Literal["uniform"] = "uniform"

    def log_kernel(self, x: Array) -> Array:
        return np.zeros_like(x)


@dataclass(frozen=True, kw_only=True)
class NormalPrior:
    family: Literal["normal"] = "normal"
    mean: float = 0.0
    sd: float

    def log_kernel(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2


@dataclass(frozen=True, kw_only=True)
class StudentPrior:
    family: Literal["student_t"] = "student_t"
    df: float
    location: float = 0.0
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return -(self.df + 1) / 2 * np.log1p(((x - self.location) / self.scale) ** 2 / self.df)


@dataclass(frozen=True, kw_only=True)
class CauchyPrior:
    family: Literal["cauchy"] = "cauchy"
    location: float = 0.0
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return -np.log1p(((x - self.location) / self.scale) ** 2)


@dataclass(frozen=True, kw_only=True)
class LognormalPrior:
    family: Literal["lognormal"] = "lognormal"
    meanlog: float = 0.0
    sdlog: float

    def log_kernel(self, x: Array) -> Array:
        return -np.log(x) - 0.5 * ((np.log(x) - self.meanlog) / self.sdlog) ** 2


@dataclass(frozen=True, kw_only=True)
class ExponentialPrior:
    family: Literal["exponential"] = "exponential"
    rate: float

    def log_kernel(self, x: Array) -> Array:
        return -self.rate * x


@dataclass(frozen=True, kw_only=True)
class GammaPrior:
    family: Literal["gamma"] = "gamma"
    shape: float
    rate: float

    def log_kernel(self, x: Array) -> Array:
        return (self.shape - 1) * np.log(x) - self.rate * x


@dataclass(frozen=True, kw_only=True)
class InverseGammaPrior:
    family: Literal["inverse_gamma"] = "inverse_gamma"
    shape: float
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return -(self.shape + 1) * np.log(x) - self.scale / x


@dataclass(frozen=True, kw_only=True)
class BetaPrior:
    family: Literal["beta"] = "beta"
    shape1: float
    shape2: float

    def log_kernel(self, x: Array) -> Array:
        return (self.shape1 - 1) * np.log(x) + (self.shape2 - 1) * np.log1p(-x)


@dataclass(frozen=True, kw_only=True)
class LaplacePrior:
    family: Literal["laplace"] = "laplace"
    location: float = 0.0
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return -np.abs(x - self.location) / self.scale


@dataclass(frozen=True, kw_only=True)
class LogLaplacePrior:
    """`location` and `scale` are those of the logarithm."""

    family: Literal["log_laplace"] = "log_laplace"
    location: float = 0.0
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return -np.log(x) - np.abs(np.log(x) - self.location) / self.scale


@dataclass(frozen=True, kw_only=True)
class RayleighPrior:
    family: Literal["rayleigh"] = "rayleigh"
    scale: float

    def log_kernel(self, x: Array) -> Array:
        return np.log(x) - 0.5 * (x / self.scale) ** 2


@dataclass(frozen=True, kw_only=True)
class LoguniformPrior:
    family: Literal["loguniform"] = "loguniform"

    def log_kernel(self, x: Array) -> Array:
        return -np.log(x)


Prior = (
    UniformPrior
    | NormalPrior
    | StudentPrior
    | CauchyPrior
    | LognormalPrior
    | ExponentialPrior
    | GammaPrior
    | InverseGammaPrior
    | BetaPrior
    | LaplacePrior
    | LogLaplacePrior
    | RayleighPrior
)
DeclaredPrior = Prior | LoguniformPrior
"""What a parameter of a request may have. A log-uniform prior is defined by its bounds."""

_OF_ANY_SIGN = ("mean", "location", "meanlog")
_POSITIVE = (
    LognormalPrior
    | ExponentialPrior
    | GammaPrior
    | InverseGammaPrior
    | LoguniformPrior
    | LogLaplacePrior
    | RayleighPrior
)


def support(prior: DeclaredPrior) -> tuple[float, float]:
    """The ends of the range in which the prior is positive."""
    if isinstance(prior, BetaPrior):
        return 0.0, 1.0
    return 0.0 if isinstance(prior, _POSITIVE) else -math.inf, math.inf


def has_pole_at_zero(prior: DeclaredPrior) -> bool:
    """Whether a proper prior's density rises without limit toward 0."""
    if isinstance(prior, BetaPrior):
        return prior.shape1 < 1
    return isinstance(prior, GammaPrior) and prior.shape < 1


def check_prior(prior: DeclaredPrior, name: str, lower: float, upper: float) -> None:
    """Raise ValueError unless the prior is well formed and positive between the bounds."""
    subject = f"The {prior.family} prior of {name!r}"
    for field, value in vars(prior).items():
        if field == "family":
            continue
        if not math.isfinite(value):
            raise ValueError(f"{subject} needs a finite `{field}`, not {value}.")
        if value <= 0 and field not in _OF_ANY_SIGN:
            raise ValueError(f"{subject} needs a positive `{field}`, not {value:g}.")
    if isinstance(prior, BetaPrior) and (lower < 0 or upper > 1):
        raise ValueError(f"{subject} lives between 0 and 1. Declare bounds within that range.")
    if lower < 0 and isinstance(prior, _POSITIVE):
        raise ValueError(f"{subject} lives above 0. Declare a `lower` bound of 0 or more.")

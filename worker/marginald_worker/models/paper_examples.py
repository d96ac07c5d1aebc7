"""The examples of Joshi, Brown and Joe: products of densities whose marginals are known.

The paper gives no parameters for them, so these are our own. Each density integrates to 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginald_worker.inference.problem import Array
from marginald_worker.models.model import BoundModel, Model, Parameter


@dataclass(frozen=True)
class Gamma:
    shape: float
    rate: float

    def __str__(self) -> str:
        return f"Gamma(shape {self.shape:g}, rate {self.rate:g})"

    def parameter(self) -> Parameter:
        return {"lower": 0.0, "initial": 1.0}

    def log_density(self, x: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * np.log(x) - self.rate * x

    def slope(self, x: Array) -> Array:
        return (self.shape - 1) / x - self.rate


@dataclass(frozen=True)
class Beta:
    a: float
    b: float

    def __str__(self) -> str:
        return f"Beta({self.a:g}, {self.b:g})"

    def parameter(self) -> Parameter:
        return {"lower": 0.0, "upper": 1.0, "initial": 0.5}

    def log_density(self, x: Array) -> Array:
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return constant + (self.a - 1) * np.log(x) + (self.b - 1) * np.log1p(-x)

    def slope(self, x: Array) -> Array:
        return (self.a - 1) / x - (self.b - 1) / (1 - x)


@dataclass(frozen=True)
class TwoNormals:
    """`weight` of the mass lies about `left`, and the rest about `right`."""

    weight: float
    left: float
    right: float
    sd: float

    def __str__(self) -> str:
        return (
            f"{self.weight:g} Normal({self.left:g}, {self.sd:g}) + "
            f"{1 - self.weight:g} Normal({self.right:g}, {self.sd:g})"
        )

    def parameter(self) -> Parameter:
        return {"initial": 0.0}

    def log_density(self, x: Array) -> Array:
        return np.logaddexp(*self._log_terms(x)) - math.log(self.sd * math.sqrt(2 * math.pi))

    def slope(self, x: Array) -> Array:
        left, right = self._log_terms(x)
        share = np.exp(left - np.logaddexp(left, right))
        return np.asarray((share * self.left + (1 - share) * self.right - x) / self.sd**2)

    def _log_terms(self, x: Array) -> tuple[Array, Array]:
        left = math.log(self.weight) - 0.5 * ((x - self.left) / self.sd) ** 2
        right = math.log1p(-self.weight) - 0.5 * ((x - self.right) / self.sd) ** 2
        return left, right


Factor = Gamma | Beta | TwoNormals

# As in the paper's f-ANOVA example: each rate has a Gamma prior and one Exponential waiting time.
_PRIOR_SHAPES = (5, 3, 8, 4, 7, 10, 6, 3.5, 9, 4.5, 12, 6.5)
_PRIOR_RATES = (1.5, 0.6, 2, 1.8, 0.9, 2.4, 1, 0.5, 3, 1.4, 2.2, 0.7)
_WAITING_TIMES = (0.9, 0.1, 1.4, 0.2, 0.6, 0.3, 0.8, 0.15, 0.5, 0.7, 0.4, 0.25)
GAMMA_PRIORS = tuple(map(Gamma, _PRIOR_SHAPES, _PRIOR_RATES))
_GAMMAS = tuple(
    Gamma(prior.shape + 1, prior.rate + wait)
    for prior, wait in zip(GAMMA_PRIORS, _WAITING_TIMES, strict=True)
)

FACTORS: dict[str, Sequence[Factor]] = {
    "exponential-2d": (Gamma(1, 0.8), Gamma(1, 3)),
    "multimodal-4d": (
        TwoNormals(0.4, -1.5, 1.5, 0.8),
        TwoNormals(0.55, -2, 2.5, 1.2),
        TwoNormals(0.7, 0, 2, 0.55),
        TwoNormals(0.35, -1, 2, 0.9),
    ),
    "beta-4d": (Beta(2, 6), Beta(5, 5), Beta(9, 2.5), Beta(3, 4)),
    "gamma-10d": _GAMMAS[:10],
    "gamma-12d": _GAMMAS,
}


def _product(name: str, factors: Sequence[Factor]) -> Model:
    def log_density(points: Array) -> Array:
        columns = zip(factors, np.ascontiguousarray(points.T), strict=True)
        return np.asarray(sum(factor.log_density(column) for factor, column in columns))

    def gradient(points: Array) -> Array:
        return np.column_stack([f.slope(x) for f, x in zip(factors, points.T, strict=True)])

    named = {f"theta[{k}]": factor for k, factor in enumerate(factors, 1)}
    parameters = tuple({"name": k} | f.parameter() for k, f in named.items())
    bound = BoundModel(parameters, log_density, gradient=gradient)
    description = (
        "An example from Joshi, Brown and Joe, with independent parameters whose exact "
        f"marginals are {'; '.join(map(str, factors))}."
    )
    priors = zip(named, GAMMA_PRIORS if name.startswith("gamma") else (), strict=False)
    return Model(name, description, lambda _: bound, {key: str(prior) for key, prior in priors})


PAPER_EXAMPLES = tuple(_product(name, factors) for name, factors in FACTORS.items())

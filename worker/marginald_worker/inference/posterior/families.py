"""The families of noise: how an observation is distributed about its centre."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI
from marginald_worker.inference.problem import Array

Family = Literal[
    "normal", "lognormal", "student_t", "laplace", "poisson", "negative_binomial", "binomial"
]
COUNTS: tuple[Family, ...] = ("poisson", "negative_binomial", "binomial")

# NumPy draws no larger Poisson variate.
_LARGEST_RATE = 1e18
# Beyond this a difference of log gammas, which is far quicker than a log beta, loses its digits.
_LARGE_SIZE = 1e6
# Added to a count before its variance is stabilised (Anscombe 1948).
_ANSCOMBE = 3 / 8


class Noise(Protocol):
    """A distribution for each entry of an array. Its fields and `y` broadcast together.

    Where the fields are out of range, as for a negative rate, the results are NaN.
    """

    def log_density(self, y: Array) -> Array: ...

    def below(self, y: Array) -> Array:
        """P(Y < y)."""

    def above(self, y: Array) -> Array:
        """P(Y > y)."""

    def draw(self, rng: np.random.Generator) -> Array: ...

    def residuals(self, y: Array) -> Array:
        """y less the centre, on a scale where the log density is about minus half its square."""


@dataclass(frozen=True)
class Normal:
    centre: Array
    sd: Array

    def log_density(self, y: Array) -> Array:
        z = (y - self.centre) / self.sd
        return np.asarray(-0.5 * z * z - (np.log(self.sd) + LOG_ROOT_2PI))

    def below(self, y: Array) -> Array:
        return np.asarray(special.ndtr((y - self.centre) / self.sd))

    def above(self, y: Array) -> Array:
        return np.asarray(special.ndtr((self.centre - y) / self.sd))

    def residuals(self, y: Array) -> Array:
        return (y - self.centre) / self.sd

    def draw(self, rng: np.random.Generator) -> Array:
        return self.centre + self.sd * rng.standard_normal(self.centre.shape)


@dataclass(frozen=True)
class Lognormal:
    of_log: Normal

    def log_density(self, y: Array) -> Array:
        return np.asarray(self.of_log.log_density(np.log(y)) - np.log(y))

    def below(self, y: Array) -> Array:
        return self.of_log.below(np.log(y))

    def above(self, y: Array) -> Array:
        return self.of_log.above(np.log(y))

    def residuals(self, y: Array) -> Array:
        return self.of_log.residuals(np.log(y))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(np.exp(self.of_log.draw(rng)))


@dataclass(frozen=True)
class Student:
    centre: Array
    scale: Array
    df: Array

    def log_density(self, y: Array) -> Array:
        z = (y - self.centre) / self.scale
        constant = special.betaln(0.5, self.df / 2) + np.log(self.df) / 2 + np.log(self.scale)
        return np.asarray(-(self.df + 1) / 2 * np.log1p(z * z / self.df) - constant)

    def below(self, y: Array) -> Array:
        return np.asarray(special.stdtr(self.df, (y - self.centre) / self.scale))

    def above(self, y: Array) -> Array:
        return np.asarray(special.stdtr(self.df, (self.centre - y) / self.scale))

    def residuals(self, y: Array) -> Array:
        z = (y - self.centre) / self.scale
        return np.asarray(np.sign(z) * np.sqrt((self.df + 1) * np.log1p(z * z / self.df)))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.centre + self.scale * rng.standard_t(self.df, self.centre.shape)


@dataclass(frozen=True)
class Laplace:
    centre: Array
    scale: Array

    def log_density(self, y: Array) -> Array:
        return np.asarray(-np.abs(y - self.centre) / self.scale - np.log(2 * self.scale))

    def below(self, y: Array) -> Array:
        return self._upper_tail((self.centre - y) / self.scale)

    def above(self, y: Array) -> Array:
        return self._upper_tail((y - self.centre) / self.scale)

    def residuals(self, y: Array) -> Array:
        z = (y - self.centre) / self.scale
        return np.asarray(z / np.sqrt((1 + np.abs(z)) / 2))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.centre + self.scale * rng.laplace(size=self.centre.shape)

    @staticmethod
    def _upper_tail(z: Array) -> Array:
        half = np.exp(-np.abs(z)) / 2
        return np.where(z > 0, half, 1 - half)


@dataclass(frozen=True)
class Poisson:
    mean: Array

    def log_density(self, y: Array) -> Array:
        return np.asarray(special.xlogy(y, self.mean) - self.mean - special.gammaln(y + 1))

    def below(self, y: Array) -> Array:
        return np.where(y > 0, special.gammaincc(np.ceil(y), self.mean), 0.0)

    def above(self, y: Array) -> Array:
        return np.asarray(special.gammainc(np.floor(y) + 1, self.mean))

    def residuals(self, y: Array) -> Array:
        return np.asarray(2 * (np.sqrt(y + _ANSCOMBE) - np.sqrt(self.mean + _ANSCOMBE)))

    def draw(self, rng: np.random.Generator) -> Array:
        is_valid = (self.mean >= 0) & (self.mean < _LARGEST_RATE)
        return np.where(is_valid, rng.poisson(np.where(is_valid, self.mean, 0)), np.nan)


@dataclass(frozen=True)
class NegativeBinomial:
    """Its variance is mean + mean² / size."""

    mean: Array
    size: Array

    def log_density(self, y: Array) -> Array:
        if np.any(self.size > _LARGE_SIZE):
            constant = -special.betaln(y + 1, self.size) - np.log(y + self.size)
        else:
            constant = (
                special.gammaln(y + self.size) - special.gammaln(self.size) - special.gammaln(y + 1)
            )
        odds = self.mean / self.size
        return np.asarray(constant + special.xlogy(y, odds) - (y + self.size) * np.log1p(odds))

    def below(self, y: Array) -> Array:
        chance = self.size / (self.size + self.mean)
        return np.where(y > 0, special.betainc(self.size, np.ceil(y), chance), 0.0)

    def above(self, y: Array) -> Array:
        chance = self.mean / (self.size + self.mean)
        return np.asarray(special.betainc(np.floor(y) + 1, self.size, chance))

    def residuals(self, y: Array) -> Array:
        a, b = (np.arcsinh(np.sqrt((each + _ANSCOMBE) / self.size)) for each in (y, self.mean))
        return np.asarray(2 * np.sqrt(self.size) * (a - b))

    def draw(self, rng: np.random.Generator) -> Array:
        spread = rng.standard_gamma(self.size, self.mean.shape) / self.size
        return Poisson(self.mean * spread).draw(rng)


@dataclass(frozen=True)
class Binomial:
    chance: Array
    trials: Array

    def log_density(self, y: Array) -> Array:
        ways = -special.betaln(y + 1, self.trials - y + 1) - np.log1p(self.trials)
        terms = special.xlogy(y, self.chance) + special.xlog1py(self.trials - y, -self.chance)
        return np.where(y <= self.trials, ways + terms, -np.inf)

    def below(self, y: Array) -> Array:
        return 1 - self.above(np.ceil(y) - 1)

    def above(self, y: Array) -> Array:
        inner = special.betainc(np.floor(y) + 1, self.trials - np.floor(y), self.chance)
        return np.where(y < 0, 1.0, np.where(y >= self.trials, 0.0, inner))

    def residuals(self, y: Array) -> Array:
        counts, whole = (y, self.chance * self.trials), self.trials + 2 * _ANSCOMBE
        a, b = (np.arcsin(np.sqrt((each + _ANSCOMBE) / whole)) for each in counts)
        return np.asarray(2 * np.sqrt(whole) * (a - b))

    def draw(self, rng: np.random.Generator) -> Array:
        is_valid = np.isfinite(self.chance * self.trials)
        trials = np.where(is_valid, np.round(self.trials), 0).astype(np.int64)
        return np.where(is_valid, rng.binomial(trials, np.where(is_valid, self.chance, 0)), np.nan)

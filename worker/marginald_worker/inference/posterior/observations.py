"""Observed series and their noise, which turn a simulator's predictions into a likelihood.

Throughout, `x` is (n, d) points of the free parameters on their own scale, and `predicted` has a
row for each point and a column for each value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from marginald_worker.inference.posterior import families
from marginald_worker.inference.posterior.families import COUNTS, Family, Noise
from marginald_worker.inference.problem import Array, Indices, Mask

# A block of this many numbers stays in the processor's cache.
_BLOCK = 2**15


@dataclass(frozen=True)
class Named:
    """A setting that is the free parameter in this column."""

    column: int


Setting = float | Array | Named
"""One number, one for each value, or a parameter."""


@dataclass(frozen=True, eq=False)
class Series:
    """`values`, (m,), is NaN where nothing was observed. The data centre on offset + scale · f.

    The variance is sd² + extra_sd² + (relative_sd · centre)², unless there is a `covariance`,
    (m, m). That and `autocorrelation` are for the normal family, with no value beyond a limit.
    """

    name: str
    values: Array
    family: Family = "normal"
    scale: Setting = 1.0
    offset: Setting = 0.0
    sd: Setting = 0.0
    extra_sd: Setting = 0.0
    relative_sd: Setting = 0.0
    df: Setting = np.nan
    size: Setting = np.nan
    trials: Setting = np.nan
    autocorrelation: Setting | None = None
    covariance: Array | None = None
    below_limit: Mask | None = None
    above_limit: Mask | None = None

    @cached_property
    def observed(self) -> Indices:
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def is_independent(self) -> bool:
        """Whether each value's noise is independent of the others'."""
        return self.covariance is None and self.autocorrelation is None

    def at(self, places: Indices) -> "Series":
        """The series of these values alone. It must not be autocorrelated."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        cut: dict[str, Any] = {
            name: value[np.ix_(places, places)] if name == "covariance" else value[places]
            for name, value in given.items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, **cut)

    def centre(self, x: Array, predicted: Array) -> Array:
        if _is_constant(self.offset, 0.0) and _is_constant(self.scale, 1.0):
            return predicted
        return _value(self.offset, x) + _value(self.scale, x) * predicted

    def noise(self, x: Array, predicted: Array) -> Noise:
        """The distribution of each value by itself, whatever the others are."""
        centre = self.centre(x, predicted)
        if self.family in COUNTS:
            return self._count_noise(x, np.where(centre >= 0, centre, np.nan))
        sd = self._sd(x, centre)
        match self.family:
            case "lognormal":
                return families.Lognormal(families.Normal(np.log(centre), sd))
            case "student_t":
                return families.Student(centre, sd, _positive(self.df, x))
            case "laplace":
                return families.Laplace(centre, sd)
        return families.Normal(centre, sd)

    def log_terms(self, x: Array, predicted: Array) -> Array:
        """The log density of each observed value given those before it: (n, len(observed)).

        It is NaN where a prediction is not finite, or a setting is out of its range.
        """
        with np.errstate(all="ignore"):
            if not self.is_independent:
                return self._innovations(x, predicted).log_density(self.values[self.observed])
            if len(self.observed) < len(self.values):
                return self._observed_part.log_terms(x, predicted[:, self.observed])
            terms = self.noise(x, predicted).log_density(self.values)
            for places, part, sign in self._censored_parts:
                terms[:, places] = _log_tail(part.noise(x, predicted[:, places]), part.values, sign)
            return terms

    def draw(self, x: Array, predicted: Array, rng: np.random.Generator) -> Array:
        """A new data set for each point, with its noise correlated as declared."""
        with np.errstate(all="ignore"):
            if self.is_independent:
                return self.noise(x, predicted).draw(rng)
            centre, z = self.centre(x, predicted), rng.standard_normal(predicted.shape)
            if self.covariance is not None:
                return np.asarray(centre + z @ np.linalg.cholesky(self.covariance).T)
            assert self.autocorrelation is not None, "the noise is not independent"
            rho = np.broadcast_to(_value(self.autocorrelation, x), z.shape)
            for k in range(1, z.shape[1]):
                z[:, k] = rho[:, k] * z[:, k - 1] + np.sqrt(1 - rho[:, k] ** 2) * z[:, k]
            return centre + self._sd(x, centre) * z

    def given_earlier_values(self, x: Array, predicted: Array) -> Noise:
        """The distribution of each observed value given those before it: (n, len(observed))."""
        if self.is_independent:
            return self._observed_part.noise(x, predicted[:, self.observed])
        return self._innovations(x, predicted)

    def residuals(self, x: Array, predicted: Array) -> Array:
        """Standardised and independent, for least squares: (n, len(observed)).

        A censored value has none while the centre lies beyond its limit.
        """
        with np.errstate(all="ignore"):
            z = self.given_earlier_values(x, predicted).residuals(self.values[self.observed])
        for flags, side in (self.below_limit, np.minimum), (self.above_limit, np.maximum):
            if flags is not None:
                z = np.where(flags[self.observed], side(z, 0), z)
        return z

    def noise_in_predictions(self, x: Array, predicted: Array) -> Array:
        """The change in each observed value's prediction that moves it by one sd of its noise."""
        part, predicted = self._observed_part, predicted[:, self.observed]
        nudge = 1e-6 * (np.abs(predicted) + 1e-3 * np.abs(predicted).max(initial=1e-150))
        with np.errstate(all="ignore"):
            z = part.noise(x, predicted - nudge * np.sign(predicted - nudge)).residuals(
                part.centre(x, predicted)
            )
            return np.asarray(nudge / np.abs(z))

    @property
    def linear_below(self) -> float:
        """The size above which a prediction matters by its logarithm; infinite if it never does."""
        if not (_is_constant(self.offset, 0.0) and _is_constant(self.scale, 1.0)):
            return np.inf
        if self.family == "lognormal" and len(self.observed):
            return 1e-3 * float(np.nanmin(self.values))
        return 0.1 if self.family in ("poisson", "negative_binomial") else np.inf

    def _count_noise(self, x: Array, mean: Array) -> Noise:
        if self.family == "poisson":
            return families.Poisson(mean)
        if self.family == "negative_binomial":
            return families.NegativeBinomial(mean, _positive(self.size, x))
        trials = _value(self.trials, x)
        chance = np.where(mean <= trials, mean / np.maximum(trials, 1e-300), np.nan)
        return families.Binomial(chance, trials)

    def _sd(self, x: Array, centre: Array) -> Array:
        if self.covariance is not None:
            return np.asarray(np.sqrt(np.diag(self.covariance)))
        variance = _value(self.sd, x) ** 2 + _value(self.extra_sd, x) ** 2
        if not _is_constant(self.relative_sd, 0.0):
            variance = variance + (_value(self.relative_sd, x) * centre) ** 2
        return np.asarray(np.sqrt(variance))

    def _innovations(self, x: Array, predicted: Array) -> Noise:
        """Of correlated normal noise. Across a gap of k places, an AR(1) has correlation rho^k."""
        seen, centre = self.observed, self.centre(x, predicted)
        y = self.values[seen]
        if self.autocorrelation is None:
            sd, whitening = self._factor
            return families.Normal(y - (y - centre[:, seen]) @ whitening.T * sd, sd)
        sd = np.broadcast_to(self._sd(x, centre), centre.shape)[:, seen]
        rho = np.broadcast_to(_value(self.autocorrelation, x), centre.shape)[:, seen]
        carried = np.where(np.abs(rho) < 1, rho ** np.diff(seen, prepend=seen[:1]), np.nan)
        carried[:, :1] = 0.0
        before = np.roll((y - centre[:, seen]) / sd, 1, axis=1)
        before[:, :1] = 0.0
        spread = sd * np.sqrt(1 - carried**2)
        return families.Normal(centre[:, seen] + sd * carried * before, spread)

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """The diagonal of the observed covariance's Cholesky factor, and the factor's inverse."""
        assert self.covariance is not None, "only a series with a covariance has a factor"
        factor = np.linalg.cholesky(self.covariance[np.ix_(self.observed, self.observed)])
        return np.diag(factor), linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)

    @cached_property
    def _observed_part(self) -> "Series":
        return self.at(self.observed)

    @cached_property
    def _censored_parts(self) -> list[tuple[Indices, "Series", int]]:
        sides = (self.below_limit, -1), (self.above_limit, 1)
        flagged = [(np.flatnonzero(flags), sign) for flags, sign in sides if flags is not None]
        return [(places, self.at(places), sign) for places, sign in flagged if len(places)]


@dataclass(frozen=True, eq=False)
class Observations:
    """A run's predictions are those of all the series, side by side in this order."""

    series: tuple[Series, ...]

    @cached_property
    def size(self) -> int:
        """The predictions of one run."""
        return sum(len(each.values) for each in self.series)

    @cached_property
    def observed(self) -> Indices:
        """The columns of the predictions that have data."""
        return np.flatnonzero(~np.isnan(np.concatenate([each.values for each in self.series])))

    def split(self, predicted: Array) -> Iterator[tuple[Series, Array]]:
        """Each series, with its columns of the predictions."""
        first = 0
        for each in self.series:
            yield each, predicted[:, first : first + len(each.values)]
            first += len(each.values)

    def log_likelihood(self, x: Array, predicted: Array) -> Array:
        """Normalised, (n,). It is NaN where a prediction of an observed value is not finite."""
        total, step = np.zeros(len(x)), max(1, _BLOCK // self.size)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            for series, part in self.split(predicted[rows]):
                total[rows] += series.log_terms(x[rows], part).sum(axis=1)
        suspect = np.flatnonzero(~np.isfinite(total) | self._has_limits)
        is_broken = ~np.isfinite(predicted[np.ix_(suspect, self.observed)]).all(axis=1)
        total[suspect[is_broken]] = np.nan
        return total

    def residuals(self, x: Array, predicted: Array) -> Array:
        """Those of all the series, side by side: (n, len(observed))."""
        return np.hstack([each.residuals(x, part) for each, part in self.split(predicted)])

    def noise_in_predictions(self, x: Array, predicted: Array) -> Array:
        """That of all the series, side by side: (n, len(observed))."""
        return np.hstack([each.noise_in_predictions(x, p) for each, p in self.split(predicted)])

    @cached_property
    def _has_limits(self) -> bool:
        """An infinite prediction would otherwise fit a censored value perfectly."""
        return any(s.below_limit is not None or s.above_limit is not None for s in self.series)


def _value(setting: Setting, x: Array) -> Array:
    """An array that broadcasts to (n, m)."""
    return x[:, [setting.column]] if isinstance(setting, Named) else np.asarray(setting, float)


def _positive(setting: Setting, x: Array) -> Array:
    value = _value(setting, x)
    return np.where(value > 0, value, np.nan)


def _is_constant(setting: Setting, number: float) -> bool:
    return isinstance(setting, int | float) and setting == number


def _log_tail(noise: Noise, y: Array, sign: int) -> Array:
    """log P(Y > y), or log P(Y < y) for a negative `sign`. A normal's is finite however far out."""
    if isinstance(noise, families.Lognormal):
        noise, y = noise.of_log, np.log(y)
    if isinstance(noise, families.Normal):
        return np.asarray(special.log_ndtr(sign * (noise.centre - y) / noise.sd))
    return np.asarray(np.log(noise.above(y) if sign > 0 else noise.below(y)))

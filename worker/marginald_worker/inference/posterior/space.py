"""Map the bounds away, so that every parameter ranges over the whole line."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from marginald_worker.inference.numerics.angles import TURN
from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI
from marginald_worker.inference.posterior.priors import LoguniformPrior, has_pole_at_zero
from marginald_worker.inference.problem import Array, Indices, Mask, Problem

# No value lies further out than this, or nearer to a bound than its inverse: squares stay finite.
_REACH = 1e100
# Users write -1e10 for "no bound". Mapping a bound so far from the start would lose the digits
# that matter, so it stays a wall.
_REMOTE = 1e7
# A prior with a pole at 0 is followed this far: a gamma of shape 0.02 has 1% below 1e-100.
_NEAREST_TO_A_POLE = 1e-290


def _just_above(bound: float, nearest: float = 1 / _REACH) -> float:
    if bound < -_REACH:
        return -_REACH
    return bound + max(nearest, 2 * float(np.spacing(abs(bound))))


@dataclass(frozen=True)
class Axis:
    """One parameter's map: a log for one bound, a probit for two, the identity for none.

    The probit makes a flat density normal. `low` and `high` are the limits of the mapped
    coordinate, beyond which floating point cannot tell a value from its bound. A `periodic`
    parameter becomes an angle in radians, which has no bounds. A `logarithmic` one has the probit
    of its log, which makes a log-uniform density normal.
    """

    lower: float
    upper: float
    low: float = -np.inf
    high: float = np.inf
    periodic: bool = False
    logarithmic: bool = False

    @classmethod
    def between(cls, lower: float, upper: float, start: float, pole: bool = False) -> Self:
        far = _REMOTE * max(1.0, abs(start)) if lower < start < upper else np.inf
        axis = cls(lower if lower > -far else -np.inf, upper if upper < far else np.inf)
        return axis._ending(lower, upper, _NEAREST_TO_A_POLE if pole else 1 / _REACH)

    @classmethod
    def of(cls, problem: Problem, index: int) -> Self:
        lower, upper = float(problem.lower[index]), float(problem.upper[index])
        if index in problem.periodic:
            return cls(lower, upper, periodic=True)
        prior = problem.priors[index].prior if index in problem.priors else None
        if isinstance(prior, LoguniformPrior) and 1 / _REACH < 10 * lower < upper < _REACH:
            return cls(lower, upper, logarithmic=True)._ending(lower, upper, 0.0)
        start = float(np.nan_to_num(problem.initial[index]))
        return cls.between(lower, upper, start, prior is not None and has_pole_at_zero(prior))

    def _ending(self, lower: float, upper: float, nearest: float) -> Self:
        low, high = self.mapped(np.array([_just_above(lower, nearest), -_just_above(-upper)]))
        return replace(self, low=float(low), high=float(high))

    @property
    def _width(self) -> float:
        """Of the range on which the probit acts."""
        return (
            float(np.log(self.upper / self.lower)) if self.logarithmic else self.upper - self.lower
        )

    @property
    def bounds(self) -> int:
        if self.periodic:
            return 0
        return int(np.isfinite(self.lower)) + int(np.isfinite(self.upper))

    def is_wall(self, limit: float) -> bool:
        """Whether `low` or `high` is a declared bound that was too remote to map."""
        unmapped = np.isinf(self.upper if limit == self.high else self.lower)
        return bool(unmapped and abs(self.natural(np.array(limit))) < _REACH / 2)

    def mapped(self, x: Array) -> Array:
        if self.periodic:
            return (x - self.lower) * (TURN / (self.upper - self.lower))
        if self.bounds == 2:
            below, above = x - self.lower, self.upper - x
            if self.logarithmic:
                below, above = np.log1p(below / self.lower), np.log1p(above / x)
            score = ndtri(np.minimum(below, above) / self._width)
            return np.where(below < above, score, -score)
        if self.bounds == 0:
            return x
        return np.log(x - self.lower) if np.isfinite(self.lower) else -np.log(self.upper - x)

    def natural(self, u: Array) -> Array:
        u = np.clip(u, self.low, self.high)
        if self.periodic:
            return self.lower + u * ((self.upper - self.lower) / TURN)
        if self.bounds == 2:
            gap = self._width * ndtr(-np.abs(u))
            if self.logarithmic:
                return np.where(u < 0, self.lower * np.exp(gap), self.upper * np.exp(-gap))
            return np.where(u < 0, self.lower + gap, self.upper - gap)
        if self.bounds == 0:
            return u
        return self.lower + np.exp(u) if np.isfinite(self.lower) else self.upper - np.exp(-u)

    def log_slope(self, u: Array) -> Array:
        """The log of dx/du."""
        if self.periodic:
            return np.full_like(u, np.log((self.upper - self.lower) / TURN))
        if self.bounds == 2:
            slope = np.asarray(np.log(self._width) - LOG_ROOT_2PI - u**2 / 2)
            return slope + np.log(self.natural(u)) if self.logarithmic else slope
        if self.bounds == 0:
            return np.zeros_like(u)
        return u if np.isfinite(self.lower) else -u


@dataclass(frozen=True, eq=False)
class Space:
    """The maps of all d parameters. Points are (..., d): `x` natural and `u` mapped.

    `initial` is the user's first guess, with NaN for none.
    """

    axes: tuple[Axis, ...]
    initial: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(tuple(Axis.of(problem, j) for j in range(problem.dimension)), problem.initial)

    @cached_property
    def angles(self) -> Mask:
        return np.array([axis.periodic for axis in self.axes])

    @cached_property
    def low(self) -> Array:
        return np.array([axis.low for axis in self.axes])

    @cached_property
    def high(self) -> Array:
        return np.array([axis.high for axis in self.axes])

    @cached_property
    def bounds(self) -> Indices:
        """How many bounds each map takes away."""
        return np.array([axis.bounds for axis in self.axes])

    @cached_property
    def guessed(self) -> Mask:
        """Which parameters have a guess. One on a bound is no place to start from."""
        return np.asarray((self._guess > self.low) & (self._guess < self.high))

    @cached_property
    def start(self) -> Array:
        """The guess, or else the middle."""
        middle = np.clip(np.pi * self.angles, self.low + 1, self.high - 1)
        return np.where(self.guessed, self._guess, middle)

    @cached_property
    def _guess(self) -> Array:
        with np.errstate(divide="ignore"):
            return self.mapped(self.initial)

    def within(self, columns: Indices) -> "Space":
        """The maps of these parameters alone."""
        return Space(tuple(self.axes[j] for j in columns), self.initial[columns])

    def mapped(self, x: Array) -> Array:
        return np.stack([axis.mapped(x[..., j]) for j, axis in enumerate(self.axes)], axis=-1)

    def wrapped(self, u: Array) -> Array:
        """With each angle from 0 to a whole turn."""
        return np.where(self.angles, u % TURN, u) if self.angles.any() else u

    def natural(self, u: Array) -> Array:
        u = self.wrapped(u)
        return np.stack([axis.natural(u[..., j]) for j, axis in enumerate(self.axes)], axis=-1)

    def features(self, u: Array) -> Array:
        """A second view of (n, d) points: natural values, and the cosine and sine of each angle."""
        linear = self.natural(u)[:, ~self.angles] if self.bounds.any() else u[:, :0]
        return np.hstack([linear, np.cos(u[:, self.angles]), np.sin(u[:, self.angles])])

    def log_jacobian(self, u: Array) -> Array:
        return np.asarray(sum(axis.log_slope(u[..., j]) for j, axis in enumerate(self.axes)))

    def holds(self, u: Array) -> Mask:
        return np.asarray(((u >= self.low) & (u <= self.high)).all(axis=-1))

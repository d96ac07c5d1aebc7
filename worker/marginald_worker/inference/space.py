"""Map the bounds away, so that every parameter ranges over the whole line."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from marginald_worker.inference.problem import Array, Mask

# No value lies further out than this, or nearer to a bound than its inverse: squares stay finite.
_REACH = 1e100
# Users write -1e10 for "no bound". Mapping a bound so far from the start would lose the digits
# that matter, so it stays a wall.
_REMOTE = 1e7
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def _just_above(bound: float) -> float:
    if bound < -_REACH:
        return -_REACH
    return bound + max(1 / _REACH, 2 * float(np.spacing(abs(bound))))


@dataclass(frozen=True)
class Axis:
    """One parameter's map: a log for one bound, a probit for two, the identity for none.

    The probit makes a flat density normal. `low` and `high` are the limits of the mapped
    coordinate, beyond which floating point cannot tell a value from its bound.
    """

    lower: float
    upper: float
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def between(cls, lower: float, upper: float, start: float) -> Self:
        far = _REMOTE * max(1.0, abs(start)) if lower < start < upper else np.inf
        axis = cls(lower if lower > -far else -np.inf, upper if upper < far else np.inf)
        low, high = axis.mapped(np.array([_just_above(lower), -_just_above(-upper)]))
        return cls(axis.lower, axis.upper, float(low), float(high))

    @property
    def bounds(self) -> int:
        return int(np.isfinite(self.lower)) + int(np.isfinite(self.upper))

    def is_wall(self, limit: float) -> bool:
        """Whether `low` or `high` is a declared bound that was too remote to map."""
        unmapped = np.isinf(self.upper if limit == self.high else self.lower)
        return bool(unmapped and abs(self.natural(np.array(limit))) < _REACH / 2)

    def mapped(self, x: Array) -> Array:
        if self.bounds == 2:
            below, above = x - self.lower, self.upper - x
            score = ndtri(np.minimum(below, above) / (self.upper - self.lower))
            return np.where(below < above, score, -score)
        if self.bounds == 0:
            return x
        return np.log(x - self.lower) if np.isfinite(self.lower) else -np.log(self.upper - x)

    def natural(self, u: Array) -> Array:
        u = np.clip(u, self.low, self.high)
        if self.bounds == 2:
            gap = (self.upper - self.lower) * ndtr(-np.abs(u))
            return np.where(u < 0, self.lower + gap, self.upper - gap)
        if self.bounds == 0:
            return u
        return self.lower + np.exp(u) if np.isfinite(self.lower) else self.upper - np.exp(-u)

    def log_slope(self, u: Array) -> Array:
        """The log of dx/du."""
        if self.bounds == 2:
            return np.asarray(np.log(self.upper - self.lower) - _LOG_ROOT_2PI - u**2 / 2)
        if self.bounds == 0:
            return np.zeros_like(u)
        return u if np.isfinite(self.lower) else -u


class Space:
    """The maps of all d parameters. Points are (..., d): `x` natural and `u` mapped."""

    def __init__(self, lower: Array, upper: Array, initial: Array) -> None:
        starts = np.nan_to_num(initial, nan=0.0)
        self.axes = [Axis.between(*ends) for ends in zip(lower, upper, starts, strict=True)]
        self.low = np.array([axis.low for axis in self.axes])
        self.high = np.array([axis.high for axis in self.axes])
        self.bounds = np.array([axis.bounds for axis in self.axes])
        with np.errstate(divide="ignore"):
            guess = self.mapped(initial)
        # A guess on a bound is no place to start from.
        self.guessed = (guess > self.low) & (guess < self.high)
        self.start = np.where(self.guessed, guess, np.clip(0.0, self.low + 1, self.high - 1))

    def mapped(self, x: Array) -> Array:
        return np.stack([axis.mapped(x[..., j]) for j, axis in enumerate(self.axes)], axis=-1)

    def natural(self, u: Array) -> Array:
        return np.stack([axis.natural(u[..., j]) for j, axis in enumerate(self.axes)], axis=-1)

    def log_jacobian(self, u: Array) -> Array:
        return np.asarray(sum(axis.log_slope(u[..., j]) for j, axis in enumerate(self.axes)))

    def holds(self, u: Array) -> Mask:
        return np.asarray(((u >= self.low) & (u <= self.high)).all(axis=-1))

"""Map the bounds away, so that every parameter ranges over the whole line."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from marginald_worker.inference.numerics.angles import TURN
from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI
from marginald_worker.inference.problem import Array, Mask

# No value lies further out than this, or nearer to a bound than its inverse: squares stay finite.
_REACH = 1e100
# Users write -1e10 for "no bound". Mapping a bound so far from the start would lose the digits
# that matter, so it stays a wall.
_REMOTE = 1e7


def _just_above(bound: float) -> float:
    if bound < -_REACH:
        return -_REACH
    return bound + max(1 / _REACH, 2 * float(np.spacing(abs(bound))))


@dataclass(frozen=True)
class Axis:
    """One parameter's map: a log for one bound, a probit for two, the identity for none.

    The probit makes a flat density normal. `low` and `high` are the limits of the mapped
    coordinate, beyond which floating point cannot tell a value from its bound. A `periodic`
    parameter becomes an angle in radians, which has no bounds.
    """

    lower: float
    upper: float
    low: float = -np.inf
    high: float = np.inf
    periodic: bool = False

    @classmethod
    def between(cls, lower: float, upper: float, start: float) -> Self:
        far = _REMOTE * max(1.0, abs(start)) if lower < start < upper else np.inf
        axis = cls(lower if lower > -far else -np.inf, upper if upper < far else np.inf)
        low, high = axis.mapped(np.array([_just_above(lower), -_just_above(-upper)]))
        return cls(axis.lower, axis.upper, float(low), float(high))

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
            score = ndtri(np.minimum(below, above) / (self.upper - self.lower))
            return np.where(below < above, score, -score)
        if self.bounds == 0:
            return x
        return np.log(x - self.lower) if np.isfinite(self.lower) else -np.log(self.upper - x)

    def natural(self, u: Array) -> Array:
        u = np.clip(u, self.low, self.high)
        if self.periodic:
            return self.lower + u * ((self.upper - self.lower) / TURN)
        if self.bounds == 2:
            gap = (self.upper - self.lower) * ndtr(-np.abs(u))
            return np.where(u < 0, self.lower + gap, self.upper - gap)
        if self.bounds == 0:
            return u
        return self.lower + np.exp(u) if np.isfinite(self.lower) else self.upper - np.exp(-u)

    def log_slope(self, u: Array) -> Array:
        """The log of dx/du."""
        if self.periodic:
            return np.full_like(u, np.log((self.upper - self.lower) / TURN))
        if self.bounds == 2:
            return np.asarray(np.log(self.upper - self.lower) - LOG_ROOT_2PI - u**2 / 2)
        if self.bounds == 0:
            return np.zeros_like(u)
        return u if np.isfinite(self.lower) else -u


class Space:
    """The maps of all d parameters. Points are (..., d): `x` natural and `u` mapped."""

    def __init__(
        self, lower: Array, upper: Array, initial: Array, periodic: tuple[int, ...] = ()
    ) -> None:
        starts = np.nan_to_num(initial, nan=0.0)
        self.angles = np.isin(np.arange(len(lower)), periodic)
        self.axes = [
            Axis(low, high, periodic=True) if angle else Axis.between(low, high, start)
            for low, high, start, angle in zip(lower, upper, starts, self.angles, strict=True)
        ]
        self.low = np.array([axis.low for axis in self.axes])
        self.high = np.array([axis.high for axis in self.axes])
        self.bounds = np.array([axis.bounds for axis in self.axes])
        with np.errstate(divide="ignore"):
            guess = self.mapped(initial)
        # A guess on a bound is no place to start from.
        self.guessed = (guess > self.low) & (guess < self.high)
        middle = np.clip(np.pi * self.angles, self.low + 1, self.high - 1)
        self.start = np.where(self.guessed, guess, middle)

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

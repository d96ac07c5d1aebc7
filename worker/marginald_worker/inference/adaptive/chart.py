"""A transport that carries a standard normal onto one part of the posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from marginald_worker.inference.adaptive.warp import Warp
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.problem import Array

# Far outside the sample, a fitted log scale must not overflow.
_LARGEST_LOG_SCALE = 25.0
# A bend goes no further beyond this many sds of a driver, where no sample has shaped it.
DRIVER_RANGE = 5.0
LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Frame:
    """An affine map: `whiten` takes the standardised axes to uncorrelated ones."""

    centre: Array
    spread: Array
    whitening: Array

    @classmethod
    def of_normal(cls, mean: Array, root: Array) -> Self:
        spread = np.linalg.norm(root, axis=1)
        return cls(mean, spread, np.linalg.pinv(root / spread[:, None], rcond=1e-15).T)

    @cached_property
    def colouring(self) -> Array:
        return np.asarray(np.linalg.inv(self.whitening), dtype=float)

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.spread).sum() - np.linalg.slogdet(self.whitening)[1])

    def standardise(self, u: Array) -> Array:
        return (u - self.centre) / self.spread

    def whiten(self, u: Array) -> Array:
        return self.standardise(u) @ self.whitening

    def colour(self, y: Array) -> Array:
        return self.centre + self.spread * (y @ self.colouring)


def scale_features(x: Array) -> Array:
    """What a log scale may depend on, from (n, k) standardised drivers: (n, k, 3)."""
    bounded = np.tanh(x / 2)
    return np.stack([x, bounded, bounded**2], axis=-1)


def shift_features(x: Array) -> Array:
    """What a mean may depend on, beside the axes themselves: (n, k, 3)."""
    bounded = np.tanh(x / 2)
    return np.stack([x**2, bounded, bounded**2], axis=-1)


def with_constant(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features.reshape(len(features), -1)])


@dataclass(frozen=True)
class Bend:
    """A triangular map: each whitened axis has a mean and a scale that follow the `drivers`.

    The drivers are the first axes of the frame's order. They straighten a curved ridge, and open
    a funnel. `shear` is unit triangular; `shifts` and `log_scales` are (1 + 3 drivers, d).
    """

    drivers: list[int]
    shear: Array
    shifts: Array
    log_scales: Array

    def straighten(self, frame: Frame, y: Array) -> tuple[Array, Array]:
        """The residuals, (n, d), and the log of the map's determinant, (n,)."""
        shift, log_scale = self._follow(frame, y)
        return (y @ self.shear - shift) * np.exp(-log_scale), -log_scale.sum(axis=1)

    def curve(self, frame: Frame, residual: Array) -> Array:
        unshear = np.linalg.inv(self.shear)
        y = residual
        # Each pass makes one more driver exact, and the last does all other axes.
        for _ in range(len(self.drivers) + 1):
            shift, log_scale = self._follow(frame, y)
            y = (residual * np.exp(log_scale) + shift) @ unshear
        return y

    def _follow(self, frame: Frame, y: Array) -> tuple[Array, Array]:
        count = len(self.drivers)
        x = np.clip(
            y[:, :count] @ frame.colouring[:count, self.drivers], -DRIVER_RANGE, DRIVER_RANGE
        )
        log_scale = with_constant(scale_features(x)) @ self.log_scales
        shift = with_constant(shift_features(x)) @ self.shifts
        return shift, np.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)


@dataclass(frozen=True)
class Chart:
    """From normal scores z to the mapped space: the warp, the bend, the frame, then the spine."""

    frame: Frame
    bend: Bend | None = None
    warp: Warp | None = None
    spine: Spine | None = None

    def straighten(self, u: Array) -> tuple[Array, Array]:
        """The coordinates that the frame is in, and the log of that map's determinant."""
        return self.spine.straighten(u) if self.spine else (u, np.zeros(len(u)))

    def from_whitened(self, y: Array) -> Array:
        straight = self.frame.colour(y)
        return self.spine.curve(straight) if self.spine else straight

    def to_whitened(self, u: Array) -> tuple[Array, Array]:
        straight, log_determinant = self.straighten(u)
        y = np.clip(self.frame.whiten(straight), -1e100, 1e100)
        return y, log_determinant - self.frame.log_volume

    def from_normal(self, z: Array) -> Array:
        y = self.warp.from_normal(z) if self.warp else z
        return self.from_whitened(self.bend.curve(self.frame, y) if self.bend else y)

    def to_normal(self, u: Array) -> tuple[Array, Array]:
        """The normal scores, (n, d), and the log of the determinant of dz/du, (n,)."""
        z, log_determinant = self.to_whitened(u)
        if self.bend:
            z, more = self.bend.straighten(self.frame, z)
            log_determinant += more
        if self.warp:
            z, more = self.warp.to_normal(z)
            log_determinant += more
        return z, log_determinant

    def log_density(self, u: Array) -> Array:
        z, log_determinant = self.to_normal(u)
        return np.asarray(log_determinant - squared_norms(z) / 2 - z.shape[1] * LOG_ROOT_2PI)


def squared_norms(points: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", points, points))

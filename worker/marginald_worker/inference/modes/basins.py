"""The ground that is known to belong to some mode, where a climb has nothing more to find."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI, Mixture
from marginald_worker.inference.optimise.climb import Mode
from marginald_worker.inference.problem import Array, Indices, Mask


@dataclass(frozen=True)
class Basin:
    """The shape and mass of a mode, or of a whole ridge once sampling has followed it."""

    shape: Mixture
    log_mass: float

    @classmethod
    def of(cls, mode: Mode, angles: Mask) -> Self:
        """Laplace's approximation, but no wider in any angle than a flat density is."""
        spread = np.linalg.norm(mode.root, axis=1) * angles / (np.pi / np.sqrt(3))
        root = mode.root
        if spread.max() > 1:
            precision = np.eye(len(root)) + root[angles].T @ root[angles] * (3 / np.pi**2)
            root = root @ np.linalg.inv(np.linalg.cholesky(precision)).T
        log_volume = float(np.linalg.slogdet(root)[1]) + len(root) * LOG_ROOT_2PI
        return cls(Mixture.normal(mode.location, root, angles), mode.log_p + log_volume)

    def distance(self, u: Array) -> Array:
        """Of (n, d) points from the nearest component, in standard deviations."""
        return np.asarray(np.sqrt(self.shape.squared_distances(u).min(axis=0)))

    def is_near(self, u: Array) -> Mask:
        return np.asarray(self.distance(u) < np.sqrt(self.shape.dimension) + tuning.BASIN_MARGIN)

    def holds(self, u: Array, log_p: Array) -> Mask:
        """Near, and about as high as expected: a point in a valley may yet lead elsewhere."""
        expected = self.log_mass + self.shape.log_density(u)
        return np.asarray(self.is_near(u) & (log_p > expected - tuning.SOFT_DEPTH))


def basin_of(u: Array, log_p: Array, basins: Sequence[Basin]) -> Indices:
    """For each of the (n, d) points, the first basin that holds it, or -1."""
    held = np.array([basin.holds(u, log_p) for basin in basins] + [np.zeros(len(u), bool)])
    return np.asarray(np.where(held.any(axis=0), held.argmax(axis=0), -1))

"""The proposal: each region's mixture, with guards that reach where the mixture does not.

The guards are a defensive mixture (Hesterberg 1995). One is a wider copy of every component. The
other stretches the region's overall normal along one parameter, with the rest held or following.
It owes nothing to the surrogate, so shelves and ridges' ends that the surrogate denies show there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.angles import TURN, separation
from marginald_worker.inference.numerics.mixture import Mixture, log_sum
from marginald_worker.inference.problem import Array, Indices, Mask


@dataclass(frozen=True)
class Defensive:
    """One region's proposal. `fixed` is components that are never refitted, and their share."""

    core: Mixture
    fixed: tuple[Mixture, float] | None = None

    @cached_property
    def whole(self) -> Mixture:
        return self.core.with_added(*self.fixed) if self.fixed else self.core

    def draw(self, unit: Array) -> Array:
        """Map (n, 1 + d) points of the unit cube to draws. The first column picks a component.

        A draw that lies beyond its component's end in some angle is lost, and is a row of NaN.
        """
        core, overall, directions = self.whole, self.core.overall, self._directions
        shares = np.r_[
            (1 - tuning.WIDE_SHARE - tuning.AXIS_SHARE) * core.weights,
            tuning.WIDE_SHARE * core.weights,
            np.full(len(directions), tuning.AXIS_SHARE / len(directions)),
        ]
        part, z, k = pick(shares, unit[:, 0])[0], special.ndtri(unit[:, 1:]), len(core)
        z[(part >= k) & (part < 2 * k)] *= np.sqrt(temperature(core.dimension))
        stretched = part >= 2 * k
        along = directions[part[stretched] - 2 * k]
        z[stretched] += (tuning.AXIS_STRETCH - 1) * along * np.vecdot(z[stretched], along)[:, None]
        component = np.where(stretched, k, part % k)
        means, roots = [*core.means, *overall.means], [*core.roots, *overall.roots]
        for index in np.unique(component):
            rows = component == index
            moves = z[rows] @ roots[index].T
            moves[(np.abs(moves[:, core.angles]) > np.pi).any(axis=1)] = np.nan
            z[rows] = means[index] + moves
        z[:, core.angles] %= TURN
        return np.asarray(z)

    def log_density(self, u: Array) -> Array:
        core, overall, variance = self.whole, self.core.overall, temperature(u.shape[1])
        halves, peaks = core.squared_distances(u) / 2, core.log_peaks[:, None]
        z = overall.whitenings[0] @ separation(u, overall.means[0], core.angles).T
        gains = (self._directions @ z) ** 2 * ((1 - tuning.AXIS_STRETCH**-2) / 2)
        stretched = overall.log_peaks[0] - np.einsum("dn,dn->n", z, z) / 2 + log_sum(gains)
        parts = [
            log_sum(peaks - halves) + np.log(1 - tuning.WIDE_SHARE - tuning.AXIS_SHARE),
            log_sum(peaks - halves / variance)
            + np.log(tuning.WIDE_SHARE / variance ** (core.dimension / 2)),
            stretched + np.log(tuning.AXIS_SHARE / tuning.AXIS_STRETCH / len(gains)),
        ]
        return log_sum(np.array(parts))

    @cached_property
    def _directions(self) -> Array:
        """Unit vectors of the whitened space, (2 d, d): each parameter alone, then leading."""
        overall = self.core.overall
        vectors = np.vstack([overall.whitenings[0].T, overall.roots[0]])
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


@dataclass(frozen=True)
class Proposal:
    """`log_masses` is what each region is thought to hold."""

    regions: tuple[Defensive, ...]
    log_masses: Array

    @cached_property
    def shares(self) -> Array:
        masses = special.softmax(self.log_masses)
        return np.asarray((1 - tuning.EVEN_SHARE) * masses + tuning.EVEN_SHARE / len(masses))

    def draw(self, unit: Array) -> Array:
        region, within = pick(self.shares, unit[:, 0])
        unit, u = np.column_stack([within, unit[:, 1:]]), np.empty_like(unit[:, 1:])
        for index in np.unique(region):
            u[region == index] = self.regions[index].draw(unit[region == index])
        return u

    def log_regions(self, u: Array) -> Array:
        """Each region's part of the density at (n, d) points: (regions, n)."""
        return np.log(self.shares)[:, None] + [each.log_density(u) for each in self.regions]

    def log_density(self, u: Array) -> Array:
        return log_sum(self.log_regions(u))


def temperature(d: int) -> float:
    """The factor by which a variance is widened, so that points reach into the tails."""
    return float(1 + tuning.TEMPERING / np.sqrt(d * max(1, d / tuning.FEW_PARAMETERS)))


def landed(u: Array) -> Mask:
    """Which of the (n, d) draws were not lost."""
    return np.asarray(~np.isnan(u[:, 0]))


def pick(shares: Array, unit: Array) -> tuple[Indices, Array]:
    """The part that each uniform number falls in, and where within it."""
    starts = np.cumsum(shares) - shares
    part = np.searchsorted(starts, unit, side="right") - 1
    return part, np.clip((unit - starts[part]) / shares[part], 1e-12, 1 - 1e-12)

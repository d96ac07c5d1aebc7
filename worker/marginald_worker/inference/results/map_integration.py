"""Split the control's integral in two where the proposal is made of triangular maps.

A map's own density is close to the control, and is several times cheaper to draw from than the
control is to evaluate. So many draws give the maps' marginals, and few points the difference.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.defensive import Proposal
from marginald_worker.inference.proposal.mapped import Mapped
from marginald_worker.inference.transport.mapped_density import BLOCK, MappedDensity
from marginald_worker.inference.transport.triangular_map import TriangularMap, single

# The maps are close if the difference has less than this sd, for weights of mean 1.
_CLOSE = 0.6


@dataclass(frozen=True)
class Maps:
    """Each region's map, and the control's mass in that region."""

    maps: tuple[TriangularMap, ...]
    masses: Array

    @classmethod
    def like(cls, proposal: Proposal, u: Array, log_volume: Array, mass: Array) -> Self | None:
        """From the control's mass at (n, d) free points. None unless the maps are close to it."""
        maps = tuple(each.map for each in proposal.regions if isinstance(each, Mapped))
        if len(maps) < len(proposal.regions):
            return None
        owner = proposal.log_regions(u).argmax(axis=0)
        found = cls(maps, np.asarray(np.bincount(owner, mass, len(maps)), dtype=float))
        rest = mass - found.masses_at(u, log_volume)
        return found if rest.std() < _CLOSE * mass.mean() else None

    def masses_at(self, u: Array, log_volume: Array) -> Array:
        """At points that stand for these volumes."""
        log_densities = np.array([MappedDensity.of(each)(u) for each in self.maps])
        return np.asarray(self.masses @ np.exp(log_densities + log_volume))

    def below(self, edges: Array, size: int, rng: np.random.Generator) -> Array:
        """The mass below the (d, m) edges, from one shifted lattice of draws from each map."""
        total = np.zeros(edges.shape)
        for map_, mass in zip(self.maps, self.masses, strict=True):
            blocks = np.array_split(normal_lattice(size, len(edges), rng), -(-size // (2 * BLOCK)))
            u = np.vstack([map_.unwhitened(map_.inverse(single(each.T))) for each in blocks])
            columns = np.sort(np.ascontiguousarray(u.T))
            counts = [column.searchsorted(at) for column, at in zip(columns, edges, strict=True)]
            total += mass / size * np.array(counts)
        return total

"""The gradients that a map is fitted to, and the same in a map's own coordinates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Mask
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.triangular_map import Single, TriangularMap, single

_STEEPEST = 1e6
# So that a block's arrays stay in the processor's cache.
_NUMBERS_IN_A_BLOCK = 24_000
# Sds. A point that is further out in some coordinate takes the metric of this edge.
_EDGE = 6.0


@dataclass(frozen=True)
class Slopes:
    """Points (n, d), the gradients there (n, d), and how much each matters (n,)."""

    u: Array
    gradient: Array
    weight: Array

    @classmethod
    def at(cls, u: Array, weight: Array, target: Target) -> Self:
        """Of points that have been run. One whose gradient is not finite gets no weight."""
        gradient = target.gradients(u) if len(u) else u
        is_finite = np.isfinite(gradient).all(axis=1)
        return cls(u, np.nan_to_num(gradient, posinf=0.0, neginf=0.0), weight * is_finite)

    def __len__(self) -> int:
        return len(self.u)

    def selected(self, rows: Mask | Indices | slice) -> "Slopes":
        return Slopes(self.u[rows], self.gradient[rows], self.weight[rows])

    def excess_over(self, map_: TriangularMap) -> Array:
        """The gradients less those of a map's own density, (n, d), in its whitened coordinates."""
        own = MappedDensity.of(map_).linearised(map_.whitened(self.u))[0]
        return np.asarray(
            np.nan_to_num(self.gradient @ map_.root - own.T).clip(-_STEEPEST, _STEEPEST)
        )

    def blocks(self, map_: TriangularMap) -> list["Block"]:
        parts = np.array_split(np.arange(len(self)), 1 + self.u.size // _NUMBERS_IN_A_BLOCK)
        return [Block(map_, self.selected(rows)) for rows in parts]


class Block:
    """Some points in a map's whitened coordinates t, (d, n), with J = dt/dy at each."""

    def __init__(self, map_: TriangularMap, data: Slopes) -> None:
        self.t, self.weight = map_.whitened(data.u), single(data.weight)
        self.gradient = single((data.gradient @ map_.root).T.clip(-_STEEPEST, _STEEPEST))
        self.y, slopes, _ = map_.forward(self.t)
        self._by_hubs = map_.hub_tangents(self.y.clip(-_EDGE, _EDGE))
        self._diagonal = 1 / slopes

    def errors(self, density: MappedDensity) -> Single:
        """J' (grad f - grad log p), for a density with the same whitening."""
        return self.in_image(density.linearised(self.t)[0] - self.gradient)

    def in_image(self, gradient: Single) -> Single:
        """J' gradient: a gradient by t, as one by y."""
        image = self._diagonal * gradient
        image[: len(self._by_hubs)] = np.einsum("mdn,dn->mn", self._by_hubs, gradient)
        return single(image)

    def from_image(self, move: Single) -> Single:
        """J move: a move of y, as one of t."""
        hubs, moved = len(self._by_hubs), self._diagonal * move
        moved[:hubs] = 0
        return single(moved + np.einsum("mdn,mn->dn", self._by_hubs, move[:hubs]))

"""Add up signed masses along every axis, and bound the error of the CDFs that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.weighted import REPLICATES
from marginald_worker.inference.problem import Array, Indices

# Even one dominant point gets this many degrees of freedom, or the bound would be no use at all.
_LEAST_FREEDOM = 2.0


@dataclass(frozen=True)
class BatchSums:
    """An unbiased estimate, as the sum of independent and alike groups.

    `below` is (groups, d, m): each group's mass below each of the (d, m) edges. `inflation` scales
    its spread.
    """

    below: Array
    mass: Array
    inflation: float = 1.0

    @classmethod
    def of(
        cls,
        edges: Array,
        u: Array,
        mass: Array,
        group: Indices,
        groups: int,
        inflation: float = 1.0,
    ) -> Self:
        cells = edges.shape[1] + 1
        below = np.empty((groups, *edges.shape))
        for axis, (along, column) in enumerate(zip(edges, u.T, strict=True)):
            flat = np.bincount(group * cells + along.searchsorted(column), mass, groups * cells)
            below[:, axis] = flat.reshape(groups, cells)[:, :-1].cumsum(axis=1)
        return cls(below, np.asarray(np.bincount(group, mass, groups), dtype=float), inflation)

    def influences(self, cdf: Array) -> Array:
        """Each group's linearised influence on the CDFs, (groups, d, m), for a total mass of 1."""
        return self._centred(self.below - self.mass[:, None, None] * cdf)

    @property
    def mass_variance(self) -> float:
        return float((self._centred(self.mass) ** 2).sum())

    def _centred(self, values: Array) -> Array:
        groups = len(values)
        return np.asarray(
            (values - values.mean(axis=0)) * self.inflation * (groups / (groups - 1)) ** 0.5
        )


class Bootstrap:
    """Simulated errors of the CDFs: the groups' influences, with Student-t multipliers.

    The degrees of freedom are Satterthwaite's, so a spread that rests on a few points is doubted.
    """

    def __init__(self, all_sums: Sequence[BatchSums], cdf: Array, total: float = 1.0) -> None:
        self._influences = np.concatenate([sums.influences(cdf) for sums in all_sums]) / total
        energy = np.einsum("gam,gam->g", self._influences, self._influences)
        energy = energy / (energy.sum() or 1.0)
        freedom = _LEAST_FREEDOM + 1 / (energy @ energy or 1.0)
        stretch = np.sqrt(
            freedom / special.chdtri(freedom, (np.arange(REPLICATES) + 0.5) / REPLICATES)
        )
        rows = 1 << (len(energy) - 1).bit_length()
        self._multipliers = _normals(rows)[:, : len(energy)] * (tuning.MARGIN * stretch[:, None])

    def errors(self, axis: int, offset: Array | float = 0.0) -> Array:
        """The worst error along one axis, in each replicate."""
        return np.asarray(
            np.abs(self._multipliers @ self._influences[:, axis] + offset).max(axis=1)
        )

    def noise(self, axis: int) -> Array:
        """The standard error at each edge."""
        return np.asarray(np.linalg.norm(self._influences[:, axis], axis=0))

    def worst(self) -> Array:
        return np.asarray(
            np.max([self.errors(a) for a in range(self._influences.shape[1])], axis=0)
        )


@lru_cache(maxsize=8)
def _normals(columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((REPLICATES, columns))

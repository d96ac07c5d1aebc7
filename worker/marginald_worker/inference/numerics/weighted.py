"""A weighted sample in independent groups, and the error bound that their spread gives.

An error is carried as its size in each of `REPLICATES` simulated outcomes. The replicates are the
same for every quantity, so `np.maximum` joins errors and `bound` then covers them all at once.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.problem import Array, Indices, Mask

# Enough to place a 95% quantile within a few percent.
REPLICATES = 512
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Weighted:
    """`weight` is (n,) and sums to 1. `group` is (n,), and names each point's random shift."""

    weight: Array
    group: Indices
    groups: int

    @classmethod
    def from_logs(cls, log_weight: Array, group: Indices) -> Self:
        """Groups are numbered from 0. At least one log weight is finite."""
        weight = np.exp(log_weight - log_weight.max())
        return cls(weight / weight.sum(), group, int(group.max()) + 1)

    @cached_property
    def effective(self) -> float:
        """Kish's effective sample size."""
        return float(1 / (self.weight @ self.weight))

    @cached_property
    def group_mass(self) -> Array:
        return np.asarray(np.bincount(self.group, self.weight, self.groups), dtype=float)

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.weight)

    def subset(self, rows: Indices | Mask) -> "Weighted":
        """These points with their weights as they are, which then sum to less than 1."""
        return Weighted(self.weight[rows], self.group[rows], self.groups)

    def normalised(self) -> "Weighted":
        return Weighted(self.weight / (self.weight.sum() or 1.0), self.group, self.groups)

    def resampled(self, count: int) -> Indices:
        """Rows in rising order, each about `count` times its weight: systematic resampling."""
        return np.searchsorted(self._cumulative, (np.arange(count) + 0.5) / count)

    def totals(self, cell: Indices, cells: int) -> Array:
        """The weight that each group has in each cell, (groups, cells)."""
        flat = np.bincount(self.group * cells + cell, self.weight, self.groups * cells)
        return np.asarray(flat.reshape(self.groups, cells), dtype=float)


def deviations(shares: Array, group_mass: Array) -> Array:
    """Each group's linearised influence on a ratio estimate, from its (groups, k) shares of it."""
    return np.asarray(shares - np.outer(group_mass, shares.sum(axis=0)))


def simulate_errors(influences: Array, offset: Array | float = 0.0) -> Array:
    """The worst error over k values in each replicate, (SCENARIOS,).

    `influences` are the (groups, k) `deviations` of an unbiased estimate, with two groups or more.
    `offset` is how far the reported values lie from that estimate, as smoothing moves them.
    """
    return np.asarray(np.abs(_multipliers(len(influences)) @ influences + offset).max(axis=1))


def bound(errors: Array) -> float:
    """The 95% bound on a CDF error, from its size in each replicate."""
    rank = int(_CONFIDENCE * REPLICATES)
    return min(1.0, float(np.partition(errors, rank)[rank]))


@lru_cache(maxsize=32)
def _multipliers(groups: int) -> Array:
    """Multivariate Student-t, since the spread is itself estimated from few groups."""
    rng = np.random.default_rng(groups)
    strata = (np.arange(REPLICATES) + 0.5) / REPLICATES
    normal = rng.permuted(np.tile(special.ndtri(strata), (groups, 1)), axis=1).T
    chi_square = special.chdtri(groups - 1, strata)
    return np.asarray(normal * np.sqrt(groups / chi_square)[:, None])


def correlation(points: Array, weight: Array) -> Array:
    """Pearson's, (d, d), of (n, d) points whose weights sum to 1."""
    centred = points - points[np.argmax(weight)]
    centred -= weight @ centred
    centred *= np.sqrt(weight)[:, None]
    centred /= np.abs(centred).max(axis=0).clip(min=1e-300)
    covariance = centred.T @ centred
    sd = np.sqrt(np.diag(covariance)).clip(min=1e-150)
    matrix = np.clip(covariance / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)

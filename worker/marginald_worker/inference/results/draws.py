"""Joint draws of equal weight, resampled from weighted points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.estimate import Draws, Marginal
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.inference.results.summaries import quantiles_at

# As many as Stan's four default chains give.
_MOST_DRAWS = 4000
# Draws that are worth fewer independent ones than this would show as clumps, and are blurred.
_CLUMPED = 200


@dataclass(frozen=True)
class Interpolated:
    """`at` gives k derived quantities at (m, d) points. `errors` names them, in that order."""

    at: Callable[[Array], Array]
    errors: Mapping[str, float]


@dataclass(frozen=True)
class Pool:
    """Weighted points `x`, (n, d), with the model's outputs there or a stand-in for them.

    `derived` has the model's n values for each name, unless they are `interpolated`.
    `predicted` gives the predictions at some of the rows.
    """

    x: Array
    weighted: Weighted
    derived: Mapping[str, Array] = field(default_factory=dict)
    predicted: Callable[[Indices], Array] = lambda rows: np.empty((len(rows), 0))
    interpolated: Interpolated | None = None

    @classmethod
    def evaluated(cls, x: Array, weighted: Weighted, values: Values) -> Self:
        derived = dict(zip(values.derived_names, values.derived.T, strict=True))
        return cls(x, weighted, derived, lambda rows: values.predictions[rows])

    def resampled(self, rng: np.random.Generator, count: int | None = None) -> Indices:
        """Rows in random order, each about as often as its weight deserves."""
        # A lattice's own order is periodic, and so is systematic resampling.
        shuffled = rng.permutation(len(self.x))
        chosen = self.weighted.subset(shuffled).resampled(count or min(_MOST_DRAWS, len(self.x)))
        return rng.permutation(shuffled[chosen])

    def at(self, rows: Indices) -> tuple[Array, Array]:
        """These points and their predictions. A repeated row is predicted once."""
        distinct, place = np.unique(rows, return_inverse=True)
        return self.x[rows], self.predicted(distinct)[place]

    def worth(self, rows: Indices) -> float:
        """How many independent draws these resampled rows are worth."""
        copies = np.unique(rows, return_counts=True)[1]
        return min(self.weighted.effective, len(rows) ** 2 / float(copies @ copies))


def exact_draws(names: Sequence[str], pool: Pool, rows: Indices) -> Draws:
    """These rows as they are, each beside its own derived quantities.

    A quantity that is never finite has no column.
    """
    derived = {name: each[rows] for name, each in pool.derived.items() if np.isfinite(each).any()}
    values = np.column_stack([pool.x[rows], *derived.values()])
    return _with_interpolated(Draws((*names, *derived), values, pool.worth(rows)), pool)


def matched_draws(
    marginals: Sequence[Marginal], pool: Pool, rows: Indices, rng: np.random.Generator
) -> Draws:
    """These rows, with each column moved to its marginal's quantiles, rank by rank.

    That keeps the sample's dependence, and parts the copies that resampling makes. It is only
    for rows that carry no output of the model, which would not move with them.
    """
    count, x, worth = len(rows), pool.x[rows], pool.worth(rows)
    ranks = np.column_stack([np.lexsort((rng.random(count), each)).argsort() for each in x.T])
    if worth < _CLUMPED and count > 1:
        ranks = _blurred(special.ndtri((ranks + 0.5) / count), worth, rng).argsort(0).argsort(0)
    levels = (ranks.T + 0.5) / count
    moved = [quantiles_at(each.table, p) for each, p in zip(marginals, levels, strict=True)]
    names = tuple(each.name for each in marginals)
    return _with_interpolated(Draws(names, np.column_stack(moved), worth), pool)


def _blurred(scores: Array, worth: float, rng: np.random.Generator) -> Array:
    """Draws from a kernel estimate of (n, d) normal scores, with Scott's bandwidth for a pair.

    The kernel has the scores' correlation, shrunk by as much as so few points overstate it.
    """
    d = scores.shape[1]
    shrinkage = d / (d + worth)
    covariance = (1 - shrinkage) * scores.T @ scores / len(scores) + shrinkage * np.eye(d)
    noise = rng.standard_normal(scores.shape) @ np.linalg.cholesky(covariance).T
    bandwidth = worth ** (-1 / 6)
    return np.asarray(np.sqrt(max(0.0, 1 - bandwidth**2)) * scores + bandwidth * noise)


def _with_interpolated(draws: Draws, pool: Pool) -> Draws:
    if (derived := pool.interpolated) is None:
        return draws
    values = np.hstack([draws.values, derived.at(draws.values)])
    return Draws((*draws.names, *derived.errors), values, draws.effective, derived.errors)

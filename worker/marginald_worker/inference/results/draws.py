"""Joint draws of equal weight, resampled from weighted points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from marginald_worker.inference.estimate import Draws, Marginal
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.inference.results.summaries import quantiles_at

# As many as Stan's four default chains give.
_MOST_DRAWS = 4000


@dataclass(frozen=True)
class Pool:
    """Weighted points `x`, (n, d), with the model's outputs there or a stand-in for them.

    `derived` has n values for each name. `predicted` gives the predictions at some of the rows.
    """

    x: Array
    weighted: Weighted
    derived: Mapping[str, Array] = field(default_factory=dict)
    predicted: Callable[[Indices], Array] = lambda rows: np.empty((len(rows), 0))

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
    return Draws((*names, *derived), values, pool.worth(rows))


def matched_draws(
    marginals: Sequence[Marginal], pool: Pool, rows: Indices, rng: np.random.Generator
) -> Draws:
    """These rows, with each column moved to its marginal's quantiles, rank by rank.

    That keeps the sample's dependence, and parts the copies that resampling makes. It is only
    for rows that carry no output of the model, which would not move with them.
    """
    count, moved = len(rows), np.empty((len(rows), len(marginals)))
    for j, marginal in enumerate(marginals):
        order = np.lexsort((rng.random(count), pool.x[rows, j]))
        moved[order, j] = quantiles_at(marginal.table, (np.arange(count) + 0.5) / count)
    return Draws(tuple(each.name for each in marginals), moved, pool.worth(rows))

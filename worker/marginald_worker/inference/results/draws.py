"""Joint draws of equal weight, whose marginals agree with the result's tables."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.inference.estimate import Draws, Marginal
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array, Values
from marginald_worker.inference.results.summaries import quantiles_at

# As many as Stan's four default chains give.
_MOST_DRAWS = 4000
# A table's atom is a ramp far narrower than this, relative to the column's largest value.
_ON_ATOM = 1e-11


def joint_draws(
    points: Array,
    values: Values,
    sample: Weighted,
    marginals: Sequence[Marginal],
    derived: Sequence[Marginal],
    rng: np.random.Generator,
) -> Draws:
    """Resample the (n, d) points, then move each column to its marginal's quantiles, rank by rank.

    That keeps the sample's dependence, and parts the copies that resampling makes.
    """
    count = min(_MOST_DRAWS, len(points))
    # A lattice's own order is periodic, and so is systematic resampling.
    shuffled = rng.permutation(len(points))
    rows = rng.permutation(shuffled[sample.subset(shuffled).resampled(count)])
    place = {name: index for index, name in enumerate(values.derived_names)}
    columns = [*points[rows].T, *(values.derived[rows, place[each.name]] for each in derived)]
    tabulated = (*marginals, *derived)
    moved = [_by_rank(*pair, rng) for pair in zip(columns, tabulated, strict=True)]
    copies = np.unique(rows, return_counts=True)[1]
    effective = min(sample.effective, count**2 / float(copies @ copies))
    return Draws(tuple(each.name for each in tabulated), np.column_stack(moved), effective)


def _by_rank(column: Array, marginal: Marginal, rng: np.random.Generator) -> Array:
    table, count = marginal.table, len(column)
    finite = np.isfinite(column)
    known = np.sort(column[finite]) if finite.any() else table.x
    column = np.where(finite, column, rng.choice(known, count))
    quantiles = quantiles_at(table, (np.arange(count) + 0.5) / count)
    # Put discrete values back exactly, so that an indicator's draws are 0 and 1.
    above = known[np.searchsorted(known, quantiles).clip(max=len(known) - 1)]
    scale = np.abs(above) + (above == 0) * (np.abs(known).max() or 1.0)
    quantiles = np.where(np.abs(above - quantiles) < _ON_ATOM * scale, above, quantiles)
    moved = np.empty(count)
    moved[np.lexsort((rng.random(count), column))] = quantiles
    return moved

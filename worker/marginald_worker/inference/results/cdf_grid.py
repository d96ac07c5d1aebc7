"""Where to read each marginal's CDF, so that a straight line between two readings is right."""

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.angles import TURN
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array

_TAIL_LEVELS = special.ndtr(-np.linspace(2.5, 3.7, 13))
_BEYOND = 1.08 ** np.arange(1, 9)
_EVEN_CELLS = 48
_SPLITTING_ROUNDS, _SPLITS = 6, 12


def cell_edges(u: Array, weight: Array, space: Space, aim: float) -> Array:
    """Edges, (d, m), from (n, d) weighted points, for an error of about `aim`.

    Cells hold about equal mass, and less in the tails. Some are even, so that no gap is one cell.
    """
    cells, weight = int(np.clip(1.2 / aim, 100, 600)), weight / weight.sum()
    levels = np.r_[_TAIL_LEVELS, 1 - _TAIL_LEVELS, np.arange(1, cells) / cells]
    inner = np.quantile(u, levels, axis=0, weights=weight, method="inverted_cdf")
    low, middle, high = inner.min(axis=0), np.median(inner, axis=0), inner.max(axis=0)
    outer = [middle + np.outer(_BEYOND, end - middle) for end in (low, high)]
    edges = np.vstack([inner, np.linspace(low, high, _EVEN_CELLS), *outer])
    limits = np.where(space.angles, [[0.0], [TURN * (1 - 1e-15)]], [space.low, space.high])
    pairs = zip(np.sort(edges.clip(*limits).T), u.T, strict=True)
    return np.array([_split_where_lopsided(*each, weight) for each in pairs])


def _split_where_lopsided(edges: Array, x: Array, weight: Array) -> Array:
    """More edges where a cell's mass lies at one end, as beside a gap or a jump."""
    inside = (x > edges[0]) & (x < edges[-1])
    order = np.argsort(x[inside])
    x, weight = x[inside][order], weight[inside][order]
    for _ in range(_SPLITTING_ROUNDS):
        cell, widths = edges.searchsorted(x) - 1, np.diff(edges)
        mass = np.bincount(cell, weight, len(widths))
        moment = np.bincount(cell, weight * (x - edges[cell]) / widths[cell], len(widths))
        worst = np.argsort(-np.abs(moment - mass / 2), kind="stable")[:_SPLITS]
        centre = moment[worst] / mass[worst].clip(min=1e-300)
        place = np.where(centre < 0.5, np.minimum(2 * centre, 0.5), np.maximum(2 * centre - 1, 0.5))
        edges = np.sort(np.r_[edges, edges[worst] + place * widths[worst]])
    return edges

"""An extensible rank-1 lattice: its first 2^m points are a good lattice for every m."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marginald_worker.inference.problem import Array

_LEVELS = 14
MOST_POINTS = 2**_LEVELS
# Published vectors are tuned from 2^10 points up. Ours must be good from 8.
_FIRST_LEVEL = 3
_CANDIDATES = 48
# Small product weights favour even projections on pairs, which is what marginals need.
_WEIGHT = 0.05


@cache
def _order() -> NDArray[np.int64]:
    """The indices of the full lattice in radical-inverse order."""
    index = np.arange(MOST_POINTS)
    return np.asarray(sum(((index >> bit) & 1) << (_LEVELS - 1 - bit) for bit in range(_LEVELS)))


@cache
def _construct(dimension: int) -> tuple[tuple[int, ...], Array]:
    """The generating vector, component by component, and each point's factor in its P2 merit.

    Each component is the candidate whose merit, at its worst level, is nearest to the best
    candidate's at that level (Cools, Kuo and Nuyens 2006).
    """
    if dimension == 0:
        return (), np.ones(MOST_POINTS)
    vector, product = _construct(dimension - 1)
    odd = 2 * np.random.default_rng(dimension).integers(MOST_POINTS // 2, size=_CANDIDATES) + 1
    candidates = odd if vector else np.array([1])
    x = np.arange(MOST_POINTS) / MOST_POINTS
    factor = 1 + _WEIGHT * 2 * np.pi**2 * (x**2 - x + 1 / 6)
    products = product * factor[np.outer(candidates, _order()) & (MOST_POINTS - 1)]
    sizes = 2 ** np.arange(_FIRST_LEVEL, _LEVELS + 1)
    merits = np.cumsum(products, axis=1)[:, sizes - 1] / sizes - 1
    best = int(np.argmin((merits / merits.min(axis=0)).max(axis=1)))
    return (*vector, int(candidates[best])), products[best].copy()


def generating_vector(dimension: int) -> tuple[int, ...]:
    return _construct(dimension)[0]


def shifted_lattice(n_points: int, dimension: int, rng: np.random.Generator) -> Array:
    """The first points, at most `MOST_POINTS`, under one random shift; strictly inside (0, 1)."""
    whole = np.outer(_order()[:n_points], generating_vector(dimension)) & (MOST_POINTS - 1)
    points = whole / MOST_POINTS + rng.random(dimension)
    points -= np.floor(points)
    return np.asarray(np.clip(points, 1e-15, 1 - 1e-15))


def normal_lattice(n_points: int, dimension: int, rng: np.random.Generator) -> Array:
    return np.asarray(ndtri(shifted_lattice(n_points, dimension, rng)))

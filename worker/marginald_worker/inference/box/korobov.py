"""Rank-1 lattices, their weighted P2 merit, and the search for a Korobov generator."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from marginald_worker.inference.problem import Array, Indices

# Coordinates that one search may compute: a fraction of a second. Small lattices get an
# exhaustive search within it. Large ones get the best of a sample, which loses little, because
# most generators are nearly as good as the best.
_SEARCH_EFFORT = 10**8
_FEWEST_CANDIDATES = 16
# Coordinates computed at a time, so that they stay in the processor's cache.
_BLOCK = 2**14


def korobov_vector(generator: int, size: int, dimension: int) -> tuple[int, ...]:
    return tuple(pow(generator, axis, size) for axis in range(dimension))


def lattice(vector: Sequence[int], size: int) -> Array:
    """The (size, d) points {k z / size}, ordered so that every prefix is spread over the cube."""
    return np.asarray(np.outer(vector, spread_order(size)) % size / size).T


def spread_order(size: int) -> Indices:
    """The numbers below `size` in bit-reversed order."""
    order = np.zeros(1, dtype=np.intp)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order[order < size]


def merit(vector: Sequence[int], size: int, weights: Sequence[float]) -> float:
    """P2 = -1 + mean_k prod_j (1 + weight_j 2 pi^2 B2({k z_j / size})); smaller is better."""
    return float(_merits(np.array([vector]), size, weights)[0])


@lru_cache(maxsize=256)
def best_generator(size: int, weights: tuple[float, ...]) -> int:
    """The Korobov generator of least merit among those tried; the same on every call."""
    # A generator and its negative give mirror images of one lattice.
    candidates = np.arange(1, size // 2 + 1)
    candidates = candidates[np.gcd(candidates, size) == 1]
    affordable = max(_FEWEST_CANDIDATES, 2 * _SEARCH_EFFORT // (size * len(weights)))
    if len(weights) == 1:
        return 1
    if len(candidates) > affordable:
        candidates = np.sort(np.random.default_rng(0).choice(candidates, affordable, replace=False))
    vectors = np.array([korobov_vector(int(a), size, len(weights)) for a in candidates])
    merits = _merits(vectors, size, weights)
    # Generators tie, and rounding must not choose among them: it differs between processors.
    return int(candidates[np.argmax(merits <= merits.min() * (1 + 1e-6) + 1e-13)])


def _merits(vectors: Indices, size: int, weights: Sequence[float]) -> Array:
    """The merit of each of (c, d) vectors. Points k and size - k agree, so half are summed."""
    half = np.arange(size // 2 + 1, dtype=float)
    repeats = np.where((half == 0) | (2 * half == size), 1.0, 2.0)
    steps = vectors / size
    totals = np.zeros(len(vectors))
    rows = max(1, _BLOCK // len(half))
    for first in range(0, len(vectors), rows):
        for start in range(0, len(half), _BLOCK):
            k = slice(start, start + _BLOCK)
            kernel = _kernel(steps[first : first + rows], half[k], weights)
            totals[first : first + rows] += kernel @ repeats[k]
    return totals / size - 1


def _kernel(steps: Array, k: Array, weights: Sequence[float]) -> Array:
    product = np.ones((len(steps), len(k)))
    for step, weight in zip(steps.T, weights, strict=True):
        x = step[:, None] * k
        x -= np.floor(x)
        x *= x - 1  # B2(x) = x (x - 1) + 1/6
        x *= 2 * np.pi**2 * weight
        x += 1 + np.pi**2 / 3 * weight
        product *= x
    return product

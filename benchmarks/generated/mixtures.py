"""Mixtures of normals, whose modes a search has to find.

The modes lie at least six sds inside the unit box, so the box cuts off no mass that counts. A
mode's basin is taken as the share of the box in which its component is the highest.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from benchmarks.generated.case import FREE, Case, Normal, TrueCdf, log_uniform, posed
from marginald_worker.inference.problem import Array

_SCATTERED = 20_000
_SMALLEST_BASIN = 0.15
# Below the highest mode by so many nats, a cut mixture is -Inf.
_CUT = 40.0


def _log_terms(parts: Sequence[Normal], weights: Array, x: Array) -> Array:
    return np.asarray(np.log(weights) + np.column_stack([part.log_density(x) for part in parts]))


def _basins(parts: Sequence[Normal], weights: Array, scattered: Array) -> Array:
    highest = _log_terms(parts, weights, scattered).argmax(axis=1)
    return np.bincount(highest, minlength=len(parts)) / len(scattered)


def _case(parts: Sequence[Normal], weights: Array, bounded: bool, cut: float = np.inf) -> Case:
    """The first guess is at the first mode, from where nothing hints at the others."""
    means, sds = np.array([p.mean for p in parts]), np.array([p.sds for p in parts])
    floor = _log_terms(parts, weights, means).max() - cut

    def log_density(x: Array) -> Array:
        total = special.logsumexp(_log_terms(parts, weights, x), axis=1)
        return np.where(total > floor, total, -np.inf)

    margins = [TrueCdf.of_normals(weights, *each) for each in zip(means.T, sds.T, strict=True)]
    bounds = [(0.0, 1.0) if bounded else FREE] * means.shape[1]
    return Case(posed(log_density, bounds, means[0]), margins, 0.0)


def mixture(rng: Generator, bounded: bool = True, cut: float = np.inf) -> Case:
    """Two to four modes, each with a basin of 15% or more."""
    d, count = int(rng.integers(2, 7)), int(rng.integers(2, 5))
    scattered = rng.random((_SCATTERED // 10, d))
    while True:
        size = log_uniform(rng, 0.01, 0.025)
        parts = [
            Normal.drawn(rng, rng.uniform(0.2, 0.8, d), size * rng.uniform(0.8, 1.25, d), 2)
            for _ in range(count)
        ]
        weights = rng.dirichlet(np.full(count, 4))
        if _basins(parts, weights, scattered).min() >= _SMALLEST_BASIN:
            return _case(parts, weights, bounded, cut)


def small_basin(rng: Generator, basin: float | None = None) -> Case:
    """A second mode that holds 20% to 50% of the mass, and is the highest in `basin` of the box.

    Unless it is given, that share is from 5% to 30%.
    """
    d, share = int(rng.integers(2, 7)), rng.uniform(0.2, 0.5)
    wanted = basin or log_uniform(rng, 0.05, 0.3)
    first, second = rng.uniform(0.2, 0.8, (2, d))
    while np.linalg.norm(first - second) < 0.35:
        first, second = rng.uniform(0.2, 0.8, (2, d))
    wide, weights = Normal.drawn(rng, first, np.full(d, 0.02), 2), np.array([1 - share, share])
    unit, scattered = Normal.drawn(rng, second, np.ones(d), 2), rng.random((_SCATTERED, d))

    def parts(log_sd: float) -> list[Normal]:
        return [wide, Normal(second, np.exp(log_sd) * unit.cholesky)]

    def excess(log_sd: float) -> float:
        return float(_basins(parts(log_sd), weights, scattered)[1] - wanted)

    if excess(widest := np.log(0.033)) < 0:
        return small_basin(rng, wanted)
    return _case(parts(optimize.bisect(excess, -12, widest, xtol=1e-3)), weights, bounded=True)


KINDS = {
    "mixture": mixture,
    "unbounded_mixture": partial(mixture, bounded=False),
    "cut_mixture": partial(mixture, cut=_CUT),
    "small_basin": small_basin,
}

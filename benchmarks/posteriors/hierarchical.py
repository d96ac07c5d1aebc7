"""Hierarchical models, with every group's effect as a parameter."""

import numpy as np

from benchmarks.posteriors import data
from benchmarks.posteriors.distributions import gamma, half_normal, log_normal_density, normal
from benchmarks.posteriors.posterior import Block, Posterior, indexed
from marginald_worker.inference.problem import Array

_FEED = np.repeat(np.arange(6), [len(group) for group in data.CHICK_WEIGHTS])
_WEIGHT = np.concatenate(data.CHICK_WEIGHTS)

CHICKS = Posterior(
    "chicks",
    "A centred normal hierarchy, whose density is unbounded where tau is 0 and has no mass",
    (
        Block("mu", normal(250, 200), 250),
        Block("tau sigma", half_normal(100), 50),
        Block(indexed("feed", 6), normal("mu", "tau"), 250),
    ),
    lambda x: log_normal_density(_WEIGHT, x[:, 3 + _FEED], x[:, 2:3]).sum(axis=1),
)

PUMPS = Posterior(
    "pumps",
    "A Gamma-Poisson hierarchy; every marginal is skewed",
    (
        Block("alpha", gamma(1, 1), 1),
        Block("beta", gamma(0.1, 1), 1),
        Block(indexed("rate", 10), gamma("alpha", "beta"), 1),
    ),
    lambda x: np.log(x[:, 2:]) @ data.PUMP_FAILURES - x[:, 2:] @ data.PUMP_TIME,
)


def _discoveries(points: Array) -> Array:
    steps = np.column_stack([points[:, 0], points[:, 1:2] * points[:, 2:]])
    log_rate = steps.cumsum(axis=1)
    return log_rate @ data.DISCOVERIES - np.exp(log_rate).sum(axis=1)


DISCOVERIES = Posterior(
    "discoveries",
    "Poisson counts whose log rate is a random walk, not centred",
    (
        Block("start", normal(2, 2), 2),
        Block("tau", half_normal(1), 0.5),
        Block(indexed("step", 19), normal(0, 1), 0),
    ),
    _discoveries,
)

_SITES = np.linspace(0, 10, 11)
# Made-up counts that rise and fall smoothly.
_SIGHTINGS = np.array([12, 21, 34, 27, 14, 6, 3, 5, 11, 24, 30])


def _transect(points: Array) -> Array:
    length, amplitude = points.T[:2, :, None, None]
    correlation = np.exp(-0.5 * ((_SITES[:, None] - _SITES) / length) ** 2)
    root = np.linalg.cholesky(np.nan_to_num(correlation) + 1e-8 * np.eye(len(_SITES)))
    log_rate = 2.5 + (amplitude * root @ points[:, 2:, None])[..., 0]
    return log_rate @ _SIGHTINGS - np.exp(log_rate).sum(axis=1)


TRANSECT = Posterior(
    "transect",
    "Poisson counts whose log rate is a Gaussian process, not centred",
    (
        Block("length", gamma(16, 8), 2),
        Block("amplitude", half_normal(1.5), 1),
        Block(indexed("z", len(_SITES)), normal(0, 1), 0),
    ),
    _transect,
)

"""Posteriors of 20 to 100 parameters, whose model also answers with its gradient."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from benchmarks.generated.case import FREE, Case, Normal, TrueCdf, log_uniform, posed
from benchmarks.posteriors.distributions import log_normal_density
from marginald_worker.inference.problem import Array, Problem, Values


def _dimension(rng: Generator) -> int:
    return round(log_uniform(rng, 20, 100))


def _posed(model: Callable[[Array], tuple[Array, Array]], dimension: int) -> Problem:
    def answer(x: Array) -> Values:
        log_density, gradient = model(x)
        return replace(Values.plain(log_density), gradient=gradient)

    return posed(answer, [FREE] * dimension, has_gradient=True)


def dense_normal(rng: Generator) -> Case:
    """Every pair of parameters is correlated."""
    d = _dimension(rng)
    shape = Normal.drawn(rng, rng.normal(0, 2, d), log_uniform(rng, 0.1, 10, d), stretch=10)
    inverse = np.linalg.inv(shape.cholesky)
    problem = _posed(lambda x: (shape.log_density(x), -shape.scores(x) @ inverse), d)
    return Case(problem, shape.marginals(), 0.0)


def skewed_chain(rng: Generator) -> Case:
    """An AR(1) series z, seen through the skewing map x = sinh(asinh(z) + skew)."""
    d, rho = _dimension(rng), rng.uniform(0.3, 0.9)
    skew, lags = rng.uniform(-0.3, 0.3, d), np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    chain = Normal(np.zeros(d), np.linalg.cholesky(rho**lags))
    precision = np.linalg.inv(rho**lags)

    def model(x: Array) -> tuple[Array, Array]:
        z = np.sinh(np.arcsinh(x) - skew)
        slope = np.sqrt((1 + z**2) / (1 + x**2))
        gradient = slope * (z / (1 + z**2) - z @ precision) - x / (1 + x**2)
        return chain.log_density(z) + np.log(slope).sum(axis=1), gradient

    pairs = zip(chain.marginals(), skew, strict=True)
    margins = [TrueCdf(np.sinh(np.arcsinh(z.x) + each), z.p) for z, each in pairs]
    return Case(_posed(model, d), margins, 0.0)


def random_effects(rng: Generator) -> Case:
    """The log of the effects' sd, with a standard normal prior, and then each group's effect."""
    d = _dimension(rng)
    errors = rng.uniform(0.3, 0.8, d - 1)
    y = rng.normal(0, np.hypot(log_uniform(rng, 0.8, 2), errors))

    def model(x: Array) -> tuple[Array, Array]:
        log_sd, effects, sd = x[:, 0], x[:, 1:], np.exp(x[:, :1])
        terms = log_normal_density(effects, 0, sd) + log_normal_density(y, effects, errors)
        of_log_sd = ((effects / sd) ** 2 - 1).sum(axis=1) - log_sd
        gradient = np.column_stack([of_log_sd, (y - effects) / errors**2 - effects / sd**2])
        return terms.sum(axis=1) + log_normal_density(log_sd, 0, 1), gradient

    # Given their sd, the effects are independent normals.
    grid = np.linspace(-7, 4, 2201)
    sds = np.exp(grid)[:, None]
    logs = log_normal_density(y, 0, np.hypot(sds, errors)).sum(axis=1)
    logs += log_normal_density(grid, 0, 1)
    weights, shrinkage = special.softmax(logs), sds**2 / (sds**2 + errors**2)
    pairs = zip((shrinkage * y).T, (np.sqrt(shrinkage) * errors).T, strict=True)
    margins = [TrueCdf.of_density(grid, weights), *(TrueCdf.of_normals(weights, *p) for p in pairs)]
    return Case(_posed(model, d), margins, float(special.logsumexp(logs, b=grid[1] - grid[0])))


KINDS = {each.__name__: each for each in (dense_normal, skewed_chain, random_effects)}

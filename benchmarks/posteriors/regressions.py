"""Regressions, from small and nearly normal to heavy-tailed and large."""

import numpy as np
from scipy import special

from benchmarks.posteriors import data
from benchmarks.posteriors.distributions import gamma, half_normal, lognormal, normal
from benchmarks.posteriors.posterior import Block, Posterior, indexed
from marginald_worker.inference.problem import Array


def _menarche(points: Array) -> Array:
    z = points[:, :1] + points[:, 1:] * data.MENARCHE_AGE
    not_yet = data.MENARCHE_TOTAL - data.MENARCHE_REACHED
    return special.log_ndtr(z) @ data.MENARCHE_REACHED + special.log_ndtr(-z) @ not_yet


MENARCHE = Posterior(
    "menarche",
    "Probit regression on age; nearly normal, with a correlation of -0.99",
    (Block("intercept", normal(0, 20), 0), Block("slope", normal(0, 2), 0)),
    _menarche,
)

_WEEKS = [data.LEUKAEMIA_CONTROL, data.LEUKAEMIA_TREATED, data.LEUKAEMIA_CENSORED]
_LOG_WEEKS = np.log(np.concatenate(_WEEKS))
_TREATED = np.repeat([0.0, 1, 1], [len(group) for group in _WEEKS])
_RELAPSED = np.repeat([1.0, 1, 0], [len(group) for group in _WEEKS])


def _leukaemia(points: Array) -> Array:
    log_rate, effect, shape = points.T[:, :, None]
    log_cumulative_hazard = log_rate + effect * _TREATED + shape * _LOG_WEEKS
    log_hazard = log_cumulative_hazard + np.log(shape) - _LOG_WEEKS
    return log_hazard @ _RELAPSED - np.exp(log_cumulative_hazard).sum(axis=1)


LEUKAEMIA = Posterior(
    "leukaemia",
    "Weibull survival with censoring",
    (Block("log_rate treatment", normal(0, 5), 0), Block("shape", lognormal(1, 1), 1)),
    _leukaemia,
)


def _stack_loss(points: Array) -> Array:
    sigma, nu = points[:, 4], points[:, 5]
    residual = data.STACK_LOSS - points[:, :1] - points[:, 1:4] @ data.STACK_PREDICTORS
    spread = np.log1p(residual**2 / (nu * sigma**2)[:, None]).sum(axis=1)
    constant = -special.betaln(nu / 2, 0.5) - np.log(sigma * np.sqrt(nu))
    return len(data.STACK_LOSS) * constant - (nu + 1) / 2 * spread


STACK_LOSS = Posterior(
    "stack-loss",
    "Regression with Student-t errors of unknown degrees of freedom; heavy tails",
    (
        Block("intercept", normal(0, 100), 0),
        Block("air water acid", normal(0, 5), 0),
        Block("sigma", half_normal(10), 1),
        Block("nu", gamma(2, 0.1), 10),
    ),
    _stack_loss,
)


def negative_binomial(counts: Array, mean: Array, size: Array) -> Array:
    """The log likelihood of (m,) counts, for (n, m) means and (n, 1) sizes."""
    ways = -special.betaln(size, counts + 1) - np.log(size + counts)
    return (ways - size * np.log1p(mean / size) - counts * np.log1p(size / mean)).sum(axis=1)


# Wool by tension, with treatment contrasts.
_LOOMS = np.kron([[1.0, 0], [1, 1]], [[1.0, 0, 0], [1, 1, 0], [1, 0, 1]]).repeat(9, axis=0).T

WARP_BREAKS = Posterior(
    "warp-breaks",
    "Negative binomial regression with an interaction",
    (Block(indexed("beta", 6), normal(0, 3), 0), Block("size", lognormal(5, 1.5), 1)),
    lambda x: negative_binomial(data.WARP_BREAKS, np.exp(x[:, :6] @ _LOOMS), x[:, 6:]),
)


def logistic(dimension: int, rows: int = 500) -> Posterior:
    """Simulated, with neighbouring predictors correlated at 0.5 and the same signal at any size."""
    # Unlike a Generator's, this stream is the same in every release of numpy.
    random = np.random.RandomState(dimension)
    lags = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    design = np.linalg.cholesky(0.5**lags) @ random.standard_normal((dimension, rows))
    design[0] = 1
    truth = 1.5 * random.standard_normal(dimension) / np.sqrt(dimension)
    signed = design * np.where(random.logistic(size=rows) < truth @ design, -1, 1)
    return Posterior(
        f"logistic-{dimension}",
        f"Logistic regression on {rows} simulated rows",
        (Block(indexed("beta", dimension), normal(0, 2.5), 0),),
        lambda points: -np.log1p(np.exp(points @ signed)).sum(axis=1),
    )

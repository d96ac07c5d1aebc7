"""Eight schools (Rubin 1981) by quadrature, written apart from the registered model.

The priors are mu ~ Normal(0, 5) and tau ~ half-Cauchy(0, 5). Given tau, everything is jointly
normal, so each marginal is a one-dimensional mixture over tau.
"""

from functools import cache

import numpy as np
from scipy import stats

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
PRIOR_MU, PRIOR_TAU = stats.norm(0, 5), stats.halfcauchy(0, 5)
_CELLS = 400


def log_density(points):
    """The log posterior at (n, 2) values of mu and tau."""
    mu, tau = np.asarray(points, dtype=float).T
    sd = np.sqrt(ERRORS**2 + tau[:, None] ** 2)
    likelihood = stats.norm.logpdf(EFFECTS, mu[:, None], sd).sum(axis=1)
    return likelihood + PRIOR_MU.logpdf(mu) + PRIOR_TAU.logpdf(tau)


@cache
def _given_tau():
    """At equal steps of tau's prior: the likelihood, and the means and sds of mu and theta."""
    rows = []
    for tau in PRIOR_TAU.ppf((np.arange(_CELLS) + 0.5) / _CELLS):
        prior = PRIOR_MU.var() + np.diag([0] + [tau**2] * 8)
        observed = prior[1:, 1:] + np.diag(ERRORS**2)
        gain = np.linalg.solve(observed, prior[1:]).T
        likelihood = stats.multivariate_normal.pdf(EFFECTS, cov=observed)
        rows.append((likelihood, gain @ EFFECTS, np.sqrt(np.diag(prior - gain @ prior[1:]))))
    return [np.array(column) for column in zip(*rows, strict=True)]


def log_evidence():
    return float(np.log(_given_tau()[0].mean()))


@cache
def cdfs():
    """Maps mu, tau and theta[A] to theta[H] each to a grid and the CDF on it."""
    likelihood, means, sds = _given_tau()
    weights = likelihood / likelihood.sum()
    x = np.linspace(-40, 60, 501)
    names = ["mu", *(f"theta[{school}]" for school in "ABCDEFGH")]
    result = {
        name: (x, stats.norm.cdf(x[:, None], means[:, j], sds[:, j]) @ weights)
        for j, name in enumerate(names)
    }
    edges = PRIOR_TAU.ppf(np.arange(_CELLS) / _CELLS)
    return result | {"tau": (edges, np.cumsum(weights) - weights)}

"""The optimisation that several peers' documentation advises before they start."""

import numpy as np
from scipy import optimize

from benchmarks.peers.races import Meter, Simulator
from marginald_worker.inference.problem import Array

_STEP, _MOST_STEPS = 1e-6, 150
# A guess that treats exchangeable parameters alike lies on a saddle, and is nudged off it.
_NUDGE = 0.1


def first_optimum(model: Simulator, meter: Meter, rng: np.random.Generator) -> tuple[Array, Array]:
    """A mode by BFGS from the guess, and its estimate of the sds, both as the priors' scores.

    The meter counts every evaluation, and each gradient's differences as one batch.
    """
    log_likelihood = meter.counting(model.posterior.log_likelihood)

    def cost(z: Array) -> tuple[float, Array]:
        scores = np.vstack([z, z + _STEP * np.eye(len(z))])
        costs = (scores**2).sum(axis=1) / 2 - log_likelihood(model.natural(scores))
        return float(costs[0]), (costs[1:] - costs[0]) / _STEP

    start = model.guess + _NUDGE * rng.standard_normal(model.posterior.dimension)
    options = {"maxiter": _MOST_STEPS, "gtol": 1e-2}
    fit = optimize.minimize(cost, start, jac=True, method="BFGS", options=options)
    return fit.x, np.sqrt(np.abs(np.diag(fit.hess_inv)))

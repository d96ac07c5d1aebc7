"""The peers that work from predictions.

Both work on the normal scores of the priors, which keeps them inside the bounds. Neither
estimates the noise. Where its sd is unknown they are given its posterior median for nothing, and
are judged on the other parameters alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from benchmarks.peers.races import Meter, Result, Simulator, error_of_draws, simulator
from marginald_worker.inference.problem import Array

# Members, and steps of assimilation. The package's example has 100 members; 5 steps is its default.
_ENSEMBLES = ((100, 5), (400, 5), (400, 20), (1600, 20))
_STARTS = (1, 8, 32)
_STEP, _MOST_STEPS = 1e-6, 200
_DRAWS = 200_000


def _noise(model: Simulator) -> Array:
    last = model.truths[-1]
    sd = model.curve.sd(np.array([[np.interp(0.5, last.p, last.x)]]))
    return np.ravel(sd) * np.ones(len(model.curve.observed))


def smoother(race: str, seed: int, budget: int) -> Iterator[Result]:
    """ES-MDA from the package iterative_ensemble_smoother, started from draws of the prior."""
    from iterative_ensemble_smoother import ESMDA

    model, rng = simulator(race), np.random.default_rng(seed)
    for members, steps in _ENSEMBLES:
        if members * steps > budget:
            return
        meter, scores = Meter(), rng.standard_normal((model.inputs, members))
        update = ESMDA(_noise(model) ** 2, model.curve.observed, alpha=steps, seed=rng)
        for _ in range(update.num_assimilations()):
            update.prepare_assimilation(Y=meter.counting(model.predict)(model.natural(scores.T)).T)
            scores = update.assimilate_batch(X=scores)
        yield meter.result(error_of_draws(model.truths, model.natural(scores.T)))


def laplace(race: str, seed: int, budget: int) -> Iterator[Result]:
    """SciPy's trust-region Gauss-Newton, then a normal at the best optimum.

    The first start is the guess. The others are draws of the prior, and run side by side.
    """
    model, rng = simulator(race), np.random.default_rng(seed)
    starts = rng.standard_normal((_STARTS[-1], model.inputs))
    starts[0] = model.guess[: model.inputs]
    fits: list[tuple[optimize.OptimizeResult, Meter]] = []
    for count in _STARTS:
        fits += [_gauss_newton(model, start) for start in starts[len(fits) : count]]
        meter = Meter.side_by_side(meter for _, meter in fits)
        if meter.evaluations > budget:
            return
        best = min((fit for fit, _ in fits), key=lambda fit: fit.cost)
        _, lengths, axes = np.linalg.svd(best.jac, full_matrices=False)
        scores = best.x + rng.standard_normal((_DRAWS, model.inputs)) / lengths @ axes
        yield meter.result(error_of_draws(model.truths, model.natural(scores)))


def _gauss_newton(model: Simulator, start: Array) -> tuple[optimize.OptimizeResult, Meter]:
    """Each trial point goes out in one batch with its differences, as suits idle workers."""
    meter, sd = Meter(), _noise(model)
    jacobians: dict[bytes, Array] = {}

    def residuals(z: Array) -> Array:
        scores = np.vstack([z, z + _STEP * np.eye(len(z))])
        predicted = meter.counting(model.predict)(model.natural(scores))
        rows = np.hstack([(predicted - model.curve.observed) / sd, scores])
        jacobians[z.tobytes()] = (rows[1:] - rows[0]).T / _STEP
        return np.asarray(rows[0])

    fit = optimize.least_squares(
        residuals, start, lambda z: jacobians[z.tobytes()], max_nfev=_MOST_STEPS
    )
    return fit, meter

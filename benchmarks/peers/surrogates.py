"""The peers that fit a Gaussian process to the log density, set up as their documentation advises.

Both start from a first optimisation, whose evaluations count. Both ask for one point at a time.
"""

import logging
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.peers.first_optimum import first_optimum
from benchmarks.peers.races import Meter, Result, Simulator, error_of_draws, simulator
from marginald_worker.inference.problem import Array

_DRAWS = 200_000
# With fewer evaluations left after the optimisation, neither tool can start.
_FEWEST = 30
# Where a bound is needed and there is none, the prior is cut at this normal score.
_CUT_SCORE = 4.5


def _finite_bounds(model: Simulator, optimum: Array) -> Array:
    """(2, d): the bounds, or where there is none a place far out in the prior."""
    cuts = model.natural(np.outer([-1, 1], np.maximum(_CUT_SCORE, np.abs(optimum) + 1)))
    bounds = np.array([model.posterior.lower, model.posterior.upper])
    return np.where(np.isfinite(bounds), bounds, cuts)


def pyvbmc(race: str, seed: int, budget: int) -> Iterator[Result]:
    """Plausible bounds at the prior's 16% and 84%, and its default limit on evaluations.

    These log densities are finite inside the bounds, so it needs no stand-in for -Inf.
    """
    from pyvbmc import VBMC

    logging.disable()
    model, meter = simulator(race), Meter()
    posterior, log_density = model.posterior, meter.counting(model.posterior.log_density)
    optimum, _ = first_optimum(model, meter, np.random.default_rng(seed))
    is_free = np.isinf(posterior.lower) & np.isinf(posterior.upper)
    bounds = np.where(is_free, [[-np.inf], [np.inf]], _finite_bounds(model, optimum))
    plausible = model.natural(np.outer([-1, 1], np.ones(len(optimum))))
    most = min(50 * (len(optimum) + 2), budget - meter.evaluations)
    if most < _FEWEST:
        return
    sampler = VBMC(
        lambda x: float(log_density(np.reshape(x, (1, -1)))[0]),
        model.natural(optimum[None]),
        *(each[None] for each in (*bounds, *plausible)),
        options={"display": "off", "max_fun_evals": most},
        seed=seed,
    )
    try:
        draws = sampler.optimize()[0].sample(_DRAWS)[0]
    except Exception as error:
        yield _broken("PyVBMC", error, meter)
    else:
        yield meter.result(error_of_draws(model.truths, draws))


def gpry(race: str, seed: int, budget: int) -> Iterator[Result]:
    """A real -Inf, `ref_bounds` two sds about the optimum, and ten times its default limits.

    Its own sample is too small to judge at 0.01, so Markov chains on its surrogate enlarge it.
    """
    from emcee import EnsembleSampler
    from gpry.run import Runner

    logging.disable()
    np.random.seed(seed)  # noqa: NPY002
    model, meter, rng = simulator(race), Meter(), np.random.default_rng(seed)
    log_density = meter.counting(model.posterior.log_density)
    optimum, sds = first_optimum(model, meter, rng)
    bounds = _finite_bounds(model, optimum)
    reference = model.natural(optimum + np.outer([-2, 2], sds.clip(max=1))).clip(*bounds)
    most = min(int(700 * len(optimum) ** 1.5), budget - meter.evaluations)
    if most < _FEWEST:
        return
    runner = Runner(
        lambda x: float(log_density(np.reshape(x, (1, -1)))[0]),
        bounds.T,
        reference.T,
        options={"max_initial": most * 3 // 7, "max_total": most},
        seed=seed,
        verbose=0,
    )
    try:
        runner.run()
        sample = runner.last_mc_samples() or runner.generate_mc_sample()
    except Exception as error:
        yield _broken("GPry", error, meter)
        return

    def surrogate(points: Array) -> Array:
        inside = ((points > bounds[0]) & (points < bounds[1])).all(axis=1)
        return np.where(inside, runner.logp(points.clip(*bounds)), -np.inf)

    starts = rng.choice(sample["X"], 1000, p=sample["w"] / sample["w"].sum())
    starts += 1e-6 * starts.std(axis=0) * rng.standard_normal(starts.shape)
    chains = EnsembleSampler(*starts.shape, surrogate, vectorize=True)
    chains.run_mcmc(starts, 600, skip_initial_state_check=True)
    yield meter.result(error_of_draws(model.truths, chains.get_chain(discard=100, flat=True)))


def _broken(tool: str, error: Exception, meter: Meter) -> Result:
    print(f"{tool} broke down: {error!r:.200}", file=sys.stderr)
    return meter.result(np.nan)

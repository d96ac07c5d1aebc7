"""Each tool, with the settings that its own documentation recommends."""

import logging
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from benchmarks.posteriors.posterior import Posterior
from marginald_worker.inference.problem import Array
from tests.support.callback import Callback
from tests.support.service import Service

TOLERANCE = 0.01
_DYNESTY_CALLS = 250_000


@dataclass(frozen=True)
class Outcome:
    """`error` is the true worst CDF error, NaN if there was no answer. `rounds` are in sequence."""

    evaluations: int
    rounds: int
    seconds: float
    error: float
    capped: bool


class _Meter:
    """Counts what a sampler asks of a function, and its processor time: wall time at its best."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function, self.began = function, time.process_time()
        self.evaluations = self.rounds = 0

    def __call__(self, points: Array) -> Array:
        self.evaluations, self.rounds = self.evaluations + len(points), self.rounds + 1
        with np.errstate(all="ignore"):
            values = self._function(points)
        return np.where(np.isnan(values), -np.inf, values)

    def at(self, point: Array) -> float:
        return float(self(np.reshape(point, (1, -1)))[0])

    @property
    def seconds(self) -> float:
        return time.process_time() - self.began

    def outcome(self, posterior: Posterior, draws: Array, weights: Array, capped: bool) -> Outcome:
        seconds = self.seconds

        def cdf(column: Array, at: Array) -> Array:
            return (
                np.bincount(at.searchsorted(column), weights, len(at) + 1).cumsum()[:-1]
                / weights.sum()
            )

        error = posterior.reference.errors([partial(cdf, column) for column in draws.T]).max()
        self.began = time.process_time() - seconds  # scoring is not the sampler's time
        return Outcome(self.evaluations, self.rounds, seconds, float(error), capped)


def marginald(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """Through HTTP and a callback, until its own bound is met."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder) as service,
        Callback(posterior.log_density) as callback,
    ):
        began = time.perf_counter()
        result = service.solve(
            callback.request(seed, parameters=posterior.parameters, max_seconds=cap)
        )
        seconds = time.perf_counter() - began
    error = posterior.reference.errors_of_tables([(m["x"], m["cdf"]) for m in result["marginals"]])
    rounds, capped = len(callback.batches), not result["converged"]
    return Outcome(callback.evaluations, rounds, seconds, float(error.max()), capped)


def emcee(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """It has no stopping rule, so it stops as soon as its true error is within the tolerance."""
    from emcee import EnsembleSampler

    np.random.seed(seed)  # noqa: NPY002
    meter, d, rng = _Meter(posterior.log_density), posterior.dimension, np.random.default_rng(seed)
    top = optimize.minimize(
        lambda x: -max(meter.at(x), -1e300), posterior.initial, method="Powell"
    ).x
    sampler = EnsembleSampler(max(32, 4 * d), d, meter, vectorize=True)
    state = top + 1e-4 * (np.abs(top) + 1e-3) * rng.standard_normal((sampler.nwalkers, d))
    while True:
        steps = int(np.clip(sampler.iteration / 5, 200, 2e6 / (d * sampler.nwalkers)))
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        draws = sampler.get_chain(
            discard=sampler.iteration // 5, thin=1 + sampler.iteration // 4000, flat=True
        )
        outcome = meter.outcome(posterior, draws, np.ones(len(draws)), meter.seconds > cap)
        if outcome.error <= TOLERANCE or outcome.capped:
            return outcome


def nautilus(posterior: Posterior, seed: int, cap: float) -> Outcome:
    from nautilus import Sampler

    meter = _Meter(posterior.log_likelihood)
    sampler = Sampler(
        posterior.from_unit_cube,
        meter,
        posterior.dimension,
        vectorized=True,
        seed=seed,
        pass_dict=False,
    )
    finished = False
    while not finished and meter.seconds < cap:
        finished = sampler.run(timeout=cap - meter.seconds)
    draws, log_weights, _ = sampler.posterior()
    return meter.outcome(posterior, draws, np.exp(log_weights), not finished)


def dynesty(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """It takes a cap on calls, and none on time."""
    from dynesty import DynamicNestedSampler

    meter, rng = _Meter(posterior.log_likelihood), np.random.default_rng(seed)
    sampler = DynamicNestedSampler(
        meter.at, lambda u: posterior.from_unit_cube(u[None])[0], posterior.dimension, rstate=rng
    )
    sampler.run_nested(maxcall=_DYNESTY_CALLS, print_progress=False)
    results = sampler.results
    return meter.outcome(
        posterior,
        results.samples,
        results.importance_weights(),
        meter.evaluations >= _DYNESTY_CALLS,
    )


def pyvbmc(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """Given the prior's central 68% as its plausible box, and finite bounds where it needs both."""
    from pyvbmc import VBMC

    logging.disable()
    meter, rng = _Meter(posterior.log_density), np.random.default_rng(seed)
    prior = posterior.from_unit_cube(rng.random((100_000, posterior.dimension)))
    low, high, top = np.quantile(prior, [0.16, 0.84, 0.9999], axis=0)
    upper = np.where(np.isfinite(posterior.lower) & np.isinf(posterior.upper), top, posterior.upper)
    low, high = (
        np.minimum(low, posterior.initial * 0.99 - 1e-9),
        np.maximum(high, posterior.initial * 1.01 + 1e-9),
    )

    def log_density(point: Array) -> float:
        if meter.seconds > cap:
            raise TimeoutError
        return max(meter.at(point), -1e100)

    arguments = (each[None] for each in (posterior.initial, posterior.lower, upper, low, high))
    try:
        fitted, _ = VBMC(log_density, *arguments, options={"display": "off"}, seed=seed).optimize()
    except Exception as error:  # it gives no answer so far, whether it is stopped or breaks down
        if meter.seconds < cap:
            print(f"PyVBMC broke down on {posterior.name}: {error!r:.200}")
        return Outcome(meter.evaluations, meter.rounds, meter.seconds, np.nan, True)
    draws = fitted.sample(200_000)[0]
    return meter.outcome(posterior, draws, np.ones(len(draws)), False)


CONTENDERS = {
    "marginald": marginald,
    "emcee": emcee,
    "nautilus": nautilus,
    "dynesty": dynesty,
    "PyVBMC": pyvbmc,
}

"""Each tool, with the settings that its own documentation recommends.

All get the same bounds, and the same first guess if they take one. A contender takes a posterior,
a seed and a cap in seconds.
"""

import logging
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from benchmarks.peers.stored_runs import Outcome
from benchmarks.posteriors.posterior import Posterior
from marginald_worker.inference.problem import Array
from tests.support.callback import Callback
from tests.support.service import Service

TOLERANCE = 0.01
_DYNESTY_CALLS = 250_000


def pyvbmc_budget(dimension: int) -> int:
    """The most evaluations that PyVBMC makes by default."""
    return 50 * (dimension + 2)


def first_guess(posterior: Posterior) -> Array:
    """The posterior's own, or where it has none the prior's median."""
    medians = posterior.from_unit_cube(np.full((1, posterior.dimension), 0.5))[0]
    return np.where(np.isnan(posterior.initial), medians, posterior.initial)


def _boxes(posterior: Posterior, rng: np.random.Generator) -> tuple[Array, Array]:
    """Two (2, d) boxes that the surrogate tools ask for: a plausible one, and a finite one.

    The first is the prior's central 68%, widened to hold the first guess. The second is the
    bounds, with the prior's 0.01% tail cut off where there is none.
    """
    prior = posterior.from_unit_cube(rng.random((100_000, posterior.dimension)))
    bottom, low, high, top = np.quantile(prior, [0.0001, 0.16, 0.84, 0.9999], axis=0)
    guess, bounds = first_guess(posterior), np.array([posterior.lower, posterior.upper])
    margin = 0.01 * np.abs(guess) + 1e-9
    plausible = np.array([np.minimum(low, guess - margin), np.maximum(high, guess + margin)])
    return plausible, np.where(np.isfinite(bounds), bounds, [bottom, top])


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
        return Outcome(self.evaluations, self.rounds, seconds, float(error), int(capped))

    def without_answer(self) -> Outcome:
        return Outcome(self.evaluations, self.rounds, self.seconds, np.nan, 1)


def marginald(posterior: Posterior, seed: int, cap: float, **limits: int) -> Outcome:
    """Through HTTP and a callback, until its own bound is met or it reaches one of `limits`."""
    guess = first_guess(posterior)
    parameters = [
        each | {"initial": guess[k], "periodic": k in posterior.periodic}
        for k, each in enumerate(posterior.parameters)
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder) as service,
        Callback(posterior.log_density) as callback,
    ):
        began = time.perf_counter()
        job = service.submit(
            callback.request(seed, parameters=parameters, max_seconds=cap, **limits)
        )
        result = service.result(job) if service.ended(job)["status"] == "succeeded" else None
        costs = callback.evaluations, len(callback.batches), time.perf_counter() - began
    if result is None:
        return Outcome(*costs, np.nan, 1)
    error = posterior.reference.errors_of_tables([(m["x"], m["cdf"]) for m in result["marginals"]])
    return Outcome(*costs, float(error.max()), int(not result["converged"]))


def marginald_on_budget(posterior: Posterior, seed: int, cap: float) -> Outcome:
    return marginald(posterior, seed, cap, max_evaluations=pyvbmc_budget(posterior.dimension))


def emcee(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """It has no stopping rule, so it stops as soon as its true error is within the tolerance."""
    from emcee import EnsembleSampler

    np.random.seed(seed)  # noqa: NPY002
    meter, d, rng = _Meter(posterior.log_density), posterior.dimension, np.random.default_rng(seed)
    guess = first_guess(posterior)
    top = optimize.minimize(lambda x: -max(meter.at(x), -1e300), guess, method="Powell").x
    top = max(top, guess, key=meter.at)  # a line search can end outside the bounds
    sampler = EnsembleSampler(max(32, 4 * d), d, meter, vectorize=True)
    state = top + 1e-4 * (np.abs(top) + 1e-3) * rng.standard_normal((sampler.nwalkers, d))
    state = np.where(state > posterior.lower, state, 2 * posterior.lower - state)
    state = np.where(state < posterior.upper, state, 2 * posterior.upper - state)
    while True:
        steps = int(np.clip(sampler.iteration / 5, 200, 2e6 / (d * sampler.nwalkers)))
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        draws = sampler.get_chain(
            discard=sampler.iteration // 5, thin=1 + sampler.iteration // 4000, flat=True
        )
        outcome = meter.outcome(posterior, draws, np.ones(len(draws)), capped=False)
        if outcome.error <= TOLERANCE:
            return outcome
        if outcome.seconds > cap:
            return replace(outcome, unfinished=1)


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
        periodic=np.array(posterior.periodic) if posterior.periodic else None,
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
        meter.at,
        lambda u: posterior.from_unit_cube(u[None])[0],
        posterior.dimension,
        periodic=list(posterior.periodic) or None,
        rstate=rng,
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
    """It wants both bounds or neither. At the cap it is scored on its approximation so far."""
    from pyvbmc import VBMC

    logging.disable()
    meter = _Meter(posterior.log_density)
    plausible, finite = _boxes(posterior, np.random.default_rng(seed))
    unbounded = np.isinf(posterior.lower) & np.isinf(posterior.upper)
    bounds = np.where(unbounded, [[-np.inf], [np.inf]], finite)

    def log_density(point: Array) -> float:
        if meter.seconds > cap:
            raise TimeoutError
        return max(meter.at(point), -1e100)

    arguments = (each[None] for each in (first_guess(posterior), *bounds, *plausible))
    sampler = VBMC(log_density, *arguments, options={"display": "off"}, seed=seed)
    try:
        fitted, capped = sampler.optimize()[0], False
    except Exception as error:
        if meter.seconds < cap:
            print(f"PyVBMC broke down on {posterior.name}: {error!r:.200}")
            return meter.without_answer()
        fitted, capped = sampler.vp, True
    draws = fitted.sample(200_000)[0]
    return meter.outcome(posterior, draws, np.ones(len(draws)), capped)


def gpry(posterior: Posterior, seed: int, cap: float) -> Outcome:
    """Its first points are the first guess and draws from the plausible box.

    With wide priors it gives up before it has enough usable first points, so it is allowed more,
    as its message advises. Its own sample of its surrogate is too small to score at the tolerance,
    so Markov chains on the surrogate enlarge it.
    """
    from emcee import EnsembleSampler
    from gpry.run import Runner

    logging.disable()
    np.random.seed(seed)  # noqa: NPY002
    meter, rng = _Meter(posterior.log_density), np.random.default_rng(seed)
    plausible, finite = _boxes(posterior, rng)

    def stop_at_cap(runner: Runner) -> None:
        if meter.seconds > cap:
            runner.max_total = 0

    usual = int(70 * posterior.dimension**1.5)
    limits = {"max_initial": 20 * usual, "max_total": 21 * usual, "max_finite": usual}
    settings = {"options": limits, "callback": stop_at_cap, "seed": seed, "verbose": 0}
    runner = Runner(lambda x: meter.at(x), finite.T, plausible.T, **settings)
    waiting, propose = [first_guess(posterior)], runner.initial_proposer.get
    runner.initial_proposer.get = lambda rng: waiting.pop() if waiting else propose(rng=rng)
    try:
        runner.run()
        sample = runner.last_mc_samples() or runner.generate_mc_sample()
    except Exception as error:
        print(f"GPry broke down on {posterior.name}: {error!r:.200}")
        return meter.without_answer()

    def surrogate(points: Array) -> Array:
        inside = ((points > finite[0]) & (points < finite[1])).all(axis=1)
        return np.where(inside, runner.logp(points.clip(*finite)), -np.inf)

    starts = rng.choice(sample["X"], 1000, p=sample["w"] / sample["w"].sum())
    starts += 1e-6 * starts.std(axis=0) * rng.standard_normal(starts.shape)
    chains = EnsembleSampler(*starts.shape, surrogate, vectorize=True)
    chains.run_mcmc(starts, 600, skip_initial_state_check=True)
    draws = chains.get_chain(discard=100, flat=True)
    return meter.outcome(posterior, draws, np.ones(len(draws)), not runner.has_converged)


OURS = {"marginald": marginald, "marginald on PyVBMC's budget": marginald_on_budget}
PEERS = {"emcee": emcee, "dynesty": dynesty, "nautilus": nautilus, "PyVBMC": pyvbmc, "GPry": gpry}

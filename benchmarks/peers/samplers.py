"""The peers that sample a log density, each set up as its own documentation advises."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.peers.first_optimum import first_optimum
from benchmarks.peers.races import WORKERS, Meter, Result, error_of_draws, simulator, with_gradient
from marginald_worker.inference.problem import Array

_CHECKPOINTS = (3000, 10_000, 30_000, 100_000, 300_000)
_NUTS_CHAINS, _NUTS_DRAWS = 6, (30, 100, 300, 1000)


def emcee(race: str, seed: int, budget: int) -> Iterator[Result]:
    """Started in a tiny ball about an optimum, with the first third of each chain discarded.

    Half of the walkers move at once, so there are two for each worker. Where there are several
    modes, it has the differential-evolution moves that its tutorial advises.
    """
    from emcee import EnsembleSampler, State, moves

    model, meter, rng = simulator(race), Meter(), np.random.default_rng(seed)
    posterior, walkers = model.posterior, 2 * WORKERS
    optimum, _ = first_optimum(model, meter, rng)
    mixture = [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)] if posterior.modes else None

    def log_density(points: Array) -> Array:
        """A point outside the bounds is refused without a run."""
        inside = ((points > posterior.lower) & (points < posterior.upper)).all(axis=1)
        values = np.full(len(points), -np.inf)
        values[inside] = meter.counting(posterior.log_density)(points[inside])
        return values

    chains = EnsembleSampler(walkers, len(optimum), log_density, moves=mixture, vectorize=True)
    ball = model.natural(optimum + 1e-4 * rng.standard_normal((walkers, len(optimum))))
    state = State(ball, random_state=np.random.RandomState(seed).get_state())
    for total in sorted({min(each, budget) for each in _CHECKPOINTS}):
        if (steps := (total - meter.evaluations) // walkers - 1) > 0:
            state = chains.run_mcmc(state, steps, skip_initial_state_check=True)
            draws = chains.get_chain(discard=chains.iteration // 3, flat=True)
            yield meter.result(error_of_draws(model.truths, draws))


def nuts(race: str, seed: int, budget: int) -> Iterator[Result]:
    """nutpie with its default warm-up, judged on the first draws of chains that run side by side.

    Each leapfrog step is one evaluation, those of the warm-up included.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    case = with_gradient(race)
    d = case.problem.dimension

    def log_density(x: Array) -> tuple[float, Array]:
        values = case.problem.evaluate(x[None])
        return float(values.log_density[0]), values.gradient[0]

    def make_output(*_: int) -> Callable[[Array], dict[str, Array]]:
        return lambda x: {"x": x.copy()}

    model = from_pyfunc(d, lambda: log_density, make_output, [np.dtype(float)], [(d,)], ["x"])
    trace = nutpie.sample(
        model, draws=_NUTS_DRAWS[-1], chains=_NUTS_CHAINS, cores=1, seed=seed, progress_bar=False
    )
    warm_up = trace.warmup_sample_stats["n_steps"].values.sum(axis=1)
    for count in _NUTS_DRAWS:
        steps = warm_up + trace.sample_stats["n_steps"].values[:, :count].sum(axis=1)
        if steps.sum() <= budget:
            draws = trace.posterior["x"].values[:, :count].reshape(-1, d)
            yield Result(int(steps.sum()), int(steps.max()), error_of_draws(case.parameters, draws))


def nautilus(race: str, seed: int, budget: int) -> Iterator[Result]:
    """With its defaults, in batches that fill the workers."""
    from nautilus import Sampler

    model, meter = simulator(race), Meter()
    posterior = model.posterior
    sampler = Sampler(
        posterior.from_unit_cube,
        meter.counting(posterior.log_likelihood),
        posterior.dimension,
        n_batch=4 * WORKERS,
        vectorized=True,
        pass_dict=False,
        seed=seed,
    )
    sampler.run(n_like_max=budget)
    draws, log_weights, _ = sampler.posterior()
    yield meter.result(error_of_draws(model.truths, draws, np.exp(log_weights)))


def dynesty(race: str, seed: int, budget: int) -> Iterator[Result]:
    """The dynamic sampler with its defaults. Its turns assume that a pool is always kept full."""
    from dynesty import DynamicNestedSampler

    model, meter = simulator(race), Meter()
    log_likelihood = meter.counting(model.posterior.log_likelihood)
    sampler = DynamicNestedSampler(
        lambda x: float(log_likelihood(x[None])[0]),
        lambda u: model.posterior.from_unit_cube(u[None])[0],
        model.posterior.dimension,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(maxcall=budget, print_progress=False)
    draws, weights = sampler.results.samples, sampler.results.importance_weights()
    yield Meter([meter.evaluations]).result(error_of_draws(model.truths, draws, weights))

"""Calibrations with known answers, and what a refinement or a resumed job pays."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.loop import solve
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.observations import Named, Observations, Series
from marginald_worker.inference.posterior.priors import LoguniformPrior, NormalPrior, UniformPrior
from marginald_worker.inference.problem import Problem, Values
from tests.support.problems import FREE, check, codes, problem, product_of

TIME = np.linspace(0.5, 10, 20)
NOISE = np.random.default_rng(1).standard_normal(len(TIME))
DATA = 20 * np.exp(-0.3 * TIME) + NOISE
BOUNDS = np.array([[1, 100], [0.01, 10], [0.01, 10]])
GRIDS = np.linspace(17.5, 24, 61), np.linspace(0.24, 0.37, 61), np.linspace(0.2, 1.4, 71)


def decay(x, times=TIME):
    return x[:, :1] * np.exp(-x[:, 1:2] * times)


class Job:
    """Keeps what the service would: every run, and the last checkpoint."""

    def __init__(self, posterior, seed=1, stored=None, **options):
        self.runs, self.rounds, self.checkpoints, self.paid = dict(stored or {}), [], [], 0

        def evaluate(x):
            self.rounds.append(x)
            is_new = np.array([row.tobytes() not in (stored or ()) for row in x])
            self.paid += int(is_new.sum())
            answers = [
                posterior.evaluate(row[None]) if new else stored[row.tobytes()]
                for row, new in zip(x, is_new, strict=True)
            ]
            self.runs |= {row.tobytes(): each for row, each in zip(x, answers, strict=True)}
            return Values.join(answers)

        def offer(make):
            self.checkpoints.append((len(self.rounds), make))

        self.problem = posterior
        watched = replace(posterior, evaluate=evaluate, offer_checkpoint=offer)
        self.estimate = solve(watched, AdaptiveOptions(**options), np.random.default_rng(seed))

    def refined(self, posterior, widen=lambda values: values):
        x = np.array([np.frombuffer(key) for key in self.runs])
        earlier = [None, (x, widen(Values.join(list(self.runs.values()))))]
        return Job(
            replace(
                posterior,
                take_earlier=lambda: earlier.pop() if earlier[1:] else None,
                former_checkpoint=self.checkpoints[-1][1](),
                searched_before=True,
            )
        )


def calibration(series, simulate=decay, **changes):
    def evaluate(x):
        assert x.shape[1] == 2, "the noise is never sent"
        return replace(Values.plain(np.zeros(len(x))), predictions=simulate(x))

    families = UniformPrior(), LoguniformPrior(), LoguniformPrior()
    priors = {j: BoundedPrior(each, *BOUNDS[j]) for j, each in enumerate(families)}
    whole = Problem(("start", "rate", "sd"), *BOUNDS.T, np.full(3, np.nan), evaluate, 0.01, 5000)
    return replace(
        whole, priors=priors, observations=Observations((series,)), unsent=(2,), **changes
    )


def by_grid(log_likelihood):
    """The CDFs and the log evidence, from the log likelihood of predictions and an sd."""
    start, rate, sd = (each.ravel() for each in np.meshgrid(*GRIDS, indexing="ij"))
    log_p = log_likelihood(np.column_stack([start, rate]), sd[:, None]).sum(axis=1)
    log_p += np.log(np.prod([g[1] - g[0] for g in GRIDS]) / (99 * rate * sd * np.log(1e3) ** 2))
    mass, cdfs = special.softmax(log_p).reshape([len(g) for g in GRIDS]), []
    for j, grid in enumerate(GRIDS):
        own = np.moveaxis(mass, j, 0).sum(axis=(1, 2))
        cdfs.append(partial(np.interp, xp=grid, fp=own.cumsum() - own / 2))
    return cdfs, special.logsumexp(log_p)


@pytest.fixture(scope="module")
def cold():
    return Job(calibration(Series("y", DATA, sd=Named(2))))


def test_a_curve_with_unknown_noise_takes_hundreds_of_runs(cold):
    check(cold.estimate, *by_grid(lambda x, sd: stats.norm.logpdf(DATA, decay(x), sd)))
    assert cold.estimate.evaluations < 400
    assert "16 random starts" in cold.estimate.method["search"]


def test_the_bound_is_made_of_the_parts_that_are_reported(cold):
    parts = cold.estimate.method["error_parts"]
    measured = parts["sampling"] + parts["unsampled"] + parts["tabulating"]
    others = parts["quantities"], parts["unseen"], parts["previous"]
    assert cold.estimate.cdf_error == pytest.approx(max(measured, *others))


def test_another_noise_family_pays_for_few_runs(cold):
    job = cold.refined(calibration(Series("y", DATA, "student_t", sd=Named(2), df=4.0)))
    check(job.estimate, *by_grid(lambda x, sd: stats.t.logpdf(DATA, 4, decay(x), sd)))
    assert job.paid <= 64


def test_a_longer_series_pays_for_a_sample_and_no_search(cold):
    times = np.r_[TIME, 11:16]
    data = np.r_[DATA, 20 * np.exp(-0.3 * times[20:]) + NOISE[:5]]

    def widen(values):
        longer = np.pad(values.predictions, ((0, 0), (0, 5)), constant_values=np.nan)
        return replace(values, predictions=longer)

    job = cold.refined(
        calibration(Series("y", data, sd=Named(2)), lambda x: decay(x, times)), widen
    )
    check(job.estimate, *by_grid(lambda x, sd: stats.norm.logpdf(data, decay(x, times), sd)))
    assert job.paid < cold.paid / 2


def test_a_wider_prior_costs_nothing():
    def normal(sd):
        priors = {j: BoundedPrior(NormalPrior(sd=sd), *FREE) for j in range(2)}
        return replace(problem(*product_of(stats.norm(1), stats.norm(-1))), priors=priors)

    job = Job(normal(5)).refined(normal(10))
    cdfs = [stats.norm(mean / 1.01, 1.01**-0.5).cdf for mean in (1, -1)]
    check(job.estimate, cdfs, 2 * stats.norm.logpdf(1, 0, 101**0.5))
    assert job.paid == 0


@pytest.mark.parametrize("kind", ["calibration", "log density"])
def test_a_job_goes_on_from_any_checkpoint_with_the_very_same_points(cold, kind):
    whole = cold
    if kind == "log density":
        whole = Job(problem(*product_of(stats.gamma(3), stats.t(8)), tolerance=0.02))
    for rounds, make in whole.checkpoints[::2]:
        job = Job(replace(whole.problem, checkpoint=make()), stored=whole.runs)
        assert job.paid == 0
        # One round reads the journal, however many steps lie behind it.
        assert len(job.rounds) == 1 + len(whole.rounds[rounds:])
        assert job.estimate.cdf_error == whole.estimate.cdf_error
        assert job.estimate.evaluations == whole.estimate.evaluations


def test_a_stochastic_simulator_is_averaged_over():
    rng = np.random.default_rng(2)

    def simulate(x):
        return decay(x) + 0.03 * rng.standard_normal((len(x), len(TIME)))

    estimate = Job(calibration(Series("y", DATA, sd=Named(2)), simulate, tolerance=0.04)).estimate
    truth = by_grid(lambda x, sd: stats.norm.logpdf(DATA, decay(x), np.hypot(sd, 0.03)))
    check(estimate, *truth, tolerance=0.04)
    assert "noisy_density" in codes(estimate)


def test_many_workers_are_kept_busy():
    job = Job(calibration(Series("y", DATA, sd=Named(2)), workers=32))
    assert job.estimate.converged
    assert sum(-(-len(x) // 32) for x in job.rounds) < 40

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.estimate import Table
from marginald_worker.inference.posterior import priors
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.results.tabulate import mass_at_bound, of_parameter
from marginald_worker.inference.results.tails import heavy_tails
from tests.support.problems import problem

LEVELS = stats.norm.cdf(np.linspace(-4.7, 4.7, 2001))


def marginal_of(truth, prior=None):
    x, bounds = truth.ppf(LEVELS), truth.support()
    declared = {0: BoundedPrior(prior, *bounds)} if prior else {}
    posed = replace(problem(truth.logpdf, [bounds]), priors=declared)
    return of_parameter(posed, 0, Table(x, truth.pdf(x), LEVELS), 0.01)


@pytest.mark.parametrize("truth", [stats.lognorm(1.5), stats.weibull_min(0.4), stats.t(4)])
def test_a_long_tail_that_has_an_sd_gets_one(truth):
    assert marginal_of(truth).sd == pytest.approx(truth.std(), rel=0.05)


def test_a_small_mode_far_away_is_not_a_heavy_tail():
    x = np.linspace(-5, 45, 5001)
    pdf, cdf = (f(x[:, None], [0, 40]) @ [0.99, 0.01] for f in (stats.norm.pdf, stats.norm.cdf))
    found = of_parameter(problem(None, [(-np.inf, np.inf)]), 0, Table(x, pdf, cdf), 0.01)
    assert found.sd == pytest.approx(np.sqrt(1 + 0.99 * 0.01 * 40**2), rel=0.01)


@pytest.mark.parametrize(
    ("truth", "has_mean"),
    [(stats.t(2), True), (stats.invgamma(2), True), (stats.halfcauchy(), False)],
)
def test_a_missing_sd_is_explained(truth, has_mean):
    found = marginal_of(truth)
    assert (found.sd, found.mean is not None) == (None, has_mean)
    (notice,) = heavy_tails([found])
    assert (notice.code, notice.parameter, notice.blocking) == ("heavy_tail", "p1", False)


def test_a_prior_gives_an_sd_only_if_the_marginal_reaches_its_tail():
    assert marginal_of(stats.t(2), priors.NormalPrior(sd=10)).sd is not None
    assert marginal_of(stats.t(2), priors.NormalPrior(sd=1e6)).sd is None


@pytest.mark.parametrize(
    ("prior", "lower", "warned"),
    [
        (priors.ExponentialPrior(rate=1), 0, False),
        (priors.ExponentialPrior(rate=1), 2, True),
        (None, 0, True),
    ],
)
def test_only_a_bound_that_could_be_wider_is_warned_of(prior, lower, warned):
    declared = prior and BoundedPrior(prior, lower, np.inf)
    assert bool(mass_at_bound(marginal_of(stats.expon(lower)), lower, np.inf, declared)) == warned

"""The adaptive method on curved ridges, funnels and hierarchies."""

import numpy as np
import pytest
from scipy import stats

from tests.support import eight_schools
from tests.support.problems import FREE, POSITIVE, adapt, cdf_error, check

NORMAL = stats.norm()


def on_grid(x, density):
    """The CDF, and the log of the integral."""
    cdf = density.cumsum() / density.sum()
    return lambda at: np.interp(at, x, cdf), np.log(np.trapezoid(density, x))


def spread_of(effects, error, prior_mean):
    """The same for the spread of a normal hierarchy, whose groups integrate out exactly."""
    tau = np.linspace(0, 30, 30_001)
    likelihood = stats.norm.pdf(effects, 0, np.hypot(tau, error)).prod(axis=0)
    return on_grid(tau, likelihood * np.exp(-tau / prior_mean))


def test_a_thin_curved_ridge_is_followed_to_its_ends():
    estimate = adapt(
        lambda x, y: stats.norm.logpdf(x, 1, 3) + stats.norm.logpdf(y, x**2, 0.3), [FREE] * 2
    )
    check(estimate, [stats.norm(1, 3).cdf, None])


def test_a_deep_funnel():
    def log_density(v, *x):
        return stats.norm.logpdf(v, 0, 3) + stats.norm.logpdf(x, 0, np.exp(v / 2)).sum(axis=0)

    check(adapt(log_density, [FREE] * 6), [stats.norm(0, 3).cdf] + [None] * 5)


@pytest.fixture(scope="module")
def centred_schools():
    """The estimate, and the true CDFs. The budget is for sampling, and leaves no room to search."""

    def log_density(mu, tau, *theta):
        effects = stats.norm.logpdf(
            eight_schools.EFFECTS, np.transpose(theta), eight_schools.ERRORS
        )
        priors = eight_schools.PRIOR_MU.logpdf(mu) + eight_schools.PRIOR_TAU.logpdf(tau)
        return effects.sum(axis=1) + stats.norm.logpdf(theta, mu, tau).sum(axis=0) + priors

    truth = eight_schools.cdfs()
    names = ["mu", "tau", *(f"theta[{school}]" for school in "ABCDEFGH")]
    cdfs = [lambda x, name=name: np.interp(x, *truth[name]) for name in names]
    return adapt(log_density, [FREE, POSITIVE] + [FREE] * 8, one_mode=True, budget=8000), cdfs


def test_a_centred_hierarchy_from_the_neck_of_its_funnel(centred_schools):
    check(*centred_schools, eight_schools.log_evidence())


def test_a_centred_hierarchy_claims_no_more_than_it_has(centred_schools):
    estimate, cdfs = centred_schools
    assert cdf_error(estimate.marginals, cdfs) <= min(estimate.cdf_error, 0.05)


@pytest.mark.parametrize("scale_first", [True, False])
def test_a_non_centred_hierarchy_whose_data_are_informative(scale_first):
    """The joint mode lies at a spread far above any that has mass."""
    effects = 3 * NORMAL.ppf(np.arange(1, 11) / 11)[:, None]

    def log_density(*x):
        tau, z = (x[0], np.array(x[1:])) if scale_first else (x[-1], np.array(x[:-1]))
        return (stats.norm.logpdf(effects, tau * z, 0.5) + NORMAL.logpdf(z)).sum(axis=0) - tau / 10

    cdf, log_evidence = spread_of(effects, 0.5, 10)
    order = slice(None, None, 1 if scale_first else -1)
    estimate = adapt(log_density, ([POSITIVE] + [FREE] * 10)[order], budget=8000)
    check(estimate, ([cdf] + [None] * 10)[order], log_evidence)


@pytest.mark.parametrize("seed", [7, 8])
def test_a_centred_hierarchy_whose_climb_stalls_above_the_neck(seed):
    effects = 3 * NORMAL.ppf(np.arange(1, 5) / 5)[:, None]

    def log_density(tau, *theta):
        groups = stats.norm.logpdf(effects, theta, 1.2) + stats.norm.logpdf(theta, 0, tau)
        return groups.sum(axis=0) - tau / 3

    cdf, log_evidence = spread_of(effects, 1.2, 3)
    check(adapt(log_density, [POSITIVE] + [FREE] * 4, seed), [cdf] + [None] * 4, log_evidence)


@pytest.mark.parametrize(("bounds", "seed"), [(POSITIVE, 4), (POSITIVE, 7), (FREE, 1), (FREE, 7)])
def test_only_a_product_is_known(bounds, seed):
    """A hyperbola has long arms, and with no bound, a second branch beyond a valley."""

    def log_density(a, b):
        return stats.norm.logpdf([a, b], 0, 2).sum(axis=0) + stats.norm.logpdf(2, a * b, 0.2)

    a = np.linspace(max(bounds[0], -20), 20, 40_001)
    cdf, log_evidence = on_grid(
        a, stats.norm.pdf(a, 0, 2) * stats.norm.pdf(2, 0, np.hypot(2 * a, 0.2))
    )
    check(adapt(log_density, [bounds, FREE], seed, budget=5000), [cdf, None], log_evidence)


def test_the_tip_of_a_horseshoe_is_not_taken_for_a_funnel():
    def log_density(y, x, *others):
        horseshoe = stats.norm.logpdf(x, 0, 1.5) + stats.norm.logpdf(y, x**2, 0.5)
        return horseshoe + NORMAL.logpdf(others).sum(axis=0)

    estimate = adapt(log_density, [FREE] * 8, budget=3000)
    check(estimate, [None, stats.norm(0, 1.5).cdf] + [NORMAL.cdf] * 6)

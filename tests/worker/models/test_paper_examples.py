import numpy as np
import pytest
from scipy import stats

from benchmarks.posteriors.exact_marginals import exact_marginals
from marginald_worker.models.paper_examples import FACTORS, GAMMA_PRIORS
from marginald_worker.models.registry import Registry


@pytest.mark.parametrize("name", FACTORS)
def test_the_density_is_the_product_of_its_exact_marginals(name):
    marginals = exact_marginals(name)
    rng = np.random.default_rng(1)
    points = np.column_stack([marginal.sample(20, rng=rng) for marginal in marginals])
    model = Registry.load().bind(name, None)

    expected = sum(marginal.logpdf(x) for marginal, x in zip(marginals, points.T, strict=True))
    np.testing.assert_allclose(model.log_density(points), expected, rtol=1e-10)
    for parameter, marginal in zip(model.parameters, marginals, strict=True):
        bounds = parameter.get("lower", -np.inf), parameter.get("upper", np.inf)
        assert bounds == marginal.support()


def test_a_gamma_posterior_is_its_prior_times_an_exponential_likelihood():
    rate = np.array([1.0, 2, 3, 4])
    for prior, posterior in zip(GAMMA_PRIORS, exact_marginals("gamma-12d"), strict=True):
        log_prior = stats.gamma.logpdf(rate, prior.shape, scale=1 / prior.rate)
        waits = -np.diff(posterior.logpdf(rate) - log_prior - np.log(rate))
        assert waits[0] > 0
        np.testing.assert_allclose(waits, waits[0])

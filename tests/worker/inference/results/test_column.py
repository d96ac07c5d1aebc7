import numpy as np
from scipy import stats

from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.results.quantities.column import Column


def test_a_latent_that_the_parameters_hardly_move_is_exact_from_few_points():
    mean, sd = 0.02 * np.random.default_rng(1).standard_normal(96), np.ones(96)
    sample = Weighted.from_logs(np.zeros(96), np.arange(96) % 24)
    table = Column("theta", mean, sd, sample).marginal()[0].table
    exact = stats.norm.cdf(table.x[:, None], mean, sd).mean(axis=1)
    assert np.abs(table.cdf - exact).max() < 1e-4

import numpy as np
from scipy import stats

from marginald_worker.inference.estimate import Marginal, Table
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.results.draws import Pool, matched_draws


def test_draws_from_a_few_heavy_points_fill_the_plane_and_keep_their_correlation():
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 201)
    points = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000)
    log_weight = np.where(np.arange(4000) < 12, 0.0, -30.0)
    pool = Pool(points, Weighted.from_logs(log_weight, np.zeros(4000, dtype=int)))
    normal = Marginal("a", Table(x, stats.norm.pdf(x), stats.norm.cdf(x)), 0, 1, None)
    draws = matched_draws([normal] * 2, pool, pool.resampled(rng), rng)
    counts = np.histogram2d(*stats.norm.cdf(draws.values.T), bins=6)[0]
    assert (counts > 0).mean() > 0.8  # twelve clumps would fill a third of the cells
    assert abs(np.corrcoef(draws.values.T)[0, 1] - np.corrcoef(points[:12].T)[0, 1]) < 0.2

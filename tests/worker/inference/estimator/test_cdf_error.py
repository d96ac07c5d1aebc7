import numpy as np
import pytest

from marginald_worker.inference.adaptive.diagnostics import pareto_shape
from marginald_worker.inference.estimator.cdf_error import BatchSums, Bootstrap
from marginald_worker.inference.numerics.weighted import bound


@pytest.mark.parametrize("groups", [16, 200])
def test_the_bound_covers_the_error_about_as_often_as_it_says(groups):
    rng, edges, covered = np.random.default_rng(0), np.linspace(0.02, 0.98, 49)[None], []
    for _ in range(200):
        group = np.arange(400) % groups
        sums = BatchSums.of(edges, rng.random((400, 1)), np.full(400, 1 / 400), group, groups)
        cdf = sums.below.sum(axis=0)
        covered.append(np.abs(cdf - edges).max() <= bound(Bootstrap([sums], cdf).worst()))
    assert 0.92 <= np.mean(covered) < 1


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail(shape):
    log_weight = shape * np.random.default_rng(0).exponential(size=20_000)
    assert pareto_shape(log_weight) == pytest.approx(shape, rel=0.15)

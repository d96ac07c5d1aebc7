import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.estimate import Table
from marginald_worker.inference.results.summaries import (
    highest_density_region,
    mode_of,
    quantiles_at,
)


def table_of(distribution):
    x = distribution.ppf(np.linspace(1e-5, 1 - 1e-5, 250))
    x = np.union1d(x, np.linspace(x[0], x[-1], 251)[1:-1] + 1e-7)
    return Table(x, distribution.pdf(x), distribution.cdf(x))


def test_gamma_mode_and_quantiles():
    table = table_of(stats.gamma(3))
    assert mode_of(table) == pytest.approx(2, abs=1e-3)
    assert quantiles_at(table, [0.5])[0] == pytest.approx(stats.gamma(3).median(), abs=1e-3)


@pytest.mark.parametrize(
    ("distribution", "level", "expected"),
    [
        (stats.norm(), 0.95, (-1.96, 1.96)),
        (stats.norm(), 0.5, (-0.674, 0.674)),
        (stats.expon(), 0.95, (0, 2.996)),
        (stats.uniform(), 0.95, (0.025, 0.975)),
    ],
)
def test_region_in_one_piece(distribution, level, expected):
    (piece,) = highest_density_region(table_of(distribution), level)
    assert piece == pytest.approx(expected, abs=0.02)


def test_region_of_two_humps_has_two_pieces():
    x = np.linspace(-9, 9, 721)
    left, right = stats.norm(-4), stats.norm(4)
    table = Table(x, (left.pdf(x) + right.pdf(x)) / 2, (left.cdf(x) + right.cdf(x)) / 2)
    expected = [(-5.96, -2.04), (2.04, 5.96)]
    np.testing.assert_allclose(highest_density_region(table, 0.95), expected, atol=0.03)

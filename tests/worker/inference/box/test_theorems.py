"""Section 3 of the paper."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.box import fits
from marginald_worker.inference.box.projection import project
from tests.support.problems import cdf_error, over_box, product_of

N, M = 6, 40


def projected(t, density, cell, cells):
    volume = np.full(len(t), 1 / len(t))
    return project(t, cell, cells, volume, density * volume, np.zeros(len(t), dtype=int))


@pytest.fixture
def slices():
    """N abscissae with M values on each."""
    node = np.repeat(np.arange(N), M)
    t = (node + 0.3) / N
    return t, np.random.default_rng(0).gamma(1 + 5 * t), node


def curve(projection, degree):
    return next(fits.polynomials(projection, [degree])).rows


def test_weighted_and_ordinary_least_squares_agree_at_degree_n_less_1(slices):
    ordinary, grid = projected(*slices, N), np.linspace(0, 1, 30)
    weights = 1 / slices[1].reshape(N, M).var(axis=1)
    weighted = replace(ordinary, volume=ordinary.volume * weights, mass=ordinary.mass * weights)
    assert curve(weighted, N - 1)(grid) == pytest.approx(curve(ordinary, N - 1)(grid))
    assert curve(weighted, 2)(grid) != pytest.approx(curve(ordinary, 2)(grid))


def test_the_fit_is_the_regression_on_every_point_and_passes_through_the_means(slices):
    t, density, _ = slices
    for degree in (2, N - 1):
        regression = np.polynomial.Polynomial.fit(t, density, degree)
        assert curve(projected(*slices, N), degree)(t)[0] == pytest.approx(regression(t))
    assert regression(t[::M]) == pytest.approx(density.reshape(N, M).mean(axis=1))


def test_the_fit_passes_through_the_means_of_parts_only_at_their_centres():
    rng = np.random.default_rng(0)
    t = (np.arange(N * M) + 0.5) / (N * M)
    density, centres = rng.gamma(1 + 5 * t), (np.arange(N) + 0.5) / N
    scatter, means = (
        projected(t, density, np.arange(N * M), N * M),
        density.reshape(N, M).mean(axis=1),
    )
    assert curve(scatter.in_parts(N), N - 1)(centres)[0] == pytest.approx(means)
    assert curve(scatter, N - 1)(centres)[0] != pytest.approx(means, rel=1e-3)


@pytest.mark.parametrize(("point_set", "fit"), [("slices", "polynomial"), ("korobov", "bins")])
def test_the_error_falls_as_n_and_m_grow(point_set, fit):
    truths = [stats.truncexpon(6), stats.beta(3, 6), stats.beta(4, 2)]
    errors = []
    for n, m in ((3, 32), (6, 256), (16, 4096)):
        options = {"point_set": point_set, "fit": fit, "nodes": n, "points": 3 * n * m}
        estimate = over_box(*product_of(*truths), support="bounds", **options)
        errors.append(cdf_error(estimate.marginals, [truth.cdf for truth in truths]))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.posterior.space import Axis
from marginald_worker.inference.results.logspline import smooth_table
from marginald_worker.inference.results.summaries import mode_of


@pytest.mark.parametrize(
    "truth",
    [
        stats.norm(),
        stats.expon(),
        stats.beta(0.5, 2),
        stats.rv_histogram(([4, 1, 1], [0, 1, 2, 3])),
    ],
    ids=["normal", "finite at its bound", "pole", "jump"],
)
def test_smoothing_removes_noise_and_keeps_the_shape(truth):
    axis, rng = Axis.between(*truth.support(), truth.median()), np.random.default_rng(0)
    levels = np.r_[1e-5, 1e-4, 1e-3, np.arange(1, 200) / 200, 0.999, 0.9999, 0.99999]
    noisy = levels + rng.normal(0, 5e-4, len(levels)) * np.sqrt(levels * (1 - levels))
    table, fitted = smooth_table(axis, axis.mapped(truth.ppf(levels)), noisy, 1e-6, 0.002)
    assert fitted == pytest.approx(levels, abs=0.003)
    x = truth.ppf([0.05, 0.3, 0.9])
    assert np.interp(x, table.x, table.density) == pytest.approx(truth.pdf(x), rel=0.05)


@pytest.mark.parametrize("sd", [1e-2, 1e-5])
def test_narrow_modes_far_apart_each_get_a_smooth_curve(sd):
    means, weights = np.array([-1.0, 0.3, 1.0]), np.array([0.6, 0.02, 0.38])
    edges = np.add.outer(means, sd * np.linspace(-5, 5, 41)).ravel()
    cdf = stats.norm.cdf(edges[:, None], means, sd) @ weights
    table, fitted = smooth_table(Axis.between(-np.inf, np.inf, 0), edges, cdf, 1e-6, 0.001)
    assert fitted == pytest.approx(cdf, abs=0.001)
    peaks = np.interp([*means, -0.4], table.x, table.density) * sd / stats.norm.pdf(0)
    assert peaks == pytest.approx([*weights, 0], rel=0.05)


@pytest.mark.parametrize("needle", [0.3, 2.5, 6.0])
def test_one_heavy_point_in_a_rough_answer_is_not_drawn_as_a_needle(needle):
    edges = np.union1d(np.linspace(-7, 7, 141), needle + np.array([-1e-6, 1e-6]))
    cdf = 0.92 * stats.norm.cdf(edges) + 0.08 * (edges > needle)
    table, _ = smooth_table(Axis.between(-np.inf, np.inf, 0), edges, cdf, 1e-6, 0.05)
    assert table.density.max() < 0.5
    assert abs(mode_of(table)) < 0.5


def test_real_modes_stay_apart_in_a_rough_answer():
    edges = np.add.outer([-1, 1], 0.01 * np.linspace(-5, 5, 81)).ravel()
    cdf = stats.norm.cdf(edges[:, None], [-1, 1], 0.01).mean(axis=1)
    _, fitted = smooth_table(Axis.between(-np.inf, np.inf, 0), edges, cdf, 1e-6, 0.03)
    assert fitted == pytest.approx(cdf, abs=0.05)

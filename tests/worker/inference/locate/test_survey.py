import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.density import Density
from marginald_worker.inference.locate.starts import is_tame
from marginald_worker.inference.locate.survey import Survey
from marginald_worker.inference.target import Target
from tests.support.problems import FREE, POSITIVE, problem

TIMES = np.linspace(0, 10, 25)[:, None] ** 1.1


def surveyed(log_density, bounds, seed=1):
    survey = Survey(Target(Density(problem(log_density, bounds))), np.random.default_rng(seed))
    survey.find_modes()
    return survey


def regression(a, b, sigma):
    return stats.norm.logpdf(3e4 + 50 * TIMES + 900 * np.sin(9 * TIMES), a + b * TIMES, sigma).sum(
        axis=0
    )


def wave(amplitude, frequency):
    return stats.norm.logpdf(np.sin(3.1 * TIMES), amplitude * np.sin(frequency * TIMES), 0.5).sum(
        axis=0
    )


def test_a_normal_is_fitted_exactly():
    normal = stats.multivariate_normal([1e3, -2], [[4, 1.99], [1.99, 1]])
    (mode,) = surveyed(lambda *x: np.atleast_1d(normal.logpdf(np.transpose(x))), [FREE] * 2).modes
    assert mode.location == pytest.approx(normal.mean)
    assert mode.root @ mode.root.T == pytest.approx(normal.cov, rel=1e-4)


def test_a_regression_is_searched_briefly_and_a_wave_is_not():
    assert surveyed(regression, [FREE, FREE, POSITIVE]).climbs <= 3
    target = Target(Density(problem(wave, [(0, 3), (0, 10)])))
    points = np.zeros((1, 2))
    assert not is_tame(target, points, target(points), 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_of_many_modes_is_found(seed):
    survey = surveyed(wave, [(0, 3), (0, 10)], seed)
    best, space = survey.modes[0], survey.target.space
    assert space.natural(best.location)[1] == pytest.approx(3.1, abs=0.05)
    # A climb may stop within 1.5 nats of the top.
    assert best.height > survey.target(space.mapped(np.array([[1, 3.1]])))[0] - 1.5


def test_swapped_labels_give_two_modes():
    def log_density(a, b):
        return np.logaddexp(-((a - 40) ** 2) - (b - 90) ** 2, -((a - 90) ** 2) - (b - 40) ** 2)

    modes = surveyed(log_density, [FREE] * 2).modes
    assert sorted(round(mode.location[0]) for mode in modes) == [40, 90]


def test_a_ridge_is_traced_along_the_parameter_that_it_follows():
    survey = surveyed(lambda y, x: -((x - 1) ** 2) / 20 - 5 * (y - x**2) ** 2, [FREE] * 2)
    ridge = survey.atlas.ridge_of(*survey.modes)
    y, x = np.transpose([piece.location for piece in ridge.pieces])
    assert ridge.axis == 1
    assert y == pytest.approx(x**2, abs=0.2)
    assert (x[0] < -9, x[-1] > 11) == (True, True)

import numpy as np
import pytest

from marginald_worker.inference.density import Density
from marginald_worker.inference.locate.batching import run
from marginald_worker.inference.locate.climb import Footing, Mode
from marginald_worker.inference.locate.scales import head_start, likeliest_scale, suspected_scales
from marginald_worker.inference.target import Target
from tests.support.problems import FREE, POSITIVE, problem


def target_of(log_density, bounds):
    return Target(Density(problem(log_density, bounds)))


def funnel(*x):
    """Given x[2], each other has sd exp(x[2] / 2), so the mass lies 2 sds above the mode."""
    return -((x[2] ** 2) + (np.delete(x, 2, axis=0) ** 2).sum(axis=0) * np.exp(-x[2])) / 2


def test_a_scale_is_found_with_the_shift_of_its_mass():
    target, mode = target_of(funnel, [FREE] * 5), Mode(np.zeros(5), 0.0, np.eye(5))
    assert run(likeliest_scale(mode, target.space, True), target) == (2, pytest.approx(2))


def test_with_no_suspects_only_a_thorough_test_costs_anything():
    target, mode = target_of(funnel, [FREE] * 5), Mode(np.zeros(5), 0.0, np.eye(5))
    assert run(likeliest_scale(mode, target.space, False), target)[1] == 0
    assert target.density.evaluations == 0


def test_many_positive_parameters_are_not_taken_for_scales():
    assert not suspected_scales(target_of(funnel, [POSITIVE] * 3).space).any()


def test_a_head_start_fits_a_regression_and_then_its_noise():
    t = np.linspace(-1, 1, 200)[:, None]
    y = 500 + 80 * t + 30 * np.sin(90 * t)

    def log_density(a, b, sigma):
        return -len(t) * np.log(sigma) - ((y - a - b * t) ** 2).sum(axis=0) / (2 * sigma**2)

    target = target_of(log_density, [FREE, FREE, POSITIVE])
    start = Mode(np.zeros(3), target(np.zeros((1, 3)))[0], np.eye(3))
    top = run(head_start(start, suspected_scales(target.space), Footing(0.5, 0, 1e-16)), target)
    (slope, intercept), squares, *_ = np.polyfit(t[:, 0], y[:, 0], 1, full=True)
    expected = [intercept, slope, np.sqrt(squares[0] / len(t))]
    assert target.space.natural(top.location) == pytest.approx(expected, rel=0.03)

from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

from benchmarks.posteriors import POSTERIORS
from benchmarks.posteriors.posterior import PROBABILITIES
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.modes.probes import peaks_along_axes
from marginald_worker.inference.optimise.climb import Mode, StepRule, climb
from marginald_worker.inference.optimise.quasi_newton import Differences
from marginald_worker.inference.optimise.schedule import run
from marginald_worker.inference.optimise.trust_region import ascend
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import BudgetSpentError
from tests.support.problems import FREE, POSITIVE, problem

TIMES = np.linspace(0, 10, 25)[:, None] ** 1.1


def searched(log_density, bounds, seed=1, **options):
    target = Target(Density(problem(log_density, bounds, **options)))
    search, rng = ModeSearch.of(target), np.random.default_rng(seed)
    search.find_first(rng)
    search.find_the_rest(rng)
    return search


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
    (mode,) = searched(lambda *x: np.atleast_1d(normal.logpdf(np.transpose(x))), [FREE] * 2).modes
    assert mode.location == pytest.approx(normal.mean)
    assert mode.root @ mode.root.T == pytest.approx(normal.cov, rel=1e-4)


def test_a_regression_is_searched_in_a_few_evaluations_for_each_start():
    search = searched(regression, [FREE, FREE, POSITIVE])
    assert search.drawn == 16
    assert not search.is_nonconcave
    assert search.target.density.evaluations < 300


def pair_of_normals(first, second, floor=-np.inf):
    def log_density(*x):
        terms = [-((np.transpose(x) - mean) ** 2).sum(axis=1) / 0.08 for mean in (first, second)]
        log_p = np.logaddexp(*terms)
        return np.where(log_p > floor, log_p, -np.inf)

    return log_density


@pytest.mark.parametrize(
    ("second", "floor"),
    [([5.5, 5.5, 8.5], -np.inf), ([5.5, 5.5, 8.5], -30), ([2, 3, 4.5], -np.inf)],
    ids=["diagonal", "islands", "near"],
)
def test_a_guess_at_one_normal_does_not_hide_another(second, floor):
    log_density = pair_of_normals([2, 3, 7], second, floor)
    for seed in range(6):
        assert len(searched(log_density, [(0, 10)] * 3, seed, initial=[2, 3, 7]).modes) == 2


def test_a_mode_that_draws_a_fifth_of_the_starts_is_found_nine_times_in_ten():
    # The second is the higher where x > 8.
    log_density = pair_of_normals([6.5, 2, 5], [9.5, 2, 5])
    found = [len(searched(log_density, [(0, 10)] * 3, seed).modes) for seed in range(20)]
    assert found.count(2) >= 18


def test_modes_that_differ_only_in_a_noise_scale_are_told_apart():
    def log_density(a, scale):
        return -(a**2) / 2 + np.logaddexp(*(-(np.log(scale / s) ** 2) / 2e-4 for s in (1, 1.4)))

    assert len(searched(log_density, [FREE, POSITIVE], initial=[0, 1]).modes) == 2


def test_only_climbs_that_ran_are_counted():
    def disc(x, y):
        return np.where(x**2 + y**2 < 1, -(x**2), -np.inf)

    search = searched(disc, [(-15, 15)] * 2, initial=[0.1, 0.1])
    log_p = search.target.seen()[1]
    assert search.drawn > 500
    assert search.climbs < min(40, np.isfinite(log_p).sum())


@pytest.mark.parametrize("seed", range(5))
def test_the_best_of_many_modes_is_found(seed):
    search = searched(wave, [(0, 3), (0, 10)], seed)
    best, space = search.modes[0], search.target.space
    assert space.natural(best.location)[1] == pytest.approx(3.1, abs=0.05)
    # A climb may stop within 1.5 nats of the top.
    assert best.log_p > search.target(space.mapped(np.array([[1, 3.1]])))[0] - 1.5


def test_swapped_labels_give_two_modes():
    def log_density(a, b):
        return np.logaddexp(-((a - 40) ** 2) - (b - 90) ** 2, -((a - 90) ** 2) - (b - 40) ** 2)

    modes = searched(log_density, [FREE] * 2).modes
    assert sorted(round(mode.location[0]) for mode in modes) == [40, 90]


@pytest.mark.parametrize("seed", range(3))
def test_swapped_labels_are_tried_around_the_best_mode_and_not_only_the_first(seed):
    def log_density(a, b):
        peaks = [(0.5, 0.5, -30), (0.2, 0.9, 0), (0.9, 0.2, 0)]
        terms = [top - ((a - x) ** 2 + (b - y) ** 2) / 1e-3 for x, y, top in peaks]
        return np.logaddexp(np.logaddexp.reduce(terms), -40)

    search = searched(log_density, [(0, 1)] * 2, seed, initial=[0.5, 0.5])
    found = [search.target.space.natural(mode.location)[0] for mode in search.modes]
    assert sorted(found) == pytest.approx([0.2, 0.9], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_no_absurd_rate_is_asked_for(seed):
    def decay(size, rate):
        assert max(size.max(), rate.max()) < 1e7
        fit = stats.norm.logpdf(30 * np.exp(-0.4 * TIMES), size * np.exp(-rate * TIMES), 0.1)
        return fit.sum(axis=0) + stats.lognorm.logpdf([size, rate], 2).sum(axis=0)

    search = searched(decay, [POSITIVE] * 2, seed)
    assert search.target.space.natural(search.modes[0].location) == pytest.approx([30, 0.4], 0.02)


@pytest.mark.parametrize("power", [1, 2, -2], ids=["sd", "variance", "precision"])
def test_a_noise_scale_that_starts_far_off_is_fitted_in_few_rounds(power):
    asked = []

    def log_density(a, b, scale):
        asked.append(scale)
        return regression(a, b, scale ** (1 / power))

    target = Target(Density(problem(log_density, [FREE, FREE, POSITIVE], initial=[3e4, 50, 1])))
    search = ModeSearch.of(target)
    search.find_first(np.random.default_rng(1))
    found = target.space.natural(search.modes[0].location)[2] ** (1 / power)
    assert found == pytest.approx(900 / np.sqrt(2), rel=0.25)
    assert len(asked) <= 22


def test_a_search_is_not_complete_while_a_hint_is_still_being_followed():
    """The density is concave along both axes, so only the mirror image shows the second mode."""

    def log_density(a, b):
        return np.logaddexp(-((a - 40) ** 2) - (b - 90) ** 2, -((a + 40) ** 2) - (b + 90) ** 2)

    def search_within(budget):
        posterior = problem(log_density, [FREE] * 2, budget=budget, initial=[40, 90])
        search = ModeSearch.of(Target(Density(posterior)))
        search.find_first(rng := np.random.default_rng(1))
        with suppress(BudgetSpentError):
            search.look_further([], rng)
        return search

    whole = search_within(1000)
    assert len(whole.modes) == 2
    for budget in range(40, whole.target.density.evaluations, 11):
        search = search_within(budget)
        assert len(search.modes) == 2 or not search.is_complete(search.laplace_basins(search.modes))


@pytest.mark.parametrize("seed", range(8))
def test_a_scan_is_fine_enough_for_copies_of_a_narrow_mode_on_a_plateau(seed):
    def pulses(x):
        return np.maximum(-60, -(((x + 1.5) % 3 - 1.5) ** 2) / 5e-5)

    target = Target(Density(problem(pulses, [(-5, 5)])), jacobian=False)
    mode = Mode(np.zeros(1), 0.0, np.array([[1e-3]]))
    scan = peaks_along_axes(mode, target.space, np.arange(1), 40, 0.5, np.random.default_rng(seed))
    peaks = target.space.natural(run(scan, target)[0])
    assert sorted(peaks.ravel()) == pytest.approx([-3, 3], abs=0.05)


def by_differences(start, nudges):
    longest = np.full(len(nudges), np.inf)
    return ascend(Differences(start, nudges, longest), longest, lambda *_: False)


def test_an_ascent_ends_cleanly_where_its_gain_is_lost_in_rounding():
    def one_step_of_rounding(u):
        return np.where(u[:, 0] > 100, np.nextafter(-1e22, 0), -1e22)

    ascent = by_differences(Mode(np.zeros(1), -1e22, np.eye(1)), np.array([1e3]))
    assert run(ascent, one_step_of_rounding).log_p == pytest.approx(-1e22)


def counted(search, log_p_of):
    """What the search found, and the size of each of its rounds."""
    rounds = []

    def evaluate(u):
        rounds.append(len(u))
        return log_p_of(u)

    return run(search, evaluate), rounds


def test_an_ascent_is_not_held_back_by_its_steepest_axis():
    sds = np.geomspace(1e-3, 1, 6)

    def log_p_of(u):
        return -((u / sds) ** 2).sum(axis=1) / 2

    start = Mode(np.full(6, 0.5), float(log_p_of(np.full((1, 6), 0.5))[0]), np.eye(6))
    top, rounds = counted(by_differences(start, 1e-6 * sds), log_p_of)
    assert top.log_p > -0.05
    assert sum(rounds) <= 84


def test_a_large_regression_needs_its_pairs_measured_only_once():
    posterior = POSTERIORS["logistic-50"]
    start = Mode(np.zeros(50), float(posterior.log_density(np.zeros((1, 50)))[0]), np.eye(50))
    rule = StepRule(0.5, 0.0, 1e-16, np.full(50, np.inf))
    top, rounds = counted(climb(start, rule), posterior.log_density)
    assert sum(size >= 50 * 49 / 2 for size in rounds) == 1
    low, high = posterior.reference.quantiles[:, PROBABILITIES.searchsorted([0.16, 0.84])].T
    assert np.linalg.norm(top.root, axis=1) == pytest.approx((high - low) / 2, rel=0.2)

"""The adaptive method on what simulators do: shelves, steps, aliases, failures and wrong signs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.loop import solve
from marginald_worker.inference.problem import FailureInMassError
from tests.support.problems import FREE, POSITIVE, UNIT, adapt, check, codes, problem

NORMAL = stats.norm()


def solved(posed, seed=1, **options):
    return solve(posed, AdaptiveOptions(**options), np.random.default_rng(seed))


def test_a_low_shelf_that_holds_little_mass():
    def log_density(x, y):
        return np.log(0.98 * stats.norm.pdf(x, 8, 0.4) + 0.02 / 10) + NORMAL.logpdf(y)

    estimate = adapt(log_density, [(0, 10), FREE])
    check(estimate, [lambda x: 0.98 * stats.norm.cdf(x, 8, 0.4) + 0.002 * x, NORMAL.cdf])


def test_a_ridge_cut_by_a_bound_beside_a_parameter_that_is_flat_up_to_one():
    def log_density(x, y, z):
        ridge = stats.halfnorm.logpdf(x) + stats.norm.logpdf(y, 3 * x, 0.01)
        return ridge + special.log_expit(4 * (z - 5)) - np.log(5)

    def flat_cdf(z):
        return np.logaddexp(0, 4 * (z - 5)) / 20

    check(adapt(log_density, [(0, 20), FREE, (0, 10)]), [stats.halfnorm.cdf, None, flat_cdf])


def test_steps_from_rounding_a_parameter():
    steps = stats.rv_histogram((stats.binom.pmf(range(6), 5, 0.4), np.arange(7.0)))
    estimate = adapt(
        lambda x, y: steps.logpdf(x) + NORMAL.logpdf(y), [(0, 6), FREE], tolerance=0.02
    )
    check(estimate, [steps.cdf, NORMAL.cdf], tolerance=0.02)


def test_equal_narrow_modes_a_period_apart():
    def log_density(epoch, depth):
        return stats.norm.logpdf((epoch + 1) % 2 - 1, 0, 0.003) + NORMAL.logpdf(depth) - np.log(3)

    estimate = adapt(log_density, [(-2.7, 3), FREE], initial=[0.001, 0])
    check(estimate, [lambda x: stats.norm.cdf(x[:, None], [-2, 0, 2], 0.003).mean(axis=1), None])
    assert estimate.method["modes"] == 3


def test_more_modes_than_climbs_is_said_and_has_no_bound():
    estimate = adapt(lambda x: 30 * np.cos(300 * x) - 40 * (x - 0.5) ** 2, [UNIT], budget=1200)
    assert "search_incomplete" in codes(estimate)
    assert (estimate.converged, estimate.cdf_error) == (False, None)


def test_progress_shows_no_bound_before_the_search_and_none_that_few_points_cannot_support():
    shown = []
    posed = problem(lambda x, y: NORMAL.logpdf([x, y]).sum(axis=0), [FREE] * 2)
    estimate = solved(replace(posed, report=shown.append))
    bounds = [each.cdf_error for each in shown if each.cdf_error is not None]
    assert min(bounds) >= 1 / estimate.evaluations
    assert {each.cdf_error for each in shown if each.stage == "locating"} == {None}


def failing_beyond(limit):
    failed = []

    def log_density(x):
        failed.extend(x[x > limit, None])
        return np.where(x > limit, -np.inf, stats.norm.logpdf(x, 3, 2))

    return replace(
        problem(log_density, [FREE]), failed_points=lambda: np.array(failed) if failed else None
    )


def test_a_failure_counts_as_no_density_only_far_from_the_mass():
    check(solved(failing_beyond(13)), [stats.norm(3, 2).cdf])
    with pytest.raises(FailureInMassError) as failure:
        solved(failing_beyond(5))
    assert 5 < failure.value.point[0] < 8


def test_a_chi_square_in_a_box_is_blocked_and_a_true_peak_on_a_bound_is_not():
    estimate = adapt(lambda a, b: 20 * (a - 1) ** 2 + 5 * (b + a) ** 2, [(-5, 5)] * 2)
    assert not estimate.converged
    assert any("negative" in warning.message for warning in estimate.warnings)
    steep = adapt(lambda x: stats.lomax.logpdf(x, 9, scale=1e-3), [(0, 100)])
    check(steep, [stats.lomax(9, scale=1e-3).cdf])


def test_a_mode_across_the_ends_of_a_period_is_one_mode():
    def log_density(hour, size):
        angle = 2 * np.pi * (hour - 23.5) / 24
        return (
            stats.vonmises.logpdf(angle, 6)
            + np.log(np.pi / 12)
            + stats.norm.logpdf(size, np.sin(angle))
        )

    def cdf(hour):
        start, end = (2 * np.pi * (np.array(each) - 23.5) / 24 for each in (0, hour))
        return stats.vonmises.cdf(end, 6) - stats.vonmises.cdf(start, 6)

    estimate = solved(replace(problem(log_density, [(0, 24), FREE]), periodic=(0,)))
    check(estimate, [cdf, None])
    hour, resultant = estimate.marginals[0], special.i1(6) / special.i0(6)
    assert (hour.mean, hour.sd) == pytest.approx(
        (23.5, np.sqrt(-2 * np.log(resultant)) * 12 / np.pi), abs=0.05
    )
    assert not estimate.warnings


def with_earlier(posed, points):
    once = [(points, posed.evaluate(points))]
    return replace(posed, take_earlier=lambda: once.pop() if once else None)


def test_earlier_evaluations_save_new_ones():
    truth = stats.gamma(6)
    posed = problem(lambda *x: truth.logpdf(x).sum(axis=0), [POSITIVE] * 5)
    estimate = solved(with_earlier(posed, truth.rvs((600, 5), random_state=1)), one_mode=True)
    check(estimate, [truth.cdf] * 5)
    # They cannot stand in for the random starts of a search, so there is none here.
    assert estimate.evaluations < 0.8 * solved(posed, one_mode=True).evaluations


def test_earlier_evaluations_from_one_of_two_modes_do_not_hide_the_other():
    posed = problem(lambda x: np.logaddexp(*NORMAL.logpdf([x - 9, x + 9])) - np.log(2), [FREE])
    estimate = solved(with_earlier(posed, np.random.default_rng(0).normal(9, 1, (500, 1))))
    check(estimate, [lambda x: (NORMAL.cdf(x - 9) + NORMAL.cdf(x + 9)) / 2])


def test_one_mode_may_be_assumed_and_the_result_says_so():
    posed = problem(lambda x: np.logaddexp(*NORMAL.logpdf([x - 9, x + 9])), [FREE], initial=[9])
    estimate = solved(posed, one_mode=True)
    assert abs(estimate.marginals[0].mean) == pytest.approx(9, abs=0.03)
    assert (estimate.method["climbs"], estimate.method["modes_assumed"]) == (1, "one")


def test_making_interim_answers_changes_nothing():
    posed, interim = problem(lambda x: stats.gamma.logpdf(x, 3), [POSITIVE]), []
    estimate = solved(replace(posed, offer_interim=lambda make: interim.append(make())))
    assert np.array_equal(estimate.marginals[0].table.cdf, solved(posed).marginals[0].table.cdf)
    assert interim[0].marginals[0].mean == pytest.approx(3, abs=0.2)
    assert not interim[0].converged


@pytest.mark.parametrize("seed", range(4))
def test_no_stray_mass_far_out_widens_an_sd(seed):
    (marginal,) = adapt(lambda x: 3 * np.log(x) - 2 * x, [POSITIVE], seed).marginals
    assert marginal.sd == pytest.approx(1, abs=0.02)

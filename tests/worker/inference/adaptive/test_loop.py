"""The adaptive method against known answers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks.common import Meter, solve, true_error
from benchmarks.posteriors import POSTERIORS
from marginald_worker.errors import JobError
from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import GammaPrior
from marginald_worker.inference.problem import BudgetSpentError, Values
from tests.support.problems import (
    FREE,
    POSITIVE,
    UNIT,
    adapt,
    cdf_error,
    check,
    codes,
    problem,
    product_of,
)

NORMAL = stats.norm()
SEEDS = st.integers(0, 10_000)


@pytest.mark.parametrize(
    "distributions",
    [
        [stats.beta(2, 7)],
        [stats.beta(0.4, 3), stats.expon(0, 1e-6)],
        [stats.norm(5e6, 1e-3), stats.norm(-2e-11, 1e-12), stats.lognorm(1, scale=1e9)],
        [stats.uniform(-3, 5)] * 4,
        [stats.gamma(shape) for shape in range(2, 10)],
        [stats.gennorm(6), stats.laplace(2)],
    ],
    ids=["one", "poles", "scales", "flat", "skewed", "not quadratic"],
)
def test_products_of_known_marginals(distributions):
    estimate = adapt(*product_of(*distributions))
    check(estimate, [each.cdf for each in distributions])
    for marginal, truth in zip(estimate.marginals, distributions, strict=True):
        assert marginal.mean == pytest.approx(truth.mean(), abs=0.05 * truth.std())
        assert marginal.sd == pytest.approx(truth.std(), rel=0.1)


@settings(max_examples=8)
@given(SEEDS, st.integers(1, 6))
def test_rotations_scales_and_offsets(seed, d):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-6, 6, d)
    shape = np.linalg.qr(rng.normal(size=(d, d)))[0] * 10 ** rng.uniform(-2, 0, d)
    mean, offset = scales * rng.normal(0, 30, d), -(10 ** rng.uniform(0, 9))

    def log_density(*x):
        z = np.linalg.solve(shape, (np.array(x) - mean[:, None]) / scales[:, None])
        return offset - (z**2).sum(axis=0) / 2

    sds = scales * np.linalg.norm(shape, axis=1)
    volume = d / 2 * np.log(2 * np.pi) + np.linalg.slogdet(shape)[1] + np.log(scales).sum()
    cdfs = [stats.norm(m, sd).cdf for m, sd in zip(mean, sds, strict=True)]
    check(adapt(log_density, [FREE] * d, seed), cdfs, offset + volume)


@settings(max_examples=6)
@given(SEEDS, st.integers(1, 3), st.integers(2, 3))
def test_mixtures(seed, d, count):
    rng = np.random.default_rng(seed)
    weights, sds = rng.dirichlet([4] * count), rng.uniform(0.4, 1, count)
    means = rng.uniform(-4, 4, (count, d))

    def log_density(*x):
        terms = stats.norm.logpdf(np.array(x).T[:, None], means, sds[:, None]).sum(axis=2)
        return special.logsumexp(terms, axis=1, b=weights)

    cdfs = [lambda x, m=m: stats.norm.cdf(x[:, None], m, sds) @ weights for m in means.T]
    check(adapt(log_density, [FREE] * d, seed), cdfs)


def test_a_light_mode_far_from_the_start_is_found():
    def log_density(x, y):
        near = np.log(0.9) + NORMAL.logpdf(x) + NORMAL.logpdf(y)
        return np.logaddexp(near, np.log(0.1) + stats.norm.logpdf([x, y], 6, 0.7).sum(axis=0))

    estimate = adapt(log_density, [FREE] * 2)
    check(estimate, [lambda x: 0.9 * NORMAL.cdf(x) + 0.1 * stats.norm.cdf(x, 6, 0.7)] * 2)
    assert codes(estimate) == {"several_modes"}


@pytest.mark.parametrize("zero", [-np.inf, np.nan, -1e300, -1e10])
def test_a_constraint_and_a_start_outside_it(zero):
    def log_density(x, y):
        return np.where(x + y < 1, np.log(120 * x * y * (1 - x - y)), zero)

    estimate = adapt(log_density, [UNIT] * 2, initial=[0.9, 0.9])
    check(estimate, [stats.beta(2, 4).cdf] * 2)
    assert ("nan_density" in codes(estimate)) == np.isnan(zero)


def test_a_mode_in_the_corner_of_an_ordering():
    def log_density(*x):
        return np.where(
            (np.diff(x, axis=0) > 0).all(axis=0), np.log(6) + NORMAL.logpdf(x).sum(axis=0), -1e10
        )

    cdfs = [lambda x, k=k: stats.beta(k, 4 - k).cdf(NORMAL.cdf(x)) for k in (1, 2, 3)]
    check(adapt(log_density, [FREE] * 3, tolerance=0.03), cdfs, tolerance=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_have_no_moments(seed):
    """Their shape is read from the last hundredth of the mass, so that must be resolved."""
    estimate = adapt(*product_of(stats.cauchy(1, 2), stats.t(2)), seed, tolerance=0.004)
    check(estimate, [stats.cauchy(1, 2).cdf, stats.t(2).cdf], tolerance=0.004)
    assert [(m.mean is None, m.sd is None) for m in estimate.marginals] == [
        (True, True),
        (False, True),
    ]


def test_a_trace_of_false_mass_does_not_ruin_a_mean():
    for seed in range(3):
        (marginal,) = adapt(*product_of(stats.gamma(0.1)), seed=seed).marginals
        assert marginal.mean == pytest.approx(0.1, abs=0.03)


def test_values_rounded_to_one_decimal():
    estimate = adapt(lambda x, y: np.round(NORMAL.logpdf([x - 3, y]).sum(axis=0), 1), [FREE] * 2)
    check(estimate, [stats.norm(3).cdf, NORMAL.cdf])


def test_noise_is_averaged_and_reported():
    rng = np.random.default_rng(0)
    estimate = adapt(lambda x: rng.normal(NORMAL.logpdf(x) - 0.02, 0.2), [FREE])
    check(estimate, [NORMAL.cdf])
    assert codes(estimate) == {"noisy_density"}


def test_runs_that_answer_for_each_other_are_named_and_get_no_bound():
    rng = np.random.default_rng(0)

    def crossed(x, y):
        rows = np.where(rng.random(len(x)) < 0.05, rng.permutation(len(x)), np.arange(len(x)))
        return NORMAL.logpdf([x[rows], y[rows]]).sum(axis=0)

    estimate = adapt(crossed, [(-10, 10)] * 2, budget=4000)
    assert (estimate.converged, estimate.cdf_error) == (False, None)
    assert estimate.evaluations < 2000
    assert any("each other's files" in each.message for each in estimate.warnings)


def test_a_proper_prior_with_a_pole_is_proper():
    posterior = problem(lambda rate: -3 * rate, [POSITIVE])
    priors = {0: BoundedPrior(GammaPrior(shape=0.02, rate=1), *POSITIVE)}
    estimate = loop.solve(
        replace(posterior, priors=priors), AdaptiveOptions(), np.random.default_rng(1)
    )
    check(estimate, [stats.gamma(0.02, scale=1 / 4).cdf], -0.02 * np.log(4))


def test_a_wrong_gradient_is_named_and_does_no_harm():
    def model(x, y):
        values = Values.plain(NORMAL.logpdf([x - 1, y + 2]).sum(axis=0))
        return replace(values, gradient=np.column_stack([1 - x, y + 2]))

    posterior = replace(problem(model, [FREE] * 2), has_gradient=True)
    estimate = loop.solve(posterior, AdaptiveOptions(), np.random.default_rng(1))
    check(estimate, [stats.norm(1).cdf, stats.norm(-2).cdf])
    assert [(w.code, w.parameter) for w in estimate.warnings] == [("wrong_gradient", "p2")]


def test_a_peak_on_a_bound_is_reported():
    (warning,) = adapt(lambda x: NORMAL.logpdf(x - 6), [(0, 5)]).warnings
    assert (warning.code, warning.parameter, warning.blocking) == ("mass_at_bound", "p1", False)


DOSES = np.linspace(-1, 1, 20)[:, None]


@pytest.mark.parametrize(
    ("log_density", "bounds", "words"),
    [
        (lambda x, y: -(x**2) + 0 * y, [FREE, FREE], "as p2 goes to"),
        (lambda x, y: (x**2 + y**2) / 2, [FREE, FREE], "not its negative"),
        (lambda x, y: -(x**2) - np.log(y) - y, [FREE, POSITIVE], "as p2 nears its bound"),
        (lambda x, y: -((x + y - 1) ** 2), [FREE, FREE], "a combination of p1, p2"),
        (lambda x, y: -((x * y - 2) ** 2), [POSITIVE, POSITIVE], "improper"),
        (
            lambda a, b: special.log_expit(np.sign(DOSES - 0.3) * (a + b * DOSES)).sum(axis=0),
            [FREE, FREE],
            "p2",
        ),
    ],
    ids=["ignored", "flipped", "pole", "sum", "product", "separated"],
)
def test_an_improper_posterior_ends_early(log_density, bounds, words):
    with pytest.raises(JobError, match=words) as failure:
        adapt(log_density, bounds, budget=3000)
    assert failure.value.code == "improper_posterior"


def test_no_density_anywhere_asks_for_a_start():
    with pytest.raises(JobError, match="`initial`"):
        adapt(lambda x: np.full(len(x), -np.inf), [FREE])


@pytest.mark.parametrize("budget", [1, 10, 40, 90, 130, 150])
def test_any_budget_is_kept_and_never_called_converged(budget):
    try:
        estimate = adapt(*product_of(stats.gamma(3), stats.t(5)), budget=budget)
    except BudgetSpentError:
        pytest.fail("There was a point with density, and so an answer to give.")
    assert budget - 24 < estimate.evaluations <= budget
    assert not estimate.converged
    assert estimate.warnings[0].code == "budget_spent"


def test_more_starts_are_made_on_request():
    assert adapt(*product_of(NORMAL, NORMAL), starts=20).method["climbs"] >= 20


def test_derived_quantities_and_latents_count_toward_converged():
    def model(x, y):
        values = Values.plain(NORMAL.logpdf([x, y]).sum(axis=0))
        return replace(
            values,
            derived=np.column_stack([x**2 + y**2, x > 1]),
            derived_names=("squares", "large"),
            latent_mean=(x + y)[:, None],
            latent_sd=np.ones((len(x), 1)),
            latent_names=("z",),
        )

    estimate = adapt(model, [FREE] * 2)
    squares, large = estimate.derived
    assert (
        cdf_error([squares, *estimate.latents], [stats.chi2(2).cdf, stats.norm(0, 3**0.5).cdf])
        < 0.01
    )
    assert large.mean == pytest.approx(NORMAL.sf(1), abs=0.01)
    assert set(estimate.draws.values[:, 3]) == {0, 1}
    assert max(each.cdf_error for each in estimate.derived) <= estimate.cdf_error <= 0.01
    assert estimate.evaluations > adapt(*product_of(NORMAL, NORMAL)).evaluations


def test_smooth_quantities_need_few_more_evaluations():
    def model(x, y):
        values = Values.plain(stats.gamma.logpdf(x, 3) + stats.gamma.logpdf(y, 5))
        return replace(
            values, derived=np.column_stack([x / (x + y), x / y]), derived_names=("a", "b")
        )

    estimate = adapt(model, [POSITIVE] * 2)
    assert estimate.converged
    assert estimate.evaluations < 1000
    for marginal, truth in zip(
        estimate.derived, (stats.beta(3, 5), stats.betaprime(3, 5)), strict=True
    ):
        assert cdf_error([marginal], [truth.cdf]) < marginal.cdf_error
    x, y, share, _ = estimate.draws.values.T
    assert np.median(np.abs(share - x / (x + y))) < 0.005


@pytest.mark.parametrize(
    ("name", "seed"), [("oxygen", 2), ("oxygen", 24), ("theophylline", 7), ("theophylline", 11)]
)
def test_a_long_low_arm_or_a_lighter_twin_is_not_left_out(name, seed):
    assert true_error(POSTERIORS[name], solve(POSTERIORS[name], seed)) < 0.01


def test_the_forecast_counts_a_wave_of_climbs_before_it_begins():
    meter = Meter()
    estimate = solve(POSTERIORS["dose-response"], 1, meter=meter)
    assert estimate.method["climbs"] > 16
    ratios = np.array(meter.forecasts) / estimate.evaluations
    assert np.mean((ratios > 0.5) & (ratios < 2)) > 0.75

"""The paper's algorithm against known answers."""

import numpy as np
import pytest
from scipy import special, stats

from marginald_worker.errors import JobError
from marginald_worker.inference.box.box_options import Anova
from marginald_worker.inference.posterior.priors import GammaPrior
from tests.support.problems import FREE, cdf_error, codes, over_box, product_of

TRUTHS = [stats.beta(3, 6), stats.gamma(5, scale=2), stats.norm(-4, 0.1)]
CDFS = [truth.cdf for truth in TRUTHS]


@pytest.mark.parametrize(
    "options",
    [
        {"point_set": "korobov"},
        {"point_set": "sobol"},
        {"point_set": "random", "points": 2**18},
        {"fit": "bins"},
        {"fit": "log_bins"},
        {"fit": "spline"},
        {"weights": "anova"},
        {"weights": (0.5, 0.2, 0.1), "degree": 16},
        {"generator": 1487, "shifts": 8},
        {"generator": (1, 1487, 3425)},
    ],
    ids=str,
)
def test_scattered_points_are_right_within_their_bound(options):
    estimate = over_box(*product_of(*TRUTHS), tolerance=0.03, **{"points": 2**15} | options)
    assert estimate.converged
    assert cdf_error(estimate.marginals, CDFS) < min(estimate.cdf_error, 0.015)
    assert estimate.log_evidence == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"point_set": "grid", "nodes": 20, "fit": "spline"},
        {"point_set": "grid", "points": 8000},
        {"point_set": "chebyshev", "nodes": 20},
        {"point_set": "eigen_grid", "nodes": 30},
        {"point_set": "slices", "points": 50_000},
        {"point_set": "slices", "fill": "random", "points": 50_000},
        {"shifts": 0, "points": 8192},
    ],
    ids=str,
)
def test_points_with_no_shifts_are_right_and_claim_nothing(options):
    estimate = over_box(*product_of(*TRUTHS), **options)
    assert cdf_error(estimate.marginals, CDFS) < 0.015
    assert (estimate.cdf_error, estimate.converged) == (None, False)
    assert "tolerance_not_met" in codes(estimate)


def test_the_eigen_grid_follows_a_correlation_that_a_plain_grid_misses():
    normal = stats.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]])

    def miss(point_set):
        estimate = over_box(
            lambda *x: np.atleast_1d(normal.logpdf(np.transpose(x))),
            [FREE] * 2,
            point_set=point_set,
            nodes=15,
        )
        return abs(estimate.log_evidence)

    assert miss("eigen_grid") < 0.01 < 1 < miss("grid")


def test_without_points_the_lattice_grows_until_the_tolerance_is_met():
    estimate = over_box(*product_of(*TRUTHS))
    assert estimate.converged
    assert [error > 0.01 for _, error in estimate.history[-2:]] == [True, False]


def test_a_box_from_the_hessian_counts_the_skewed_tails_that_it_cuts():
    by_hessian = over_box(*product_of(*TRUTHS), tolerance=0.03, points=2**15, support="hessian")
    by_walk = over_box(*product_of(*TRUTHS), tolerance=0.03, points=2**15)
    assert by_hessian.method["mass_outside"] > 2 * by_walk.method["mass_outside"]
    assert cdf_error(by_hessian.marginals, CDFS) < by_hessian.cdf_error


def test_a_box_that_cuts_off_a_heavy_tail_says_so():
    estimate = over_box(*product_of(stats.t(2)), support="hessian")
    assert "box_cuts_mass" in codes(estimate)
    low, high = estimate.method["box"]["p1"]
    assert estimate.method["mass_outside"] == pytest.approx(
        stats.t.cdf(low, 2) + stats.t.sf(high, 2), rel=0.2
    )
    assert cdf_error(estimate.marginals, [stats.t(2).cdf]) < estimate.cdf_error


def test_a_few_points_that_carry_all_the_weight_are_reported():
    estimate = over_box(
        lambda *x: -np.square(x).sum(axis=0), [(-30, 30)] * 4, support="bounds", points=4096
    )
    assert "uneven_weights" in codes(estimate)


def test_a_box_with_no_density_fails():
    with pytest.raises(JobError, match="zero at all 512 points"):
        over_box(lambda x: np.full(len(x), -np.inf), [(0, 1)], support="bounds", points=512)


def test_a_budget_leaves_a_fair_part_of_the_lattice():
    estimate = over_box(*product_of(*TRUTHS), budget=9000, points=9000)
    assert (estimate.evaluations <= 9000, estimate.warnings[0].code) == (True, "budget_spent")
    assert cdf_error(estimate.marginals, CDFS) < estimate.cdf_error


@pytest.mark.parametrize("anchored", [True, False])
def test_anova_shares_match_the_corrected_closed_form(anchored):
    """For the likelihood λ exp(-λt) and the prior Gamma(r, v), whose constant the paper omits."""
    r, v, t = np.array([[5, 3, 8], [1.5, 1.0, 2], [0.9, 0.1, 1.4]])
    anchor = np.array([2.0, 1.0, 3.0]) if anchored else r / (v + t)
    at_anchor = anchor * np.exp(-anchor * t)

    def moment(k):
        return v**r * special.poch(r, k) / (v + k * t) ** (r + k) / at_anchor**k

    variances = moment(2) - 2 * moment(1) + 1
    priors = tuple(GammaPrior(shape=shape, rate=rate) for shape, rate in zip(r, v, strict=True))
    log_density, _ = product_of(
        *(stats.gamma(a, scale=1 / b) for a, b in zip(r + 1, v + t, strict=True))
    )
    weights = Anova(priors, tuple(anchor) if anchored else None)
    facts = over_box(
        log_density, [(0, 25)] * 3, support="bounds", points=1024, weights=weights
    ).method
    assert facts["shares"] == pytest.approx(variances / variances.sum(), abs=0.002)
    assert np.argsort(facts["weights"]).tolist() == np.argsort(variances).tolist()


@pytest.mark.parametrize("seed", [25, 33, 9001])
def test_a_wave_that_the_lattice_aliases_is_not_fitted(seed):
    betas = [stats.beta(a, b) for a, b in ((2, 9), (4, 4), (12, 2), (3, 5))]
    bounds = [each.ppf([0.005, 0.995]) for each in betas]
    estimate = over_box(product_of(*betas)[0], bounds, seed, points=1024, support="bounds")
    assert max(each["degree"] for each in estimate.method["polynomials"].values()) < 14

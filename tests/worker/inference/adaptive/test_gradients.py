"""Posteriors of more than ten parameters whose models give gradients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.hub_tails import mass_beyond_the_hubs
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Values
from marginald_worker.inference.proposal.mapped import Mapped
from marginald_worker.inference.transport.hubs import map_of_normal, restandardised
from marginald_worker.inference.transport.kernel import Correction
from marginald_worker.inference.transport.mapped_density import MappedDensity
from marginald_worker.inference.transport.triangular_map import hermite_basis, single
from tests.support.problems import FREE, POSITIVE, check, problem

D = 12
NORMAL = stats.norm()


def with_gradient(both, bounds, **options):
    def model(*columns):
        value, gradient = both(np.column_stack(columns))
        return replace(Values.plain(value), gradient=gradient)

    return replace(problem(model, bounds, **options), has_gradient=True)


@pytest.fixture
def bent():
    """A map with a little of every term."""
    rng = np.random.default_rng(1)
    map_ = map_of_normal(rng.normal(size=D), np.eye(D) + rng.normal(size=(D, D)) / 6)
    basis = hermite_basis(map_.hubs)
    allowed = np.tile(basis.allowed(D), (2, 1))
    affine = rng.normal(size=allowed.shape) * allowed * 0.3 * 0.15**basis.degrees
    shape = rng.normal(size=map_.shape.shape) * allowed[:, : 1 + map_.hubs] * 0.1
    return replace(map_, affine=single(affine), shape=single(shape))


def test_a_mapped_density_has_the_gradient_that_differences_give(bent):
    rng = np.random.default_rng(2)
    density = MappedDensity.of(bent).with_ridges(rng.normal(size=(4, D)))
    density = replace(density, log_ps=density.log_ps + 0.1, couplings=density.couplings + 0.05)
    t, steps = single(rng.normal(size=(D, 1))), 0.01 * np.eye(D)
    up, down = (density(bent.unwhitened(t + step)) for step in (steps, -steps))
    assert density.linearised(t)[0][:, 0] == pytest.approx((up - down) / 0.02, abs=0.005)


def test_a_mapped_proposal_draws_from_its_own_density(bent):
    rng = np.random.default_rng(3)
    proposal = Mapped.of(bent, rng)
    u = proposal.draw(shifted_lattice(8192, D + 1, rng))
    weight = np.exp(MappedDensity.of(bent)(u) - proposal.log_density(u))
    y = bent.forward(bent.whitened(u))[0]
    assert weight.mean() == pytest.approx(1, abs=0.01)
    assert y**2 @ weight / len(u) == pytest.approx(np.ones(D), abs=0.05)


def test_standardising_the_hubs_leaves_the_density_as_it_was(bent):
    moved = restandardised(bent)
    u = bent.unwhitened(bent.inverse(single(np.random.default_rng(4).normal(size=(D, 200)))))
    assert np.abs(moved.centre - bent.centre).max() > 0.1
    assert np.median(np.abs(MappedDensity.of(moved)(u) - MappedDensity.of(bent)(u))) < 0.01


def test_the_kernel_learns_a_dense_cubic_from_gradients():
    rng = np.random.default_rng(5)
    y, new = single(rng.normal(size=(2, 200, D)))
    rows = rng.normal(size=(D, 40)) / np.sqrt(D)
    correction = Correction.fitted(y, single(0.015 * (y @ rows) ** 2 @ rows.T))
    truth = 0.005 * ((new @ rows) ** 3).sum(axis=1)
    assert (correction(new.T) - truth).std() < 0.15 * truth.std()


def test_skewed_parameters_take_few_evaluations_though_some_gradients_are_nan():
    shapes = np.linspace(2, 6, D)

    def both(x):
        gradient = (shapes - 1) / x - 1
        gradient[x[:, 0] > 5] = np.nan
        return stats.gamma.logpdf(x, shapes).sum(axis=1), gradient

    posterior = with_gradient(both, [POSITIVE] * D, tolerance=0.03, budget=1200)
    estimate = loop.solve(posterior, AdaptiveOptions(), np.random.default_rng(1))
    check(estimate, [stats.gamma(shape).cdf for shape in shapes], tolerance=0.03)


def test_a_centred_hierarchy_is_found_though_its_density_is_highest_in_the_neck():
    y = 1.8 * special.ndtri((np.arange(D) + 0.5) / D)

    def both(x):
        log_scale, groups = x[:, :1], x[:, 1:]
        z = groups / np.exp(log_scale)
        terms = NORMAL.logpdf(z) - log_scale + NORMAL.logpdf(y - groups)
        by_scale = (z**2 - 1).sum(axis=1) - x[:, 0] / 0.7**2
        value = terms.sum(axis=1) + stats.norm.logpdf(x[:, 0], 0, 0.7)
        return value, np.column_stack([by_scale, y - groups - z / np.exp(log_scale)])

    edges = np.linspace(-5, 4, 1801)
    middles = edges[1:] - 0.0025
    mass = stats.norm.pdf(y, 0, np.hypot(1, np.exp(middles))[:, None]).prod(axis=1)
    mass *= stats.norm.pdf(middles, 0, 0.7) * 0.005
    cdf = np.r_[0, mass.cumsum()] / mass.sum()

    posterior = with_gradient(both, [FREE] * (D + 1), tolerance=0.04, budget=1500)
    estimate = loop.solve(posterior, AdaptiveOptions(), np.random.default_rng(1))
    cdfs = [lambda x: np.interp(x, edges, cdf), *[None] * D]
    check(estimate, cdfs, np.log(mass.sum()), tolerance=0.04)


@pytest.mark.parametrize(("narrowing", "least", "most"), [(0.0, 0, 0.001), (6.0, 0.015, 0.2)])
def test_mass_in_a_neck_that_the_map_does_not_follow_is_counted(narrowing, least, most):
    """The others narrow once the first parameter is below -2, where 2.3% of the mass lies."""

    def both(x):
        log_precision = 2 * narrowing * np.maximum(-2 - x[:, :1], 0)
        squares = x[:, 1:] ** 2 * np.exp(log_precision)
        value = NORMAL.logpdf(x[:, 0]) + (NORMAL.logpdf(0) + (log_precision - squares) / 2).sum(1)
        by_first = -x[:, 0] + narrowing * (x[:, 0] < -2) * (squares - 1).sum(axis=1)
        return value, np.column_stack([by_first, -x[:, 1:] * np.exp(log_precision)])

    target = Target(Density(with_gradient(both, [FREE] * D)))
    u = np.random.default_rng(6).normal(size=(600, D)) * np.r_[1.5, np.ones(D - 1)]
    map_ = map_of_normal(np.zeros(D), np.eye(D))
    assert least <= mass_beyond_the_hubs(map_, u, target(u), target) <= most

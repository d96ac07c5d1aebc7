"""The steps of the adaptive method, each by itself."""

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference.adaptive.charting import fit_chart
from marginald_worker.inference.adaptive.edges import Edges
from marginald_worker.inference.adaptive.objections import pareto_shape
from marginald_worker.inference.adaptive.process import Inputs, Process, default_settings, tuned
from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.refit import along_ridge
from marginald_worker.inference.adaptive.smooth import smooth_table
from marginald_worker.inference.adaptive.tally import Scenarios, Tally
from marginald_worker.inference.locate.climb import Mode
from marginald_worker.inference.locate.ridge import Ridge
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.sequence import shifted_lattice
from marginald_worker.inference.space import Axis
from marginald_worker.inference.weighted import bound


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def bent_chart(rng):
    z = rng.standard_normal((4000, 3))
    u = np.column_stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 4, np.sinh(z[:, 2])])
    return fit_chart(u, np.full(len(u), 1 / len(u)), len(u)), u


def test_a_chart_straightens_its_sample_and_inverts(rng):
    chart, u = bent_chart(rng)
    z, log_determinant = chart.to_normal(u)
    assert np.cov(z.T) == pytest.approx(np.eye(3), abs=0.08)
    assert max(stats.kstest(column, "norm").statistic for column in z.T) < 0.025
    assert chart.from_normal(z) == pytest.approx(u)
    jacobian = (chart.to_normal(u[0] + 1e-6 * np.eye(3))[0] - z[0]) / 1e-6
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_determinant[0], abs=1e-3)


def test_a_proposal_draws_from_the_density_that_it_states(rng):
    plain = Proposal.at_modes([Mode(np.full(3, 4.0), 0.0, np.eye(3))])
    proposal = Proposal.joined([Proposal((bent_chart(rng)[0],), np.ones(1)), plain], [0.0, -1.0])
    u = proposal.draw(shifted_lattice(2**14, 4, rng))
    assert np.exp(proposal.log_cores(u) - proposal.log_density(u)).mean(axis=1) == pytest.approx(
        proposal.masses, abs=0.01
    )


def test_a_spine_is_exact_for_a_normal_hierarchy(rng):
    def root(t):
        return np.array([[1, 0, 0], [0, 2, 0], [0, 2, np.exp(t)]])

    spine = Spine(Ridge(0, tuple(Mode(np.array([t, t, t]), 0.0, root(t)) for t in (-9, -4, -1, 2))))
    y = rng.standard_normal((50, 3)) - [3, 0, 0]
    u = spine.curve(y)
    assert u[:, 1] == pytest.approx(y[:, 0] + 2 * y[:, 1])
    assert u[:, 2] - u[:, 1] == pytest.approx(np.exp(y[:, 0]) * y[:, 2])
    straight, log_determinant = spine.straighten(u)
    assert straight == pytest.approx(y)
    assert log_determinant == pytest.approx(-y[:, 0] - np.log(2))


@pytest.mark.parametrize("axis", [0, 2])
def test_the_first_chart_of_a_straight_ridge_invents_no_correlation(rng, axis):
    along, root = np.eye(3)[axis], np.roll(np.diag([0.4, 1, 1]), axis, axis=0)
    ridge = Ridge(axis, tuple(Mode(t * along, -(t**2) / 8, root) for t in range(-8, 9)))
    u = along_ridge(ridge, rng).draw_core(shifted_lattice(4096, 4, rng))
    assert np.corrcoef(u.T) == pytest.approx(np.eye(3), abs=0.03)
    assert u.std(axis=0) == pytest.approx(1 + along, rel=0.05)


def test_the_process_learns_a_scale_parameter_and_is_cautious_far_out(rng):
    def height(z):
        return -(z[:, 1:] ** 2).sum(axis=1) * np.exp(-z[:, 0] / 2) / 2

    z, fresh = rng.standard_normal((150, 3)), 0.7 * rng.standard_normal((100, 3))
    data = Inputs(z, z), height(z), np.zeros(150)
    process = Process.fitted(*data, tuned(*data, default_settings(3), 40))
    assert process(Inputs(fresh, fresh)) == pytest.approx(height(fresh), abs=0.01)
    assert np.median(np.abs(process.held_out - height(z))) < 0.003
    far = 15 * fresh[np.linalg.norm(fresh, axis=1) > 1]
    assert np.mean(process(Inputs(far, far)) < 1) > 0.9


def test_edges_find_a_constraint(rng):
    x, fresh = rng.random((2, 400, 2))
    edges = Edges.between(x[x.sum(axis=1) < 1], x[x.sum(axis=1) >= 1])
    assert np.mean((edges.log_inside(fresh) > np.log(0.5)) == (fresh.sum(axis=1) < 1)) > 0.98


@pytest.mark.parametrize("groups", [16, 200])
def test_the_bound_covers_the_error_about_as_often_as_it_says(rng, groups):
    edges, covered = np.linspace(0.02, 0.98, 49)[None], []
    for _ in range(200):
        tally = Tally.of(
            edges, rng.random((400, 1)), np.full(400, 1 / 400), np.arange(400) % groups
        )
        cdf = tally.below.sum(axis=0)
        covered.append(np.abs(cdf - edges).max() <= bound(Scenarios([tally], cdf).worst()))
    assert 0.92 <= np.mean(covered) < 1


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
def test_smoothing_removes_noise_and_keeps_the_shape(rng, truth):
    axis = Axis.between(*truth.support(), truth.median())
    levels = np.r_[1e-5, 1e-4, 1e-3, np.arange(1, 200) / 200, 0.999, 0.9999, 0.99999]
    noisy = levels + rng.normal(0, 5e-4, len(levels)) * np.sqrt(levels * (1 - levels))
    table, fitted = smooth_table(axis, axis.mapped(truth.ppf(levels)), noisy, 1e-6, 0.002)
    assert fitted == pytest.approx(levels, abs=0.003)
    x = truth.ppf([0.05, 0.3, 0.9])
    assert np.interp(x, table.x, table.density) == pytest.approx(truth.pdf(x), rel=0.05)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail(rng, shape):
    assert pareto_shape(shape * rng.exponential(size=20_000)) == pytest.approx(shape, rel=0.15)

import numpy as np
import pytest
from scipy import stats

from marginald_worker.inference import tuning
from marginald_worker.inference.estimator.control_variate import Check, ControlVariate, Surrogate
from marginald_worker.inference.estimator.importance_sample import Sample, drawn
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.proposal.defensive import Defensive, Proposal
from marginald_worker.inference.results.integration import Integrals
from tests.support.problems import FREE, problem

MEANS, SDS = np.array([-30, 30, 0.3]), np.array([1, 1, 0.02])
SHARES = np.array([0.48, 0.48, 0.04])


def log_density(x, shares=SHARES):
    return np.log(stats.norm.pdf(x[:, None], MEANS, SDS) @ shares + 1e-300)


def without_the_spike(u, walled):
    return np.tile(log_density(u[:, 0], SHARES * [1, 1, 0]), (tuning.FOLDS, 1))


@pytest.mark.parametrize("seed", range(4))
def test_mass_that_only_the_paid_points_show_is_resolved_as_finely_as_the_rest(seed):
    rng, target = np.random.default_rng(seed), Target(Density(problem(log_density, [FREE])))
    mixture = Mixture(np.ones(3) / 3, MEANS[:, None], SDS[:, None, None], np.array([False]))
    proposal = Proposal((Defensive(mixture),), np.zeros(1))
    sample = Sample().extended(drawn(proposal, 4096, np.empty((0, 1)), target, rng)[0])
    control = ControlVariate(Surrogate(proposal, (without_the_spike,), np.zeros(1)), sample)

    (marginal,) = Integrals.of(Check(control, 1.0, 0.0, 0.005), target, rng).marginals

    x = np.linspace(-1, 1, 2001)
    truth = stats.norm.cdf(x[:, None], MEANS, SDS) @ SHARES
    error = np.abs(np.interp(x, marginal.table.x, marginal.table.cdf) - truth).max()
    assert error < target.density.problem.tolerance / 5

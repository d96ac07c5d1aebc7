"""A proposal draws from the density that it states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.proposal.defensive import Defensive, Proposal, landed


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(1, 4), st.booleans())
def test_weighted_draws_integrate_a_known_density(seed, d, with_an_angle):
    rng, angles = np.random.default_rng(seed), (np.arange(d) == 0) & with_an_angle
    cores = [
        Mixture(
            rng.dirichlet([5] * k),
            rng.uniform(0, 6, (k, d)),
            np.eye(d) + rng.normal(0, 0.15, (k, d, d)),
            angles,
        )
        for k in (1, 3)
    ]
    proposal = Proposal(tuple(map(Defensive, cores)), np.log([0.3, 0.7]))
    u = proposal.draw(shifted_lattice(2**14, d + 1, rng))
    u = u[landed(u)]
    narrow = Mixture.normal(cores[1].means[0], 0.6 * cores[1].roots[0], angles)
    total = np.exp(narrow.log_density(u) - proposal.log_density(u)).sum() / 2**14
    assert total == pytest.approx(1, abs=0.08)


def test_a_mixture_is_fitted_across_the_seam_of_an_angle():
    u = np.random.default_rng(0).normal([0.1, 5], [0.3, 2], (5000, 2))
    u[:, 0] %= 2 * np.pi
    normal = Mixture.normal(np.array([6.0, 0.0]), np.eye(2), np.array([True, False]))
    fitted = normal.refitted(u, np.ones(len(u)))
    assert fitted.means[0] % (2 * np.pi) == pytest.approx([0.1, 5], abs=0.1)
    assert np.linalg.norm(fitted.roots[0], axis=1) == pytest.approx([0.3, 2], rel=0.05)

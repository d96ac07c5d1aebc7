"""Lattices and grids."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from marginald_worker.inference.box import korobov, points
from marginald_worker.inference.numerics.lattice import shifted_lattice


# From the published examples of LatNet Builder.
@pytest.mark.parametrize(
    ("vector", "merit"), [((1, 37, 89), 0.0235313), ((1, 75), 0.00123717), ((1, 75, 23), 0.0239383)]
)
def test_the_merit_of_published_lattices(vector, merit):
    assert korobov.merit(vector, 256, [0.7] * len(vector)) == pytest.approx(merit, rel=1e-5)


@pytest.mark.parametrize(("dimension", "merit"), [(2, 0.00123717), (3, 0.0235313)])
def test_the_search_finds_the_best_korobov_lattice(dimension, merit):
    weights = (0.7,) * dimension
    vector = korobov.korobov_vector(korobov.best_generator(256, weights), 256, dimension)
    assert korobov.merit(vector, 256, weights) == pytest.approx(merit, rel=1e-5)


@given(st.integers(4, 300), st.integers(1, 6))
def test_a_lattice_projects_evenly_on_every_axis(size, dimension):
    generator = korobov.best_generator(size, (0.3,) * dimension)
    unit = korobov.lattice(korobov.korobov_vector(generator, size, dimension), size)
    assert (np.sort(np.round(unit * size), axis=0) == np.arange(size)[:, None]).all()


@given(st.integers(3, 12), st.integers(1, 51))
def test_each_prefix_of_the_extensible_lattice_projects_evenly(power, dimension):
    unit = shifted_lattice(2**power, dimension, np.random.default_rng(0))
    assert np.diff(np.sort(unit, axis=0), axis=0) == pytest.approx(2.0**-power)


def star_discrepancy(unit):
    corners = np.array(list(itertools.product(*(np.union1d(column, 1) for column in unit.T))))
    closed = (unit <= corners[:, None]).all(axis=2).mean(axis=1)
    opened = (unit < corners[:, None]).all(axis=2).mean(axis=1)
    return np.maximum(closed - corners.prod(axis=1), corners.prod(axis=1) - opened).max()


@pytest.mark.parametrize(("n", "s"), [(5, 1), (4, 2), (3, 3)])
def test_the_star_discrepancy_of_a_grid(n, s):
    centred = points.grid(points.even_rule(n), s).draw(np.random.default_rng(0)).unit
    assert star_discrepancy(centred) == pytest.approx(1 - (1 - 1 / (2 * n)) ** s)
    # The paper's formula is for the grid that touches the bounds.
    assert star_discrepancy(centred - 1 / (2 * n)) == pytest.approx(1 - (1 - 1 / n) ** s)


def test_chebyshev_weights_integrate_polynomials():
    nodes, weights = points.chebyshev_rule(7)
    assert [weights @ nodes**k for k in range(7)] == pytest.approx(1 / np.arange(1, 8))

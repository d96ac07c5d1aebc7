import numpy as np
import pytest

from marginald_worker.inference.surrogate.network import Network
from marginald_worker.inference.surrogate.training import Examples, trained
from marginald_worker.inference.surrogate.walls import Walls


@pytest.mark.parametrize(
    "height",
    [
        lambda z: -(z[:, 1:] ** 2).sum(axis=1) * np.exp(-z[:, 0] / 2) / 2 - z[:, 0] ** 2 / 2,
        lambda z: -((z[:, 1] - z[:, 0] ** 2 / 3) ** 2 + z[:, 0] ** 2 + z[:, 2] ** 2) / 2,
    ],
    ids=["a scale parameter", "a bent ridge"],
)
def test_a_network_learns(height):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.standard_normal((400, 3))])
    prior, examples = (
        Network.normal(4, np.eye(3), rng),
        Examples(x, height(x[:, 1:]), np.full(400, -8), np.ones(400)),
    )
    network = trained(trained(prior, prior, examples, lambda: None), prior, examples, lambda: None)
    fresh = np.column_stack([np.ones(100), 0.7 * rng.standard_normal((100, 3))])
    assert network(fresh) == pytest.approx(height(fresh[:, 1:]), abs=0.03)


def test_walls_find_a_constraint():
    x, fresh = np.random.default_rng(0).random((2, 400, 2))
    walls = Walls.between(x[x.sum(axis=1) < 1], x[x.sum(axis=1) >= 1])
    assert np.mean((walls.log_inside(fresh) > np.log(0.5)) == (fresh.sum(axis=1) < 1)) > 0.98

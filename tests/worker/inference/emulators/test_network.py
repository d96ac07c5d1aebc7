from functools import partial

import numpy as np
import pytest

from marginald_worker.inference.emulators.network import Network
from marginald_worker.inference.emulators.training import Examples, held_out_noise, trained
from marginald_worker.inference.emulators.walls import Walls

train = partial(trained, stop_if_asked=lambda: None)


@pytest.mark.parametrize(
    "log_p",
    [
        lambda z: -(z[:, 1:] ** 2).sum(axis=1) * np.exp(-z[:, 0] / 2) / 2 - z[:, 0] ** 2 / 2,
        lambda z: -((z[:, 1] - z[:, 0] ** 2 / 3) ** 2 + z[:, 0] ** 2 + z[:, 2] ** 2) / 2,
    ],
    ids=["a scale parameter", "a bent ridge"],
)
def test_a_network_learns(log_p):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.standard_normal((400, 3))])
    prior, examples = (
        Network.normal(4, np.eye(3), rng),
        Examples(x, log_p(x[:, 1:]), np.full(400, -8), np.ones(400)),
    )
    network = train(train(prior, prior, examples, 0), prior, examples, 0)
    fresh = np.column_stack([np.ones(100), 0.7 * rng.standard_normal((100, 3))])
    assert network(fresh) == pytest.approx(log_p(fresh[:, 1:]), abs=0.03)


def test_held_out_noise_keeps_a_network_from_learning_its_points_by_heart():
    rng = np.random.default_rng(0)

    def noisy_normal(n):
        x = np.column_stack([np.ones(n), rng.standard_normal((n, 8))])
        log_p = 4 - (x[:, 1:] ** 2).sum(axis=1) / 2 + rng.normal(0, 0.3, n)
        return Examples(x, log_p, np.full(n, -20), np.ones(n))

    seen, unseen = noisy_normal(300), noisy_normal(2000)
    prior = plain = defensive = Network.normal(9, np.eye(8), rng)
    assert held_out_noise([prior], [unseen]) == pytest.approx(0.3, rel=0.1)
    for _ in range(5):
        plain = train(plain, prior, seen, 0)
        defensive = train(defensive, prior, seen, held_out_noise([defensive], [unseen]))
    assert unseen.mean_square(defensive) < 0.75 * unseen.mean_square(plain)


def test_walls_find_a_constraint():
    x, fresh = np.random.default_rng(0).random((2, 400, 2))
    walls = Walls.between(x[x.sum(axis=1) < 1], x[x.sum(axis=1) >= 1])
    assert np.mean((walls.log_inside(fresh) > np.log(0.5)) == (fresh.sum(axis=1) < 1)) > 0.98

import numpy as np
import pytest

from marginald_worker.inference import tuning
from marginald_worker.inference.estimator.control_variate import ControlVariate


def control_of(log_ps):
    """For folds that predict these log densities at one point."""
    return ControlVariate(lambda u, headroom: np.array(log_ps)[:, None], range(9))


def test_one_networks_invented_mass_is_cut():
    log_ps = control_of([0.0, 9.0, -0.1]).log_ps(np.zeros((1, 2)))
    assert log_ps.ravel() == pytest.approx([0, tuning.LONE_EXCESS, -0.1])


def test_mass_that_only_the_held_out_network_misses_still_shows_as_its_error():
    log_ps = control_of([0.0, -9.0, -0.1]).log_ps(np.zeros((1, 2)))
    assert log_ps.ravel() == pytest.approx([0, -9, -0.1])

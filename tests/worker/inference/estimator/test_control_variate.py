import numpy as np
import pytest

from marginald_worker.inference import tuning
from marginald_worker.inference.estimator.control_variate import ControlVariate


def control_of(heights):
    """For folds that predict these heights at one point."""
    return ControlVariate(lambda u, headroom: np.array(heights)[:, None], range(9))


def test_one_networks_invented_mass_is_cut():
    heights = control_of([0.0, 9.0, -0.1]).heights(np.zeros((1, 2)))
    assert heights.ravel() == pytest.approx([0, tuning.LONE_EXCESS, -0.1])


def test_mass_that_only_the_held_out_network_misses_still_shows_as_its_error():
    heights = control_of([0.0, -9.0, -0.1]).heights(np.zeros((1, 2)))
    assert heights.ravel() == pytest.approx([0, -9, -0.1])

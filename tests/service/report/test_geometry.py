"""The geometry of the report's plots, against known answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from marginald_service.report.axes import Scale
from marginald_service.report.marginal_curve import Curve
from marginald_service.report.triangle import CONTOUR_MASSES, contours
from marginald_worker.contract.result import PriorUsed
from marginald_worker.inference.estimate import Table


def share_within(loops, points):
    return np.mean(sum(Path(loop).contains_points(points) for loop in loops) % 2)


@pytest.mark.parametrize(
    "shape",
    [
        lambda z: 0.5 + z / 7,
        lambda z: 0.5 + z @ [[1, 0.99], [0, 0.14]] / 7,
        lambda z: np.abs(z) / 4,
        lambda z: 0.5 + 0.3 * np.sign(z[:, :1]) + z[::-1] / 25,
    ],
    ids=["round", "ridge", "in a corner", "two modes"],
)
def test_contours_hold_their_share_of_fresh_draws(shape):
    draws, fresh = map(shape, np.random.default_rng(1).normal(size=(2, 4000, 2)))
    shares = [share_within(loops, fresh) for loops in contours(draws)]
    assert shares == pytest.approx(CONTOUR_MASSES, abs=0.03)


def test_the_contours_of_a_rough_answer_are_one_wide_loop():
    clumps, fresh = np.split(0.5 + np.random.default_rng(1).normal(size=(4000, 2)) / 7, [12])
    clumps = 0.5 + (clumps - clumps.mean(axis=0)) / clumps.std(axis=0) / 7
    outer, inner = contours(clumps.repeat(50, axis=0), effective=12)
    assert len(outer) == len(inner) == 1
    assert share_within(outer, fresh) > 0.93


@given(st.floats(-1e6, 1e6), st.floats(-12, 6), st.integers(-200, 200))
def test_an_axis_has_a_few_ticks_that_differ(offset, log_span, power):
    span = 10 ** (log_span + power)
    ticks = Scale(offset * span, (offset + 1) * span, 0, 100).ticks()
    assert 2 <= len({tick.label for tick in ticks}) == len(ticks) <= 7
    assert all(-1 <= tick.at <= 101 for tick in ticks)


def test_an_unrolled_angle_is_labelled_within_its_bounds():
    ticks = Scale(310, 410, 0, 100, circle=(0, 360)).ticks()
    assert [(tick.at, tick.label) for tick in ticks] == [
        *((10, "320"), (30, "340"), (50, "360"), (70, "20"), (90, "40"))
    ]


def test_a_prior_that_rises_above_the_plot_is_broken_off_and_not_flattened():
    ends = np.array([0.001, 1.0])
    uniform = Table(ends, np.ones(2), np.array([0.0, 1.0]))
    prior = PriorUsed(prior={"family": "loguniform"}, lower=0.001, upper=1, proper=True)
    path = Curve("x", uniform, ends[None], prior).paths(100, 100).prior
    x, y = np.array([pair.split(",") for pair in path[1:].split()], dtype=float).T
    assert x[0] == pytest.approx(100 / np.log(1000), abs=1.5)  # where the prior's density is 1
    assert (y == y.min()).sum() == 1

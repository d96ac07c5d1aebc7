"""The race counts costs fairly, poses one posterior to every tool, and keeps its runs."""

import math

import numpy as np
import pytest

from benchmarks.peers import stored_runs
from benchmarks.peers.comparison import cell
from benchmarks.peers.contenders import TOOLS
from benchmarks.peers.races import SIMULATORS, Meter, Result, simulator


def test_a_cell_gives_the_median_cost_of_the_goal_or_else_the_least_error():
    runs = {
        ("echoes", "emcee", 1): [Result(100, 9, 0.01)],
        ("echoes", "emcee", 2): [Result(100, 9, 0.3), Result(2000, 70, 0.015)],
        ("echoes", "emcee", 3): [Result(100, 9, 0.2), Result(3000, 90, math.nan)],
        ("echoes", "laplace", 1): [Result(50, 7, 0.4), Result(400, 9, 0.5)],
    }
    cells = [cell(runs, "echoes", tool) for tool in ("emcee", "laplace", "gpry", "nuts")]
    assert cells == ["2,000 in 70 turns", "off by 0.4 at 50", "not run", ""]


def test_runs_side_by_side_share_their_turns():
    together = Meter.side_by_side([Meter([20, 5, 5]), Meter([20, 5])])
    assert together.result(0.1) == Result(55, 4, 0.1)


@pytest.mark.parametrize("race", SIMULATORS)
def test_a_simulator_is_the_same_posterior_as_a_calibration(race):
    model = simulator(race)
    problem = model.as_calibration().problem
    x = model.natural(np.random.default_rng(0).standard_normal((5, problem.dimension)))
    restated = problem.log_posterior(x, problem.evaluate(x[:, problem.inputs]))
    assert restated == pytest.approx(model.posterior.log_density(x), rel=1e-9)


def test_the_stored_runs_are_of_known_races_and_survive_a_rewrite(tmp_path):
    runs = stored_runs.read(stored_runs.RECORD)
    assert all(race in TOOLS[tool].races for race, tool, _ in runs)
    stored_runs.write(runs, tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text() == stored_runs.RECORD.read_text()

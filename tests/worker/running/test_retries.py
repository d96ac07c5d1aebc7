"""A passing fault costs one more run, and a region that always fails costs little more."""

from collections import Counter

import numpy as np
import pytest

from marginald_worker.inference.problem import FailureInMassError
from tests.support.callback import Callback
from tests.support.scripted import Death, Rounds

ROUNDS = np.random.default_rng(0).standard_normal((12, 50, 3))


def model(fails):
    def function(points):
        failed = fails(points)
        errors = ["No licence" if each else None for each in failed]
        return {"log_density": np.where(failed, np.nan, -points[:, 0]), "error": errors}

    return function


def request(callback, **fields):
    return {"callback": callback.url, "parameters": ["a", "b", "c"]} | fields


def by_chance(seed=1):
    rng = np.random.default_rng(seed)
    return lambda points: rng.random(len(points)) < 0.05


def first_times(times):
    """Every point fails so many times, and then answers."""
    seen = Counter()
    return lambda points: [seen.update([p.tobytes()]) or seen[p.tobytes()] <= times for p in points]


def die(problem):
    raise Death


@pytest.mark.parametrize("on_error", ["auto", "fail"])
def test_faults_by_chance_cost_one_run_each_and_none_after_a_crash(bench, on_error):
    with Callback(model(by_chance())) as callback:
        job = bench.run(request(callback, on_error=on_error), Rounds(*ROUNDS, then=die))
        paid, method = callback.evaluations, Rounds(ROUNDS.reshape(-1, 3))
        job = bench.attempt(job["id"], method)
    assert method.values == [(-ROUNDS[..., 0].ravel()).tolist()]
    assert job["summary"]["warnings"] == []
    assert job["summary"]["retried_evaluations"] == job["model_errors"]["count"] > 15
    assert callback.evaluations == paid == 600 + job["model_errors"]["count"]


@pytest.mark.parametrize(("also_by_chance", "most"), [(False, 0.3), (True, 1.0)])
def test_a_region_that_always_fails_is_seldom_asked_again(bench, also_by_chance, most):
    chance = by_chance()
    with Callback(model(lambda x: (x[:, 0] > 0.5) | (chance(x) & also_by_chance))) as callback:
        job = bench.run(request(callback), Rounds(*ROUNDS))
    assert job["summary"]["retried_evaluations"] < most * (ROUNDS[..., 0] > 0.5).sum()


@pytest.mark.parametrize(("retries", "status"), [(0, "failed"), (2, "failed"), (3, "succeeded")])
def test_the_first_guess_gets_just_the_tries_that_are_allowed(bench, retries, status):
    parameters = [{"name": "a", "initial": 1}]
    with Callback(model(first_times(3))) as callback:
        job = bench.run(request(callback, parameters=parameters, retries=retries), Rounds([1]))
    assert (job["status"], callback.evaluations) == (status, 1 + retries)


def test_a_point_that_was_taken_for_part_of_a_region_is_asked_again_before_it_fails_the_job(bench):
    def check(problem):
        if 8.5 in problem.failed_points():
            raise FailureInMassError(np.array([8.5]))

    once, method = first_times(1), Rounds([0], [9, 10], [8.5], then=check)
    with Callback(model(lambda x: (x[:, 0] >= 9) | ((x[:, 0] > 8) & once(x)))) as callback:
        job = bench.run(request(callback, parameters=["a"]), method)
    assert (job["status"], method.values[2]) == ("succeeded", [-8.5])

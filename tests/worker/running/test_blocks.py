"""Predictions and gradients, on their way from a model through the store to a method."""

import json
import sys

import numpy as np
import pytest

from tests.support.callback import Callback
from tests.support.scripted import Death
from tests.support.service import Process, free_port, is_listening, until

SIGMA = {"name": "sigma", "lower": 0, "prior": {"family": "exponential", "rate": 1}}
PARAMETERS = [SIGMA, {"name": "level", "lower": 2, "upper": 2}, {"name": "slope"}]
SLOPES = np.linspace(0.5, 1.5, 20)[:, None]


def series(x, **noise):
    return {"y": {"x": x, "values": [2.1 + t for t in x]} | (noise or {"sd": "sigma"})}


def line(x, bend=0.0):
    x = np.array(x, dtype=float)
    return lambda p: {"predictions": {"y": p[:, :1] + p[:, 1:] * x + bend * x**2, "other": None}}


class Method:
    """Takes the earlier runs, and asks for some points."""

    def __init__(self, points=SLOPES, state=None, then=lambda: None):
        self._points, self._state, self._then = points, state, then

    def __call__(self, problem):
        self.problem, self.earlier = problem, problem.take_earlier()
        self.values = problem.evaluate(self._points)
        if self._state:
            problem.offer_checkpoint(lambda: self._state)
        self._then()


@pytest.fixture
def simulator():
    with Callback(line([0, 1, 2])) as callback:
        yield callback


def calibration(callback, **fields):
    observations = series([0, 1, 2])
    return {
        "callback": callback.url,
        "parameters": PARAMETERS,
        "observations": observations,
    } | fields


def test_a_simulator_is_sent_its_inputs_alone_and_its_runs_are_exported(bench, simulator):
    job = bench.run(calibration(simulator, workers=8), method := Method())
    batch = json.loads(simulator.requests[0][2])
    assert (batch["names"], batch["series"]) == (["level", "slope"], {"y": 3})
    assert [len(points) % 8 for points in simulator.batches[:-1]] == [0] * (
        len(simulator.batches) - 1
    )
    problem = method.problem
    assert (problem.names, problem.unsent, problem.workers) == (("sigma", "slope"), (0,), 8)
    assert method.values.predictions.tolist() == (2 + SLOPES * [0, 1, 2]).tolist()
    # Three residuals of 0.1 with sd 0.1, and the prior.
    at_one = problem.log_posterior(np.array([[0.1, 1.0]]), problem_values(method, 1.0))
    assert at_one == pytest.approx(3 * (np.log(10) - 0.5 - np.log(2 * np.pi) / 2) - 0.1)
    export = bench.service.http.get(f"/v1/jobs/{job['id']}/evaluations.csv")
    assert export.text.splitlines()[:2] == [
        "level,slope,log_density,y[1],y[2],y[3]",
        "2.0,0.5,0.0,2.0,2.5,3.0",
    ]
    assert (export.headers["Input-Columns"], export.headers["Prediction-Columns"]) == ("2", "3")


def problem_values(method, slope):
    values = method.values.take([0])
    values.predictions[:] = 2 + slope * np.arange(3)
    return values


def test_stored_runs_follow_their_places_into_longer_series(bench, simulator):
    job = bench.run(calibration(simulator), Method(state=b"first"))
    simulator.function, paid = line([0, 0.5, 2, 3]), simulator.evaluations
    method = Method(SLOPES[:2], b"second")
    longer = bench.refine(job, method, observations=series([0, 0.5, 2, 3]))
    points, stored = method.earlier
    assert points.tolist() == SLOPES.tolist()
    np.testing.assert_array_equal(stored.predictions, 2 + SLOPES * [0, np.nan, 2, np.nan])
    assert method.values.predictions.tolist() == (2 + SLOPES[:2] * [0, 0.5, 2, 3]).tolist()
    assert simulator.evaluations - paid == 8 + 2  # the check, and the two runs that were too short
    assert (method.problem.checkpoint, method.problem.former_checkpoint) == (None, b"first")
    assert method.problem.searched_before is False  # a third of the old data have gone

    bench.refine(longer, method := Method(SLOPES[:2]), tolerance=0.001)
    assert (method.problem.checkpoint, method.problem.former_checkpoint) == (b"second", b"first")
    assert len(method.earlier[0]) == 20

    simulator.function = line([0, 1, 2, 3], bend=0.1)
    refused = bench.refine(job, Method(), observations=series([0, 1, 2, 3]))["error"]
    assert (refused["code"], "the prediction 'y[2]' was" in refused["detail"]) == (
        "model_changed",
        True,
    )


def test_another_noise_model_swaps_its_parameters_and_repeats_no_run(bench, simulator):
    job = bench.run(calibration(simulator), Method())
    paid, method = simulator.evaluations, Method()
    observations = series([0, 1, 2], family="student_t", sd=0.1, df="nu")
    other = bench.refine(
        job, method, observations=observations, parameters=[SIGMA | {"name": "nu"}]
    )
    assert other["parameters"] == ["level", "slope", "nu"]
    assert (method.problem.unsent, method.problem.searched_before) == ((1,), True)
    assert simulator.evaluations - paid == 8


def test_a_prediction_of_the_wrong_length_names_its_series_and_loses_nothing(bench, simulator):
    def method(problem):
        problem.evaluate(SLOPES)
        simulator.function = line([0, 1])
        problem.evaluate(SLOPES + 5)

    job = bench.run(calibration(simulator), method)
    assert "predictions of 'y' has 2 numbers, and needs 3" in job["error"]["detail"]
    assert job["progress"]["evaluations"] == 20


@pytest.mark.parametrize("bend", [0, 0.1])
def test_earlier_evaluations_bring_predictions_which_are_checked(bench, simulator, bend):
    points = np.column_stack([np.full(20, 2), SLOPES])
    given = {"y": line([0, 1, 2], bend)(points)["predictions"]["y"].round(5).tolist()}
    earlier = {"points": points.tolist(), "predictions": given}
    job = bench.run(calibration(simulator, earlier_evaluations=earlier), method := Method())
    if bend:
        assert "for the prediction 'y[3]'" in job["error"]["detail"]
    else:
        assert method.earlier[1].predictions.tolist() == given["y"]


def test_a_registered_simulator_takes_noise_parameters_from_the_request(bench):
    request = {"model": "Line", "parameters": [SIGMA], "observations": series([1, 2, 3])}
    job = bench.run(request, method := Method())
    assert (method.problem.names, method.problem.unsent) == (("slope", "sigma"), (1,))
    assert method.values.predictions.tolist() == (SLOPES * [1, 2, 3]).tolist()
    assert method.values.derived_names == ("ends[1]", "ends[2]")
    refused = bench.refine(job, Method(), observations=series([1, 2]), parameters=[SIGMA])["error"]
    assert "for the series 'y'" in refused["detail"]


@pytest.mark.parametrize(("fields", "width"), [({}, 2), ({"gradient": False}, 0)])
def test_a_built_in_model_gives_its_gradient_unasked(bench, fields, width):
    bench.run({"model": "eight-schools"} | fields, method := Method(np.ones((1, 2))))
    assert method.values.gradient.shape == (1, width)


UMBRIDGE = """
import sys, umbridge

class Forward(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [3]
    def supports_evaluate(self): return True
    def __call__(self, x, config): return [[x[0][0] + x[1][0] * t for t in range(3)]]

class Posterior(Forward):
    def get_output_sizes(self, config): return [1]
    def supports_gradient(self): return True
    def __call__(self, vectors, config): return [[-vectors[0][0] * vectors[1][0] ** 2]]
    def gradient(self, out_wrt, in_wrt, vectors, sens, config):
        (a,), (b,) = vectors
        return [sens[0] * (-b * b, -2 * a * b)[in_wrt]]

umbridge.serve_models([Forward("forward"), Posterior("posterior")], int(sys.argv[1]))
"""


def test_a_real_umbridge_server_gives_series_and_gradients(bench, tmp_path):
    def run(model, **fields):
        callback = {"url": f"http://127.0.0.1:{port}", "protocol": "umbridge", "model": model}
        request = {"callback": callback, "parameters": PARAMETERS[1:], "workers": 4} | fields
        job = bench.run(request, method := Method(SLOPES[:5]))
        return job["error"]["detail"] if "error" in job else method.values

    port = free_port()
    with Process([sys.executable, "-c", UMBRIDGE, port], tmp_path / "log"):
        until(lambda: is_listening(port))
        forward = run("forward", observations=series([0, 1, 2], sd=1))
        assert forward.predictions.tolist() == (2 + SLOPES[:5] * [0, 1, 2]).tolist()
        assert run("posterior", gradient=True).gradient.tolist() == (-4 * SLOPES[:5]).tolist()
        assert "sizes [3], but the series 'y' has 2" in run(
            "forward", observations=series([0, 1], sd=1)
        )
        assert "does not support Gradient" in run("forward", gradient=True)


def quadratic(points):
    return {"log_density": -(points**2).sum(axis=1) / 2, "gradient": -points}


def test_a_gradient_comes_for_the_free_inputs_once_it_is_asked_for(bench):
    with Callback(quadratic) as callback:
        job = bench.run({"callback": callback.url, "parameters": PARAMETERS[1:]}, Method())
        (warning,) = job["summary"]["warnings"]
        assert (warning["code"], '"gradient": true' in warning["message"]) == (
            "unused_output",
            True,
        )
        job = bench.refine(job, method := Method(), gradient=True)
    assert (job["summary"]["warnings"], method.problem.has_gradient) == ([], True)
    assert np.isnan(method.earlier[1].gradient).all()
    assert method.values.gradient.tolist() == (-SLOPES).tolist()


def test_a_checkpoint_outlives_a_hand_over_and_a_death(bench, simulator):
    def hand_over():
        bench.turn.hand_over()
        bench.turn.stop_if_asked()

    def die():
        raise Death

    job = bench.run(calibration(simulator), Method(state=b"saved", then=hand_over))
    bench.attempt(job["id"], Method(then=die))
    assert bench.attempt(job["id"], method := Method())["status"] == "succeeded"
    assert (method.problem.checkpoint, simulator.evaluations) == (b"saved", 20)

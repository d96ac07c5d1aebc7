"""Callbacks that are down, slow or talking nonsense."""

import gzip
import itertools
import json
import sys
import time

import numpy as np
import pytest

from tests.support.callback import PARAMETERS, Callback, Reply, log_density, worst_error
from tests.support.service import Process, free_port, is_listening, until

BOMB = gzip.compress(bytes(2**25), 1)


@pytest.mark.parametrize(
    ("reply", "code", "words"),
    [
        (Reply(b"<html>Sign in</html>"), "callback_reply", "<html>Sign in"),
        (Reply(b'{"logp": [1]}'), "callback_reply", "log_density"),
        (Reply(b"[1, 2, 3]"), "callback_reply", "3 values for 1 points"),
        (Reply(b"no route", 404), "callback_status", "Check the URL's path"),
        (Reply(b"object 'x' not found", 500), "callback_status", "The point was mu = "),
        (Reply(b"", 307, {"Location": "/elsewhere"}), "callback_status", "not followed"),
        (Reply(itertools.repeat(b" " * 65536)), "callback_reply", "--max-reply-bytes"),
        (Reply(BOMB, 200, {"Content-Encoding": "gzip"}), "callback_reply", "--max-reply-bytes"),
        (Reply(b'["Inf"]'), "infinite_density", "at mu = "),
    ],
)
def test_nonsense_fails_the_job_with_advice(service, reply, code, words):
    with Callback(lambda _: reply) as callback:
        error = service.failure(callback.request(callback={"url": callback.url, "batch_size": 1}))
    assert error["code"] == code
    assert words in error["detail"]
    assert {path for path, _, _ in callback.requests} == {"/log-density"}


def test_a_closed_port_is_unreachable(service, callback):
    error = service.failure(callback.request(callback=f"http://127.0.0.1:{free_port()}/"))
    assert error["code"] == "callback_unreachable"
    assert "connection refused" in error["detail"]


def test_a_reply_that_trickles_for_ever_times_out(service):
    def trickle():
        while True:
            time.sleep(0.05)
            yield b" "

    with Callback(lambda _: Reply(trickle())) as callback:
        error = service.failure(callback.request(callback={"url": callback.url, "timeout": 0.4}))
    assert error["code"] == "callback_timeout"


@pytest.mark.parametrize("fault", [None, Reply(b"", 503, {"Retry-After": "0"}), Reply(b"", 500)])
def test_passing_faults_change_no_number(service, undisturbed, fault):
    count = itertools.count(1)
    with Callback(lambda points: log_density(points) if next(count) % 4 else fault) as callback:
        assert service.solve(callback.request()) == undisturbed


def test_batches_shrink_for_a_server_that_refuses_large_ones(service, undisturbed):
    with Callback(lambda x: log_density(x) if len(x) <= 5 else Reply(b"", 413)) as callback:
        assert service.solve(callback.request()) == undisturbed


def test_a_callback_that_stays_down_loses_nothing(service, callback, undisturbed):
    callback.function = lambda points: log_density(points) if callback.evaluations < 90 else None
    job = service.ended(service.submit(callback.request()))
    assert job["error"]["code"] == "callback_unreachable"
    with Callback() as moved:
        assert service.result(service.refine(job["id"], callback=moved.url)) == undisturbed
    repeated = job["progress"]["evaluations"] + moved.evaluations - undisturbed["evaluations"]
    assert 8 <= repeated <= 16  # the check that the model is unchanged


def test_nan_is_zero_density_with_a_warning(service):
    with Callback(lambda x: np.where(x[:, 0] < -9, np.nan, log_density(x))) as callback:
        result = service.solve(callback.request())
    assert [warning["code"] for warning in result["warnings"]] == ["nan_density"]
    assert worst_error(result) < 0.01


def test_quantities_may_be_absent_until_there_is_any_density(service):
    def function(points):
        if not (alive := points[:, 0] > 1).any():
            return np.full(len(points), -np.inf)
        values = np.where(alive, -((points[:, 0] - 9) ** 2) / 2, -np.inf)
        return {"log_density": values, "derived": {"twice": 2 * points[:, 0]}}

    with Callback(function) as callback:
        job_id = service.submit(callback.request(parameters=["x"], tolerance=0.05))
        assert service.result(job_id)["derived"][0]["mean"] == pytest.approx(18, abs=0.2)
    lines = service.http.get(f"/v1/jobs/{job_id}/evaluations.csv").text.splitlines()
    assert lines[:2] == ["x,log_density,twice", "0.0,-Inf,NaN"]


def test_secrets_reach_the_callback_and_nothing_else(service):
    with Callback(lambda _: Reply(b"denied: hunter22 token=swordfish", 403)) as callback:
        url = callback.url + "?token=swordfish"
        options = {"url": url, "headers": {"X-Key": "hunter22"}}
        job = service.ended(service.submit(callback.request(callback=options)))
    path, headers, _ = callback.requests[0]
    assert (path, headers["X-Key"]) == ("/log-density?token=swordfish", "hunter22")
    pages = [
        service.http.get(p).text for p in (f"/v1/jobs/{job['id']}/report", "/v1/jobs", "/metrics")
    ]
    shown = "".join([json.dumps(job), service.log.read_text(), *pages])
    assert "denied" in shown
    assert "hunter22" not in shown
    assert "swordfish" not in shown


UMBRIDGE = """
import functools, math, sys, umbridge
from aiohttp import web

class Posterior(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        (mu,), (rate,) = parameters
        if mu > config.get("fails_above", math.inf): raise ArithmeticError
        gamma = 3 * math.log(rate) - 2 * rate if rate > 0 else -math.inf
        return [[gamma - (mu - config["centre"]) ** 2 / 8]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Posterior("posterior")], int(sys.argv[1]))
"""


def test_a_real_umbridge_server(service, tmp_path):
    port = free_port()
    with Process([sys.executable, "-c", UMBRIDGE, port], tmp_path / "log"):
        until(lambda: is_listening(port))
        request = {
            "callback": {"url": f"http://127.0.0.1:{port}", "protocol": "umbridge"},
            "parameters": [{"name": "mu"}, {"name": "rate", "initial": 1}],
            "context": {"centre": 3},
            "seed": 1,
        }
        assert worst_error(service.solve(request)) < 0.01
        error = service.failure(request | {"parameters": ["only"]})
        parameters = [{"name": "mu", "lower": -100, "upper": 100, "initial": 2}, PARAMETERS[1]]
        context = {"centre": 3, "fails_above": 20}
        result = service.solve(request | {"parameters": parameters, "context": context})
    assert worst_error(result) < 0.01
    assert [warning["code"] for warning in result["warnings"]] == ["model_errors"]
    assert "takes 2 numbers" in error["detail"]

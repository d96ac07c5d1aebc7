"""A model that fails at some points."""

import itertools
import threading
import time
from collections import Counter

import numpy as np
import pytest

from marginald_worker.inference.problem import FailureInMassError
from tests.support.callback import Callback, Reply
from tests.support.plugins import Patchy
from tests.support.scripted import Death, Rounds

GOOD, BAD = np.linspace(-2, 2, 63).tolist(), 50.0
ROUND = [*GOOD[:40], BAD, *GOOD[40:]]
EXPECTED = [-np.inf if x == BAD else -(x**2) / 2 for x in ROUND]


def normal(points):
    return -(points[:, 0] ** 2) / 2


def failing(fault):
    return lambda points: fault(points) if (points >= BAD).any() else normal(points)


def status_500(points):
    return Reply(b"solver gave up", 500)


def reports(points):
    errors = ["solver gave up" if x >= BAD else None for x in points[:, 0]]
    return {"log_density": np.where(points[:, 0] >= BAD, np.nan, normal(points)), "error": errors}


def request(callback, initial=None, on_error="auto", **options):
    parameters = [{"name": "x", "initial": initial}]
    callback = {"url": callback.url} | options
    return {"callback": callback, "parameters": parameters, "on_error": on_error}


def sent(callback):
    return Counter(np.concatenate(callback.batches)[:, 0].tolist())


@pytest.mark.parametrize("concurrency", [1, 4])
@pytest.mark.parametrize(
    ("fault", "words", "most_sent"),
    [
        (reports, "solver gave up", 3),
        (status_500, "solver gave up", 4),
        (lambda _: None, "hung up", 4),
        (lambda _: Reply(b"bad gateway", 502), "502", 4),
    ],
)
def test_a_failed_point_is_found_and_not_sent_again(bench, fault, words, most_sent, concurrency):
    method = Rounds([0.1], ROUND, [BAD, 0.3])
    with Callback(failing(fault)) as callback:
        job = bench.run(request(callback, concurrency=concurrency), method)
    assert method.values[1:] == [EXPECTED, [-np.inf, -0.045]]
    assert method.problem.failed_points().tolist() == [[BAD]]
    assert sent(callback)[BAD] <= most_sent
    assert callback.evaluations < 4 * len(ROUND)
    (warning,) = job["summary"]["warnings"]
    assert (warning["code"], job["converged"]) == ("model_errors", True)
    assert all(each in warning["message"] for each in ("1 point,", "x = 50", words))
    retried = job["summary"]["retried_evaluations"]
    assert (job["model_errors"]["count"], job["model_errors"]["point"]) == (1 + retried, {"x": BAD})
    assert job["summary"]["evaluations"] == job["progress"]["evaluations"] - retried == 66


def test_a_point_that_hangs_is_zero_density(bench):
    method = Rounds([0.1], [0.2, BAD, 0.4])
    with Callback(failing(lambda _: time.sleep(3))) as callback:
        job = bench.run(request(callback, timeout=1, batch_size=1), method)
    assert np.isfinite(method.values[1]).tolist() == [True, False, True]
    assert "did not answer within 1 s" in job["summary"]["warnings"][0]["message"]
    assert sent(callback)[BAD] == 2


def test_a_point_that_kills_a_server_which_restarts(bench):
    def crash(points):
        callback.close()
        threading.Timer(0.1, callback.reopen).start()

    method = Rounds([0.1], ROUND)
    with Callback(failing(crash)) as callback:
        bench.run(request(callback), method)
    assert method.values[1] == EXPECTED


@pytest.mark.parametrize(("fault", "code"), [(Reply(b"db down", 500), "status"), (None, "unreach")])
def test_an_outage_is_not_taken_for_zero_density(bench, fault, code):
    with Callback(lambda x: normal(x) if len(callback.batches) < 3 else fault) as callback:
        fields = request(callback, on_error="zero")
        job = bench.run(fields, Rounds([0.1], np.linspace(1, 2, 500)), callback_patience=0.2)
    assert job["error"]["code"].startswith(f"callback_{code}")
    assert "model_errors" not in job
    assert len(callback.batches) < 30


@pytest.mark.parametrize("fault", [None, Reply(b"", 500), Reply(b"", 504)])
@pytest.mark.parametrize("period", [3, 4, 5])
def test_faults_that_come_by_chance_blame_no_point(bench, fault, period):
    count = itertools.count(1)
    with Callback(lambda points: normal(points) if next(count) % period else fault) as callback:
        job = bench.run(request(callback, batch_size=2), Rounds(GOOD[:30]))
    assert job["summary"]["warnings"] == []


@pytest.mark.parametrize(
    ("fields", "rounds", "words"),
    [
        ({"on_error": "fail"}, [[0.1], [BAD, *GOOD]], 'set "on_error": "auto"'),
        ({"initial": BAD}, [[BAD, *GOOD]], "at the first guess"),
        ({}, [[BAD, 60, 70], GOOD], "at every point so far"),
    ],
)
def test_failures_that_end_a_job_at_once(bench, fields, rounds, words):
    with Callback(failing(status_500)) as callback:
        error = bench.run(request(callback, batch_size=1, **fields), Rounds(*rounds))["error"]
    assert (error["code"], error["point"]) == ("callback_status", {"x": BAD})
    assert all(each in error["detail"] for each in (words, "x = 50.0", "solver gave up"))
    assert len(callback.batches) <= 6


def test_zero_forgives_all_but_a_model_that_never_answers(bench):
    with Callback(failing(reports)) as callback:
        method = Rounds([BAD], [0.1])
        assert bench.run(request(callback, BAD, "zero"), method)["converged"]
        assert method.problem.failed_points() is None
        job = bench.run(request(callback, BAD, "zero"), Rounds(*BAD + np.arange(500.0)[:, None]))
    assert (job["error"]["code"], job["model_errors"]["count"]) == ("model_error", 100)


def in_mass(problem):
    if (failed := problem.failed_points()) is not None:
        raise FailureInMassError(failed[-1])


def test_a_failure_in_the_mass_is_asked_again_once_the_model_is_mended(bench):
    method = Rounds([0.1, 60], ROUND, then=in_mass)
    with Callback(failing(reports)) as callback:
        job = bench.run(request(callback), method)
        assert job["error"]["point"] == {"x": BAD}
        assert "may have mass: The reply was: solver gave up" in job["error"]["detail"]
        assert bench.refine(job, Rounds([0.1, 60], ROUND), on_error="zero")["converged"]
    with Callback(normal) as mended:
        assert bench.refine(job, method, callback=mended.url)["summary"]["warnings"] == []
    assert (sent(mended)[BAD], sent(mended)[60], mended.evaluations) == (1, 1, 2 + 8)  # the check


def test_a_failure_is_replayed_after_a_crash(bench):
    def die(problem):
        raise Death

    with Callback(failing(status_500)) as callback:
        job = bench.run(request(callback), Rounds([0.1], ROUND, then=die))
        before, method = callback.evaluations, Rounds([0.1], ROUND)
        assert bench.claim.attempt == 1
        job = bench.attempt(job["id"], method)
    assert (bench.claim.attempt, callback.evaluations, method.values[1]) == (2, before, EXPECTED)
    assert "solver gave up" in job["summary"]["warnings"][0]["message"]
    rows = bench.service.http.get(f"/v1/jobs/{job['id']}/evaluations.csv").text.splitlines()
    assert (len(rows), rows.count("50.0,NaN")) == (66, 1)


def test_a_reported_error_shows_no_secret(bench):
    with Callback(failing(lambda _: {"log_density": [None], "error": ["bad hunter22"]})) as server:
        fields = request(server, headers={"X-Key": "hunter22"})
        job = bench.run(fields, Rounds([0.1], [BAD]))
    assert job["model_errors"]["message"].endswith("bad ***")


@pytest.fixture
def hazard(monkeypatch):
    def arm(fault):
        monkeypatch.setattr(Patchy, "hazard", staticmethod(lambda x: BAD in x and fault()))

    return arm


@pytest.mark.parametrize(
    ("fault", "words"),
    [(lambda: 1 / 0, "ZeroDivisionError: division by zero"), (lambda: time.sleep(60), "in time")],
)
def test_a_registered_model_that_raises_or_hangs(bench, hazard, fault, words):
    hazard(fault)
    method = Rounds([0.1], ROUND)
    job = bench.run({"model": "Patchy"}, method, model_timeout=1)
    assert method.values[1] == EXPECTED
    assert words in job["summary"]["warnings"][0]["message"]


def test_a_point_that_hangs_a_registered_model_is_waited_for_twice_at_most(bench, hazard):
    released, hangs = threading.Event(), []
    hazard(lambda: hangs.append(BAD) or released.wait())
    many = [*np.linspace(-2, 2, 300), BAD]
    assert bench.run({"model": "Patchy"}, Rounds(many), model_timeout=1)["converged"]
    released.set()
    assert len(hangs) == 2


def test_a_registered_model_may_return_no_more_latents_than_the_limit(bench):
    request, method = {"model": "eight-schools"}, Rounds([[0, 1]])
    assert bench.run(request, method, max_latents=8)["converged"]
    error = bench.run(request, method, max_latents=7)["error"]
    assert error["code"] == "model_error"
    assert "8 latents and derived quantities" in error["detail"]
    assert "at most 7 (--max-latents)" in error["detail"]


def test_a_registered_model_that_kills_its_worker_at_one_point(bench, hazard):
    def die():
        raise Death

    hazard(die)
    job_id, method = bench.service.submit({"model": "Patchy"}), Rounds([0.1], ROUND)
    statuses = [bench.attempt(job_id, method)["status"] for _ in range(4)]
    assert (statuses, method.values[1]) == (["running"] * 3 + ["succeeded"], EXPECTED)
    assert "process died" in bench.service.job(job_id)["model_errors"]["message"]


def test_a_registered_model_that_never_answers_is_given_no_more_workers_to_kill(bench, hazard):
    def die():
        raise Death

    hazard(die)
    job_id = bench.service.submit({"model": "Patchy"})
    jobs = [bench.attempt(job_id, Rounds([BAD, 0.1])) for _ in range(5)]
    assert jobs[-1]["error"]["code"] == "worker_lost"


def test_a_registered_model_is_cancelled_in_the_middle_of_a_call(bench, hazard):
    released = threading.Event()
    hazard(lambda: bench.turn.interrupt() or released.wait())
    assert bench.run({"model": "Patchy"}, Rounds([BAD]))["progress"]["evaluations"] == 0
    released.set()

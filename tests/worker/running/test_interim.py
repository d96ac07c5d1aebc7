"""The best answer so far, and what else a job shows while it runs."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Progress
from marginald_worker.running import interim
from tests.support.callback import Callback
from tests.support.scripted import Rounds, estimate


class Offering:
    """Offers an answer whose mean is the round's number, after each round."""

    def __init__(self, rounds, then=lambda problem: None, seconds_to_make=0):
        self._rounds, self._then, self._seconds = rounds, then, seconds_to_make
        self.made = []

    def __call__(self, problem):
        for number in range(1, self._rounds + 1):
            problem.evaluate(np.array([[float(number)]]))
            problem.offer_interim(lambda number=number: self._make(problem, number))
        self._then(problem)

    def _make(self, problem, number):
        self.made.append(number)
        time.sleep(self._seconds)
        return estimate(problem, mean=number)


@pytest.fixture
def request_(bench):
    with Callback(lambda points: points[:, 0]) as callback:
        yield callback.request(parameters=["x"])


def get(bench):
    return bench.service.http.get(f"/v1/jobs/{bench.claim.job_id}/interim")


def test_a_quick_job_makes_none(bench, request_, monkeypatch):
    monkeypatch.setattr(interim, "_FIRST_SECONDS", 600)
    method = Offering(5, then=lambda _: seen.append(get(bench)))
    seen = []
    bench.run(request_, method)
    assert (method.made, seen[0].status_code, seen[0].json()["code"]) == ([], 409, "no_interim")
    assert "/result" in get(bench).json()["detail"]


def test_a_slow_job_has_one_that_outlives_a_cancel(bench, request_, monkeypatch):
    def cancel(problem):
        problem.report(Progress("sampling", 0.1, 40))
        seen.append(bench.service.job(bench.claim.job_id))
        bench.service.http.post(f"/v1/jobs/{bench.claim.job_id}/cancel")

    monkeypatch.setattr(interim, "_FIRST_SECONDS", 0)
    monkeypatch.setattr(interim, "_PAUSE_PER_SECOND", 10_000)
    method, seen = Offering(5, cancel, seconds_to_make=0.06), []
    job, answer = bench.run(request_, method), get(bench).json()
    assert method.made == [1]  # the rest would have cost too large a share of the time
    assert (seen[0]["progress"]["expected_evaluations"], seen[0]["has_interim"]) == (40, True)
    assert (job["status"], job["progress"]["expected_evaluations"]) == ("cancelled", None)
    assert (answer["converged"], answer["evaluations"]) == (False, 1)
    assert [(w["code"], w["blocking"]) for w in answer["warnings"]] == [("unfinished", True)]
    assert (answer["marginals"][0]["mean"], answer["marginals"][0]["cdf"]) == (1, [0, 1])


def test_a_failed_job_has_its_latest(bench, request_):
    def fail(problem):
        raise JobError("improper_posterior", "It does not fall off.")

    assert bench.run(request_, Offering(3, fail))["status"] == "failed"
    assert get(bench).json()["marginals"][0]["mean"] == 3


def test_a_fault_in_making_one_does_not_end_the_job(bench, request_, monkeypatch):
    def method(problem):
        problem.offer_interim(lambda: 1 / 0)
        problem.evaluate(np.zeros((1, 1)))

    monkeypatch.setattr(interim, "_FIRST_SECONDS", 0)
    assert bench.run(request_, method)["converged"]


def test_a_pull_job_that_is_deserted_has_its_latest(bench):
    http, job_id = bench.service.http, bench.service.submit({"pull": True, "parameters": ["x"]})
    with ThreadPoolExecutor() as pool:
        job = pool.submit(bench.attempt, job_id, Offering(2), park_seconds=1.5)
        batch = http.post(f"/v1/jobs/{job_id}/batches?wait=30").json()
        http.put(f"/v1/jobs/{job_id}/batches/{batch['batch_id']}", json=[0])
    assert job.result()["progress"]["stage"] == "parked"
    assert get(bench).json()["marginals"][0]["mean"] == 1


def test_a_checkpoint_stops_for_a_hand_over_and_not_for_the_budget_of_time(bench, request_):
    def compute(problem):
        time.sleep(0.01)
        problem.stop_if_asked()
        passed.append(True)
        bench.turn.hand_over()
        problem.stop_if_asked()

    passed = []
    job = bench.run(request_ | {"max_seconds": 0.001}, Rounds(then=compute))
    assert (passed, job["status"]) == ([True], "running")

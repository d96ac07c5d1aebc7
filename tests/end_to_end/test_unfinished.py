"""Models that fail at some points, and jobs that are stopped before their end."""

import time

import numpy as np
import pytest

from tests.support.callback import MARGINALS, Callback, Reply, log_density, worst_error
from tests.support.service import until

# Wide enough that the search for modes goes where the model fails.
BOXED = [
    {"name": "mu", "lower": -100, "upper": 100, "initial": 2},
    {"name": "rate", "lower": 0, "upper": 30, "initial": 2},
]


def by_callback(service, above):
    def answer(points):
        return Reply(b"solver gave up", 500) if max(points[:, 0]) > above else log_density(points)

    with Callback(answer) as callback:
        return service.ended(service.submit(callback.request(parameters=BOXED)))


def by_pulling(service, above):
    job_id = service.submit({"pull": True, "parameters": BOXED, "seed": 1})
    path = f"/v1/jobs/{job_id}/batches"
    while (reply := service.http.post(f"{path}?wait=60&min_points=1000")).status_code == 200:
        batch = reply.json()
        answer = [
            {"error": "solver gave up"} if point[0] > above else log_density(point)
            for point in batch["points"]
        ]
        service.http.put(f"{path}/{batch['batch_id']}", json=answer)
    return service.ended(job_id)


def by_a_model(service, above):
    request = {"model": "Brittle", "data": {"above": above}, "parameters": BOXED, "seed": 1}
    return service.ended(service.submit(request))


SOURCES = pytest.mark.parametrize("run", [by_callback, by_pulling, by_a_model])


@SOURCES
def test_failures_far_from_the_mass_are_one_warning(service, run):
    result = service.result(run(service, above=20)["id"])
    (warning,) = result["warnings"]
    assert (result["converged"], warning["code"]) == (True, "model_errors")
    assert "solver gave up" in warning["message"]
    assert worst_error(result) < 0.01


@SOURCES
def test_a_failure_in_the_mass_fails_the_job_and_names_the_point(service, run):
    error = run(service, above=4)["error"]
    assert error["point"]["mu"] > 4
    assert all(words in error["detail"] for words in ("may have mass", "solver gave up"))


def test_a_cancelled_job_keeps_its_best_answer_so_far(service):
    def slow(points):
        time.sleep(0.02)
        return log_density(points)

    with Callback(slow) as callback:
        job_id = service.submit(callback.request(tolerance=1e-6))
        until(lambda: service.job(job_id)["has_interim"])
        progress = until(lambda: (p := service.job(job_id)["progress"])["cdf_error"] and p)
        job = service.http.post(f"/v1/jobs/{job_id}/cancel").json()
    assert progress["expected_evaluations"] > progress["evaluations"]
    answer = service.http.get(f"/v1/jobs/{job_id}/interim").json()
    assert (job["status"], answer["converged"]) == ("cancelled", False)
    medians = [marginal["quantiles"]["0.5"] for marginal in answer["marginals"]]
    assert np.allclose(medians, [each.median() for each in MARGINALS.values()], atol=0.3)

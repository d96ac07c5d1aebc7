"""A job's life, through real HTTP, the real queue and a real worker."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from marginald_worker.models.meta_analysis import EIGHT_SCHOOLS
from tests.support import eight_schools
from tests.support.callback import CHECKED, PARAMETERS, Callback, log_density, worst_error
from tests.support.service import until


def schools_error(tables):
    truth = eight_schools.cdfs()
    return max(
        np.abs(np.interp(truth[t["name"]][0], t["x"], t["cdf"]) - truth[t["name"]][1]).max()
        for t in tables
    )


@pytest.mark.parametrize("method", ["adaptive", "box"])
def test_eight_schools_and_their_effects_match_quadrature(service, method):
    result = service.solve({"model": "eight-schools", "method": method, "seed": 1})
    assert result["converged"]
    assert len(result["latents"]) == 8
    assert schools_error(result["marginals"] + result["latents"]) < 0.01
    assert result["log_evidence"]["value"] == pytest.approx(eight_schools.log_evidence(), abs=0.02)


@pytest.mark.parametrize("method", ["adaptive", "box"])
def test_eight_schools_through_a_callback(service, method):
    with Callback(eight_schools.log_density) as callback:
        parameters = [{"name": "mu"}, {"name": "tau", "lower": 0}]
        result = service.solve(callback.request(parameters=parameters, method=method))
    assert result["converged"]
    assert schools_error(result["marginals"]) < 0.01
    assert result["evaluations"] == callback.evaluations


def test_a_model_gives_the_same_numbers_in_process_and_by_callback(service):
    bound, fields = EIGHT_SCHOOLS.bind(None), {"seed": 3, "tolerance": 0.05}
    with Callback(lambda x: bound.log_density(x) | {"gradient": bound.gradient(x)}) as callback:
        request = callback.request(parameters=bound.parameters, gradient=True, **fields)
        served = service.solve(request)
    assert served | {"priors_proper": None} == service.solve({"model": "eight-schools", **fields})


@pytest.mark.parametrize(("batch_size", "concurrency"), [(1, 1), (7, 4)])
def test_batching_changes_no_number(service, callback, undisturbed, batch_size, concurrency):
    options = {"url": callback.url, "batch_size": batch_size, "concurrency": concurrency}
    assert service.solve(callback.request(callback=options)) == undisturbed
    assert max(map(len, callback.batches)) <= batch_size
    assert worst_error(undisturbed) < undisturbed["cdf_error"] < 0.01


def test_waiting_gives_the_summary_and_a_drawn_seed(service, callback):
    response = service.http.post("/v1/jobs?wait=60", json=callback.request(seed=None, label="NA"))
    job = response.json()
    assert (response.status_code, job["status"], job["label"]) == (200, "succeeded", "NA")
    assert response.headers["location"] == f"/v1/jobs/{job['id']}"
    assert "x" not in job["summary"]["marginals"][0]
    again = service.ended(service.submit(callback.request(seed=job["summary"]["seed"])))
    assert again["summary"] == job["summary"]


def test_fixed_parameters_and_the_context_reach_the_callback(service):
    parameters = [{"name": "nu", "lower": 4, "upper": 4}, *PARAMETERS]
    with Callback(lambda points: log_density(points[:, 1:])) as callback:
        result = service.solve(callback.request(parameters=parameters, context={"site": [7]}))
    batch = json.loads(callback.requests[0][2])
    assert (batch["names"], batch["context"]) == (["nu", "mu", "rate"], {"site": [7]})
    assert {point[0] for points in callback.batches for point in points} == {4}
    assert result["fixed"] == {"nu": 4}
    assert worst_error(result) < 0.01


def test_cancelling_cuts_a_slow_request_short_and_refine_goes_on(service, callback, undisturbed):
    callback.hold_after(100)
    job_id = service.submit(callback.request())
    assert callback.holding.wait(60)
    assert service.http.get(f"/v1/jobs/{job_id}/result").json()["code"] == "no_result"
    assert service.http.post(f"/v1/jobs/{job_id}/refine").json()["code"] == "job_not_ended"
    assert service.http.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "cancelled"
    until(lambda: f'"Job left", "job_id": "{job_id}"' in service.log.read_text())
    in_flight = len(callback.batches[-1])
    assert service.result(service.refine(job_id)) == undisturbed
    assert callback.evaluations == undisturbed["evaluations"] + in_flight + CHECKED


def test_a_tighter_tolerance_pays_only_for_new_points(service, callback):
    first = service.submit(callback.request())
    service.result(first)
    result = service.result(service.refine(first, tolerance=0.002))
    assert worst_error(result) < 0.002
    assert callback.evaluations == result["evaluations"] + CHECKED


def test_refining_a_rough_answer_asks_for_no_stored_point_again(service, callback):
    """A rough job searches for modes sooner, so the refined one may not need all of its points."""
    first = service.submit(callback.request(tolerance=0.05))
    service.result(first)
    stored = {tuple(point) for point in np.vstack(callback.batches)}
    callback.batches.clear()
    assert worst_error(service.result(service.refine(first, tolerance=0.01))) < 0.01
    assert sum(tuple(point) in stored for point in np.vstack(callback.batches)) == CHECKED


def test_a_spent_budget_gives_the_best_so_far(service, callback, undisturbed):
    first = service.submit(callback.request(max_evaluations=undisturbed["evaluations"] - 50))
    early = service.result(first)
    assert (early["converged"], early["warnings"][0]["code"]) == (False, "budget_spent")
    assert worst_error(early) < 0.1
    later = service.result(service.refine(first, max_evaluations=10_000))
    assert later["converged"]
    assert worst_error(later) < 0.01
    assert callback.evaluations <= later["evaluations"] + later["reused_evaluations"] + CHECKED


def test_a_budget_of_time_ends_a_job_that_waits(service, callback, undisturbed):
    callback.hold_after(undisturbed["evaluations"] - 30)
    result = service.solve(callback.request(max_seconds=6))
    assert not result["converged"]
    assert "`max_seconds` ran out" in result["warnings"][0]["message"]


def test_refining_with_another_model_is_refused(service, callback):
    first = service.submit(callback.request(tolerance=0.05))
    service.result(first)
    callback.function = lambda points: 1.5 * log_density(points)
    assert service.ended(service.refine(first, tolerance=0.002))["error"]["code"] == "model_changed"


def test_noise_is_not_taken_for_another_model(service, callback):
    rng = np.random.default_rng(1)
    callback.function = lambda points: rng.normal(log_density(points), 0.05)
    first = service.submit(callback.request(tolerance=0.1))
    service.result(first)
    result = service.result(service.refine(first, tolerance=0.02))
    assert [warning["code"] for warning in result["warnings"]] == ["noisy_density"]


def test_jobs_are_listed_newest_first_in_pages_until_deleted(service):
    label = uuid.uuid4().hex
    ids = [service.submit({"pull": True, "parameters": ["x"], "label": label}) for _ in range(5)]
    assert service.http.delete(f"/v1/jobs/{ids.pop(2)}").status_code == 204
    listed, page = [], {"next_cursor": None}
    while len(listed) < 4:
        cursor = {"cursor": page["next_cursor"]} if page["next_cursor"] else {}
        page = service.http.get("/v1/jobs", params={"limit": 3} | cursor).json()
        listed += [job["id"] for job in page["jobs"] if job["label"] == label]
    assert listed == ids[::-1]


def test_an_idempotency_key_gives_one_job_even_in_a_race(service):
    headers, request = {"Idempotency-Key": uuid.uuid4().hex}, {"pull": True, "parameters": ["x"]}

    def post(body):
        return service.http.post("/v1/jobs", json=body, headers=headers)

    with ThreadPoolExecutor(8) as pool:
        assert len({reply.json()["id"] for reply in pool.map(post, [request] * 16)}) == 1
    other = post(request | {"seed": 1})
    assert (other.status_code, other.json()["code"]) == (422, "idempotency_key_reused")


def test_events_follow_a_job_to_its_end(service, callback):
    callback.hold_after(50)
    job_id, names = service.submit(callback.request()), []
    with service.http.stream("GET", f"/v1/jobs/{job_id}/events") as stream:
        assert stream.headers["content-type"].startswith("text/event-stream")
        for line in stream.iter_lines():
            callback.release()
            names += [line.removeprefix("event: ")] * line.startswith("event: ")
            if line.startswith("data: "):
                job = json.loads(line.removeprefix("data: "))
    assert (names[0], names[-1]) == ("progress", "succeeded")
    assert job["summary"]["converged"]
    assert service.http.get("/v1/jobs/absent/events").status_code == 404


def test_metrics_count_jobs_evaluations_and_requests(service, callback):
    def samples():
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        return {
            (s.name, *s.labels.values()): s.value for family in families for s in family.samples
        }

    before = samples()
    service.solve(callback.request())
    growth = {name: value - before[name] for name, value in samples().items()}
    assert growth["marginald_jobs_total", "succeeded"] == 1
    assert growth["marginald_evaluations_total",] == callback.evaluations
    assert growth["marginald_callback_latency_seconds_count",] == len(callback.batches)
    assert ("marginald_queue_depth",) in growth

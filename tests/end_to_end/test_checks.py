"""A function that is handed to an existing job is checked, and leases live by heartbeats."""

import numpy as np
import pytest

from tests.support.callback import PARAMETERS, Callback, log_density
from tests.support.service import until

QUICK = {"tolerance": 0.05, "method": {"modes": "one"}}


def shifted(points):
    return log_density(np.asarray(points) - [2, 0])


class Client:
    """A pull client that says `query` of itself in each request."""

    def __init__(self, service, function=log_density, **query):
        self._http, self.function, self._query, self.evaluations = service.http, function, query, 0

    def claim(self, job_id, **query):
        return self._http.post(f"/v1/jobs/{job_id}/batches", params=self._query | query)

    def answer(self, batch, route="batches"):
        self.evaluations += len(batch["points"])
        path = f"/v1/jobs/{batch['job_id']}/{route}/{batch['batch_id']}"
        body = {"log_density": self.function(batch["points"]).tolist()}
        return self._http.put(path, params=self._query, json=body)

    def check(self, job_id):
        reply = self._http.post(f"/v1/jobs/{job_id}/check", params=self._query)
        while reply.status_code == 200:
            reply = self.answer(reply.json(), "check")
        return reply

    def work(self, job_id, most=np.inf, **query):
        while self.evaluations < most:
            if (reply := self.claim(job_id, wait=30, **query)).status_code == 409:
                return reply.json()["code"]
            assert self.answer(reply.json()).status_code == 204
        return None


def submit(service):
    return service.submit({"pull": True, "parameters": PARAMETERS, "seed": 1} | QUICK)


@pytest.fixture
def job_id(service):
    yield (job_id := submit(service))
    service.http.delete(f"/v1/jobs/{job_id}")


@pytest.fixture(scope="module")
def ended(service):
    job_id = submit(service)
    assert Client(service, fingerprint="first").work(job_id) == "job_ended"
    return job_id


def stored(service, job_id):
    return service.http.get(f"/v1/jobs/{job_id}/evaluations.csv").text


def test_a_function_is_checked_lightly_once_it_is_known(service, ended):
    before, client = stored(service, ended), Client(service, fingerprint="second")
    assert client.check(ended).status_code == 204
    assert 8 <= (first := client.evaluations) <= 16
    assert client.check(ended).status_code == 204
    assert client.evaluations == first + 2
    client.function = shifted  # as when a data file has changed
    refusal = client.check(ended)
    assert (refusal.status_code, refusal.json()["code"]) == (409, "model_changed")
    assert stored(service, ended) == before


def test_a_refined_job_takes_a_known_fingerprint_at_its_word(service, ended):
    client, refined = Client(service, fingerprint="first"), service.refine(ended)
    assert client.work(refined) == "job_ended"
    assert (service.job(refined)["status"], client.evaluations) == ("succeeded", 0)


def test_a_refined_job_that_needs_no_new_point_checks_an_anonymous_client(service, ended):
    same, other = service.refine(ended), service.refine(ended)
    Client(service).work(same)
    assert service.job(same)["status"] == "succeeded"
    Client(service, shifted).work(other)
    assert service.job(other)["error"]["code"] == "model_changed"
    assert stored(service, other) == stored(service, ended)


def test_a_refined_job_that_needs_no_new_point_checks_its_callback(service):
    with Callback() as callback:
        service.result(first := service.submit(callback.request(**QUICK)))
        callback.function = shifted
        refused = service.ended(service.refine(first))
    assert refused["error"]["code"] == "model_changed"
    assert stored(service, refused["id"]) == stored(service, first)


def test_a_client_that_joins_must_pass_the_check(service, job_id):
    first, same = Client(service, fingerprint="a"), Client(service, fingerprint="b")
    other = Client(service, shifted, fingerprint="c")
    assert same.check(job_id).status_code == 204
    batch = first.claim(job_id, wait=30, max_points=1, heartbeat=600).json()
    assert other.claim(job_id).status_code == 204  # nothing can tell it from the first yet
    first.answer(batch)
    first.work(job_id, most=10)
    assert other.work(job_id) == same.work(job_id) == "check_needed"
    assert other.check(job_id).status_code == 409
    batch = first.claim(job_id, wait=30).json()
    assert other.answer(batch).status_code == 409
    assert same.check(job_id).status_code == 204
    assert same.answer(batch).status_code == 204


def test_an_anonymous_client_that_resumes_with_another_model_leaves_nothing(service, job_id):
    crashed = Client(service)
    crashed.work(job_id, most=20, max_points=1)
    crashed.claim(job_id, wait=30, max_points=1)
    before = stored(service, job_id)
    assert Client(service, shifted).work(job_id) == "job_ended"
    assert service.job(job_id)["error"]["code"] == "model_changed"
    assert stored(service, job_id) == before


def test_a_lease_with_heartbeats_is_kept_by_them_alone(service, job_id):
    client = Client(service, fingerprint="a")
    batch = client.claim(job_id, wait=30, min_points=1000, heartbeat=600).json()
    assert client.claim(job_id, take_over=True).status_code == 204
    assert "that another client has leased" in service.job(job_id)["progress"]["waiting"]
    client.claim(job_id, max_points=0, holding=batch["batch_id"], heartbeat=1e-4)
    until(lambda: client.claim(job_id).status_code == 200, seconds=1.5)  # the usual lease is 2 s
    assert service.job(job_id)["progress"]["waiting"] is None
    assert client.claim(job_id, take_over=True, holding=batch["batch_id"]).status_code == 204
    assert client.claim(job_id, take_over=True).json() == batch


def test_a_job_that_waits_for_a_client_says_so_and_is_kept(service, job_id):
    job = until(lambda: (job := service.job(job_id))["progress"]["stage"] == "parked" and job)
    assert job["progress"]["waiting"].startswith("No client")
    assert job["expires_at"] is None

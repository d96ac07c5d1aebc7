"""Pull mode, over plain HTTP."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.callback import CHECKED, PARAMETERS, log_density
from tests.support.service import until


class Puller:
    def __init__(self, service, **fields):
        self._http, self.evaluations = service.http, 0
        self.id = service.submit({"pull": True, "parameters": PARAMETERS, "seed": 1} | fields)
        self.path = f"/v1/jobs/{self.id}/batches"

    def claim(self, **query):
        response = self._http.post(self.path, params={"wait": 30} | query)
        return None if response.status_code == 409 else response.json()

    def answer(self, batch, function=log_density):
        self.evaluations += len(batch["points"])
        body = {"log_density": function(batch["points"]).tolist()}
        return self._http.put(f"{self.path}/{batch['batch_id']}", json=body)

    def work(self, most=float("inf"), function=log_density, **query):
        while self.evaluations < most and (batch := self.claim(**query)):
            assert self.answer(batch, function).status_code == 204


@pytest.fixture
def puller(service):
    return Puller(service)


def test_several_clients_share_a_job(service, puller, undisturbed):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: puller.work(max_points=5), range(3)))
    assert service.result(puller.id) == undisturbed


def test_an_answer_may_be_repeated_but_not_changed(service, puller):
    batch = puller.claim(min_points=3)
    assert (batch["names"], len(batch["points"])) == (["mu", "rate"], 3)
    short = service.http.put(f"{puller.path}/{batch['batch_id']}", json={"log_density": [1]})
    assert (short.status_code, short.json()["code"]) == (422, "invalid_answer")
    assert [puller.answer(batch).status_code for _ in range(2)] == [204, 204]
    changed = puller.answer(batch, lambda points: log_density(points) + 1)
    assert (changed.status_code, changed.json()["code"]) == (409, "batch_already_answered")
    assert service.job(puller.id)["progress"]["evaluations"] == 3
    assert puller.answer(batch | {"batch_id": "absent"}).status_code == 404


def test_an_unanswered_batch_is_offered_again_under_its_id(service, puller):
    batch = puller.claim(min_points=1000)
    assert service.http.post(puller.path).status_code == 204
    assert puller.claim() == batch


def test_a_job_without_a_client_frees_its_worker_and_goes_on(service, puller, undisturbed):
    puller.work(most=80)
    until(lambda: service.job(puller.id)["progress"]["stage"] == "parked")
    until(lambda: f'"Job left", "job_id": "{puller.id}"' in service.log.read_text())
    puller.work()
    assert service.result(puller.id) == undisturbed
    assert puller.evaluations == undisturbed["evaluations"] + CHECKED


def test_a_client_that_returns_with_another_model_spoils_nothing(service, puller, undisturbed):
    puller.work(most=80)
    until(lambda: service.job(puller.id)["progress"]["stage"] == "parked")
    puller.work(function=lambda points: 2 * log_density(points))
    assert service.ended(puller.id)["error"]["code"] == "model_changed"
    puller.id = service.refine(puller.id)
    puller.path = f"/v1/jobs/{puller.id}/batches"
    puller.work()
    assert service.result(puller.id) == undisturbed


def test_a_parked_job_still_keeps_its_budget_of_time(service, undisturbed):
    puller = Puller(service, max_seconds=8)
    puller.work(most=undisturbed["evaluations"] - 60)
    assert service.result(puller.id)["warnings"][0]["code"] == "budget_spent"


def test_only_pull_jobs_have_batches(service, callback):
    response = service.http.post(f"/v1/jobs/{service.submit(callback.request())}/batches")
    assert (response.status_code, response.json()["code"]) == (409, "not_a_pull_job")

"""Pull clients that evaluate many points at once, and whose functions fail."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import redis

from tests.support.callback import Callback
from tests.support.scripted import Rounds


@pytest.fixture
def start(bench):
    """Run a pull job in the background. Gives functions to claim and answer its batches."""
    http, pool = bench.service.http, ThreadPoolExecutor()

    class Client:
        def __init__(self, method, **fields):
            self.id = bench.service.submit({"pull": True, "parameters": ["x"]} | fields)
            self.path = f"/v1/jobs/{self.id}/batches"
            self.job = pool.submit(bench.attempt, self.id, method, park_seconds=600)
            started.append(self.id)

        def claim(self, wait=30, **query):
            response = http.post(self.path, params={"wait": wait} | query)
            return response.json() if response.status_code == 200 else None

        def answer(self, batch, body=None):
            body = body or [0] * len(batch["points"])
            assert http.put(f"{self.path}/{batch['batch_id']}", json=body).status_code == 204

    started = []
    yield Client
    for job_id in started:
        http.post(f"/v1/jobs/{job_id}/cancel")
    pool.shutdown()


def test_a_client_that_maps_gets_whole_multiples_from_the_start(start):
    client, sizes = start(Rounds(np.arange(100))), []
    while sum(sizes) < 100:
        batch = client.claim(min_points=7)
        sizes.append(len(batch["points"]))
        client.answer(batch)
    assert sizes[0] == 7
    assert all(size % 7 == 0 for size in sizes[:-1])


def test_every_worker_has_work_in_every_round_and_a_slow_point_holds_up_few(start):
    client = start(Rounds(np.arange(32), np.arange(32, 64)))
    for _ in range(2):
        slow, *others = [client.claim(workers=16) for _ in range(16)]
        while others:
            client.answer(others.pop())
            others += filter(None, [client.claim(0, workers=16, holding=slow["batch_id"])])
        assert len(slow["points"]) <= 2
        client.answer(slow)
    assert client.job.result()["summary"]["evaluations"] == 64


def test_a_batch_that_is_still_held_is_not_offered_again(bench, start):
    client = start(Rounds([1]))
    batch = client.claim()
    store = redis.Redis.from_url(bench.service.store_url)

    def lapse():
        store.zadd(f"marginald:v1:job:{client.id}:lent", {batch["batch_id"]: time.time() - 1})

    lapse()
    assert client.claim(0, holding=f"b99,{batch['batch_id']}") is None
    lapse()
    assert client.claim(max_points=0, holding=batch["batch_id"]) is None
    assert client.claim(0) is None
    lapse()
    assert client.claim(0) == batch


def test_an_error_at_a_point_shows_on_the_job_and_is_zero_density(bench, start):
    method = Rounds([1, 2, 3])
    client = start(method, retries=0)
    client.answer(client.claim(min_points=2), [{"error": "Boom:\n<b>"}, -2])
    shown = {"count": 1, "point": {"x": 1}, "message": "Boom: <b>"}
    assert bench.service.job(client.id)["model_errors"] == shown
    client.answer(client.claim(), [{"error": "Again"}])
    (warning,) = client.job.result()["summary"]["warnings"]
    assert method.values == [[-np.inf, -2, -np.inf]]
    assert "2 points" in warning["message"]


def test_a_point_that_failed_is_offered_again(start):
    client = start(method := Rounds([1, 2]))
    client.answer(client.claim(min_points=2), [{"error": "No licence"}, -2])
    again = client.claim()
    client.answer(again, [-1])
    assert client.job.result(60)["summary"]["warnings"] == []
    assert (again["points"], method.values) == ([[1]], [[-1, -2]])


def test_a_batch_of_long_series_is_cut_to_fit_a_body(start):
    observations = {"y": {"values": [0] * 100_000, "sd": 1}}
    client = start(Rounds(np.arange(32)), observations=observations)
    assert len(client.claim(min_points=32)["points"]) == 11


def test_an_error_at_the_first_guess_ends_the_job_in_the_middle_of_its_round(start):
    client = start(Rounds([1, 2, 3]), parameters=[{"name": "x", "initial": 1}], retries=0)
    client.answer(client.claim(), {"log_density": [None], "error": ["object 'y' not found"]})
    error = client.job.result(60)["error"]
    assert (error["code"], error["point"]) == ("model_error", {"x": 1})
    assert "object 'y' not found" in error["detail"]


def test_a_client_says_why_it_gives_a_batch_back(bench, start):
    client = start(Rounds([1, 2]))
    batch = client.claim()
    bench.service.http.delete(f"{client.path}/{batch['batch_id']}", params={"error": "No disk"})
    assert bench.service.job(client.id)["client_error"] == "No disk"
    client.answer(client.claim())
    assert "client_error" not in bench.service.job(client.id)


def test_a_callback_that_takes_over_stores_all_its_answers(bench, start):
    client = start(Rounds([1], [2, 3, 4]))
    client.answer(client.claim(), [1])
    bench.service.http.delete(f"{client.path}/{client.claim(max_points=1)['batch_id']}")
    client.answer(client.claim(), [-99])  # in doubt, since another client may have taken it up
    bench.service.http.post(f"/v1/jobs/{client.id}/cancel")
    bench.turn.interrupt()
    method = Rounds([1], [2, 3, 4])
    with Callback(lambda points: points[:, 0]) as callback:
        job = bench.refine(client.job.result(), method, callback=callback.url)
    rows = bench.service.http.get(f"/v1/jobs/{job['id']}/evaluations.csv").text.split()[1:]
    assert (rows, job["progress"]["evaluations"]) == ([f"{x}.0,{x}.0" for x in range(1, 5)], 4)

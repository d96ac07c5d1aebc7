"""Kill and freeze each part. The numbers stay the same, and little is asked for again."""

import signal
import time
from contextlib import ExitStack
from os import kill

import pytest
import redis

from tests.support.callback import Callback
from tests.support.service import ROOT, Redis, Service, Worker, children_of, is_alive, until

SHORT_LEASE = ("--lease-seconds", 3)


class Disturbed:
    """A job that is held in the middle, with one batch in flight."""

    def __init__(self, service, callback, undisturbed):
        self._service, self._callback, self._undisturbed = service, callback, undisturbed
        callback.hold_after(100)
        self.id = service.submit(callback.request())
        assert callback.holding.wait(60)
        self.in_flight = len(callback.batches[-1])

    def check(self, repeats):
        assert self._service.result(self.id) == self._undisturbed
        assert self._callback.evaluations == self._undisturbed["evaluations"] + repeats


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def store(stack, tmp_path):
    return stack.enter_context(Redis(tmp_path))


@pytest.fixture
def api(stack, tmp_path, store):
    return stack.enter_context(Service(tmp_path, "--redis-url", store.url, workers=0))


@pytest.fixture
def start_worker(stack, tmp_path, store):
    return lambda *flags: stack.enter_context(Worker(tmp_path, store.url, *flags))


def test_serve_replaces_a_killed_worker(tmp_path, callback, undisturbed):
    with Service(tmp_path, *SHORT_LEASE) as service:
        job = Disturbed(service, callback, undisturbed)
        kill(*service.workers(), signal.SIGKILL)
        job.check(job.in_flight + 1)


def test_serve_replaces_a_killed_store_and_the_answer_in_hand_is_kept(
    tmp_path, callback, undisturbed
):
    with Service(tmp_path) as service:
        job = Disturbed(service, callback, undisturbed)
        server = int((tmp_path / "data/valkey.pid").read_text())
        assert server in children_of(service.popen.pid)
        kill(server, signal.SIGKILL)
        callback.release()
        until(lambda: not is_alive(server) and service.answers())
        job.check(0)


def test_everything_is_killed_and_restarted_on_the_same_folder(tmp_path, callback, undisturbed):
    with Service(tmp_path, *SHORT_LEASE) as service:
        job = Disturbed(service, callback, undisturbed)
        service.signal(signal.SIGSTOP)
        for child in children_of(service.popen.pid):
            kill(child, signal.SIGKILL)
        service.kill()
        service.start()
        job.check(job.in_flight + 1)


@pytest.mark.needs("redis-server")
class TestSeparateProcesses:
    def test_the_api_is_killed(self, api, start_worker, callback, undisturbed):
        assert api.http.get("/readyz").json()["code"] == "no_worker"
        start_worker()
        job = Disturbed(api, callback, undisturbed)
        api.kill()
        callback.release()
        api.start()
        job.check(0)

    def test_redis_is_killed(self, store, api, start_worker, callback, undisturbed):
        start_worker(*SHORT_LEASE)
        job = Disturbed(api, callback, undisturbed)
        store.kill()
        callback.release()
        refusal = api.http.post("/v1/jobs", json=callback.request())
        assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "2")
        time.sleep(4)  # longer than the lease
        store.start()
        until(api.answers)
        job.check(0)
        assert len(api.http.get("/v1/jobs").json()["jobs"]) == 1

    def test_a_frozen_worker_wakes_and_cannot_write(self, api, start_worker, callback, undisturbed):
        frozen = start_worker(*SHORT_LEASE)
        job = Disturbed(api, callback, undisturbed)
        frozen.signal(signal.SIGSTOP)
        callback.release()
        answer = callback.function

        def wake_it_then_answer(points):
            if callback.evaluations > 101 + 2 * job.in_flight:
                frozen.signal(signal.SIGCONT)
            return answer(points)

        callback.function = wake_it_then_answer
        start_worker(*SHORT_LEASE)
        job.check(job.in_flight + 1)
        until(lambda: "Job left" in frozen.log.read_text())
        assert api.job(job.id)["progress"]["evaluations"] == undisturbed["evaluations"]

    def test_sigterm_hands_over_without_waiting_for_the_lease(
        self, api, start_worker, callback, undisturbed
    ):
        first = start_worker("--lease-seconds", 600)
        job = Disturbed(api, callback, undisturbed)
        start_worker()
        assert first.stop() == 0
        job.check(job.in_flight + 1)

    def test_a_full_store_accepts_nothing_and_still_deletes(
        self, store, api, start_worker, callback, undisturbed
    ):
        start_worker()
        spare = api.submit({"pull": True, "parameters": ["x"]})
        job = Disturbed(api, callback, undisturbed)
        client = redis.Redis.from_url(store.url)
        client.config_set("maxmemory", 1)
        callback.release()
        refusal = api.http.post("/v1/jobs", json=callback.request())
        assert (refusal.status_code, refusal.json()["code"]) == (503, "unavailable")
        assert api.job(job.id)["status"] == "running"
        assert api.http.delete(f"/v1/jobs/{spare}").status_code == 204
        client.config_set("maxmemory", 0)
        job.check(0)


def test_a_callback_is_down_for_a_minute(tmp_path, callback, undisturbed):
    with Service(tmp_path) as service:
        job = Disturbed(service, callback, undisturbed)
        answer = callback.function

        def close_then_answer(points):
            callback.function = answer
            callback.close()
            return answer(points)

        callback.function = close_then_answer
        callback.release()
        assert service.job(job.id, wait=60)["status"] == "running"
        callback.reopen()
        job.check(0)


def test_a_job_that_kills_its_workers_fails_and_others_go_on(tmp_path, callback, undisturbed):
    flags = ["--models", "tests.support.plugins:Deadly", "--max-attempts", 2, *SHORT_LEASE]
    with Service(tmp_path, *flags, PYTHONPATH=str(ROOT)) as service:
        assert service.failure({"model": "Deadly"})["code"] == "worker_lost"
        assert service.solve(callback.request()) == undisturbed


def test_a_quick_job_passes_any_number_of_long_ones(tmp_path, callback, undisturbed):
    flags = ["--models", "tests.support.plugins:Sluggish"]
    with Service(tmp_path, *flags, PYTHONPATH=str(ROOT)) as service:
        long = [service.submit({"model": "Sluggish"}) for _ in range(200)]
        assert service.solve(callback.request()) == undisturbed
        assert service.job(long[0])["status"] == "running"
        assert service.job(long[100])["progress"]["waiting"].startswith("It is queued behind ")


def test_deleting_and_expiry_leave_no_key(tmp_path, callback):
    with Service(tmp_path, "--retention-seconds", 2) as service, Callback(lambda _: {}) as receiver:
        client = redis.Redis.from_url(service.store_url)
        callback.hold_after(50)
        request = callback.request(webhook=receiver.url)
        running = service.http.post("/v1/jobs", json=request, headers={"Idempotency-Key": "a"})
        pulled = service.submit({"pull": True, "parameters": ["x"]})
        assert service.http.post(f"/v1/jobs/{pulled}/batches?wait=30").status_code == 200
        assert callback.holding.wait(60)
        assert service.job(pulled)["expires_at"] > service.job(pulled)["created_at"]
        for job_id in (running.json()["id"], pulled):
            assert service.http.delete(f"/v1/jobs/{job_id}").status_code == 204
        callback.release()
        shared = {b"format", b"workers", b"counts"}
        assert {key.split(b":")[2] for key in client.scan_iter()} <= shared
        expiring = service.http.post(
            "/v1/jobs?wait=60", json=request, headers={"Idempotency-Key": "a"}
        )
        assert expiring.json()["status"] == "succeeded"
        until(lambda: sorted(client.keys()) == [b"marginald:v1:format", b"marginald:v1:workers"])
        assert service.http.get(expiring.headers["location"]).status_code == 404

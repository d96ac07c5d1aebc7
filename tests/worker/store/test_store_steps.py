"""Scripts are not rolled back, so one that stops half way must leave its job a way on."""

from contextlib import suppress

import pytest
import redis

from marginald_worker.store.queue import Queue
from marginald_worker.store.script import UnavailableError
from tests.support.scripted import Rounds


@pytest.fixture
def store(bench):
    client = redis.Redis.from_url(bench.service.store_url)
    yield client
    client.execute_command("ACL", "SETUSER", "default", "+@all")


def test_a_job_ends_although_no_news_can_be_published(bench, store):
    def method(problem):
        store.execute_command("ACL", "SETUSER", "default", "-publish")
        Rounds([1, 2])(problem)

    assert bench.run({"model": "Patchy"}, method)["status"] == "succeeded"


@pytest.mark.parametrize("command", ["zadd", "zrem", "hset", "hincrby", "srem", "del"])
@pytest.mark.parametrize("step", ["claim", "release", "fail"])
def test_a_step_that_is_cut_short_strands_no_job(bench, store, step, command):
    job_id, queue = bench.service.submit({"model": "Patchy"}), Queue(bench.service.store_url, 600)
    queue.call("census")
    arguments = [600_000, 0] if step == "claim" else [job_id, queue.claim(False).fence]
    arguments += [b'{"type": "", "title": "", "code": "internal", "detail": ""}'] * (step == "fail")
    store.execute_command("ACL", "SETUSER", "default", f"-{command}")
    with suppress(UnavailableError):
        queue.call(step, *arguments)
    store.execute_command("ACL", "SETUSER", "default", "+@all")
    places = "queue", "leases", "resting"
    assert any(store.zscore(f"marginald:v1:{name}", job_id) for name in places)

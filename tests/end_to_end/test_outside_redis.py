"""The whole service on a Redis that is set up wrongly, or fails over in the middle of a job."""

import subprocess
from contextlib import ExitStack

import pytest

from marginald_worker.store.connection import check_at_start
from marginald_worker.store.script import NEWS_FOR_CLIENTS, UnfitError
from tests.support.callback import worst_error
from tests.support.forwarder import Forwarder
from tests.support.service import MARGINALD, Redis, Service, environment, until

pytestmark = pytest.mark.needs("redis-server")

PULL = {"pull": True, "parameters": ["x"]}


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def replicated(stack, tmp_path, program="redis-server"):
    primary, replica = (stack.enter_context(Redis(tmp_path / n, program=program)) for n in "ab")
    replica.follow(primary)
    return primary, replica


def held_job(service, callback):
    callback.hold_after(0)
    job_id = service.submit(callback.request())
    assert callback.holding.wait(60)
    return job_id


def wait_for_copy(primary, replica):
    written = primary.client.info()["master_repl_offset"]
    until(lambda: replica.client.info()["slave_repl_offset"] >= written)


@pytest.mark.parametrize("command", [["serve", "--port", "0"], ["worker"]], ids=lambda c: c[0])
def test_an_unfit_server_is_refused_at_the_start(tmp_path, command):
    with Redis(tmp_path, "--maxmemory-policy", "volatile-lru") as server:
        command = [*MARGINALD, *command, "--redis-url", server.url]
        done = subprocess.run(
            command, env=environment(), capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 1
    assert done.stderr.startswith("marginald: The store has `maxmemory-policy volatile-lru`")


@pytest.mark.needs("redis-server-6.2")
def test_one_job_rides_out_each_fault_of_the_oldest_server(stack, tmp_path, callback):
    primary, replica = replicated(stack, tmp_path, "redis-server-6.2")
    address = stack.enter_context(Forwarder(primary.port))
    url = f"redis://127.0.0.1:{address.port}"
    service = stack.enter_context(Service(tmp_path, "--redis-url", url))
    job_id = held_job(service, callback)

    def unready():
        return service.http.get("/readyz").json().get("detail", "")

    def change_user(*rules):
        primary.client.execute_command("ACL", "SETUSER", "default", *rules)

    primary.client.config_set("maxmemory-policy", "allkeys-lru")
    assert "Set `maxmemory-policy noeviction`" in unready()
    assert service.http.post("/v1/jobs", json=PULL).status_code == 503
    primary.client.config_set("maxmemory-policy", "noeviction")

    # Only the relay of news meets this one, on Redis 6.2.
    change_user("-subscribe")
    primary.client.client_kill_filter(_type="pubsub")
    until(lambda: "hears no news of jobs. The store denies" in unready())
    change_user("+subscribe", "resetchannels")
    assert "denies the channel" in unready()
    change_user("allchannels")
    until(lambda: service.answers() and primary.client.pubsub_numsub(NEWS_FOR_CLIENTS)[0][1])

    primary.client.config_set("maxmemory", 1)
    callback.release()
    assert "The store is full" in service.http.post("/v1/jobs", json=PULL).json()["detail"]
    assert service.job(job_id, wait=1)["status"] == "running"

    # The worker still has its answer in hand, and the replica has room for it.
    wait_for_copy(primary, replica)
    replica.client.replicaof("NO", "ONE")
    primary.follow(replica)
    address.target = replica.port
    accepted = until(lambda: service.http.post("/v1/jobs", json=PULL).headers.get("location"), 30)
    service.http.delete(accepted)
    result = service.result(job_id)
    assert worst_error(result) < 0.01
    assert callback.evaluations == result["evaluations"]


def test_sentinel_leads_a_running_job_to_the_new_primary(stack, tmp_path, callback):
    primary, replica = replicated(stack, tmp_path)
    config = tmp_path / "sentinel.conf"
    config.write_text(
        f"sentinel monitor jobs 127.0.0.1 {primary.port} 1\n"
        "sentinel down-after-milliseconds jobs 2000\n"
        "sentinel failover-timeout jobs 5000\n"
    )
    sentinel = stack.enter_context(Redis(tmp_path / "sentinel", config=[config, "--sentinel"]))
    with pytest.raises(UnfitError, match="names a Sentinel"):
        check_at_start(sentinel.url)
    gone = stack.enter_context(Redis(tmp_path / "gone"))
    gone.kill()
    url = f"redis+sentinel://127.0.0.1:{gone.port},127.0.0.1:{sentinel.port}/jobs/3"
    service = stack.enter_context(Service(tmp_path, "--redis-url", url))
    job_id = held_job(service, callback)
    wait_for_copy(primary, replica)
    primary.kill()
    callback.release()
    until(lambda: replica.client.info()["role"] == "master" and service.answers(), 120)
    result = service.result(job_id)
    assert worst_error(result) < 0.01
    assert callback.evaluations == result["evaluations"]
    assert list(replica.client.info("keyspace")) == ["db3"]

"""Which server opens a data folder, and moving what it holds to another."""

import asyncio
import gzip
import os
import shutil
import stat
import subprocess
import time

import pytest
import redis

from marginald_service.processes import server_choice
from marginald_service.processes.embedded import embedded_server
from marginald_service.processes.server_choice import Build
from marginald_service.security import LOCAL_OWNER, owner_of
from marginald_service.serve import check_store
from marginald_service.serve_settings import ServeSettings, StartError
from marginald_worker.contract.request import JobRequest
from marginald_worker.store.archive import export_store, import_store
from marginald_worker.store.front import Front, Submission
from marginald_worker.store.pieces import ArchiveError
from marginald_worker.store.script import FORMAT, FORMAT_KEY, PREFIX, UnavailableError
from tests.support.service import MARGINALD, Redis, environment, until

pytestmark = pytest.mark.needs("redis-server")


@pytest.fixture
def on_path(tmp_path, monkeypatch):
    """Makes one program, or none, the only server on the PATH."""
    folder, usual = tmp_path / "bin", os.environ["PATH"]
    folder.mkdir()

    def put(program):
        (folder / "redis-server").unlink(missing_ok=True)
        if program:
            (folder / "redis-server").symlink_to(shutil.which(program, path=usual))
        monkeypatch.setenv("PATH", str(folder))

    return put


def visit(folder):
    """Which server runs in the folder, and how many visits it remembers, with this one."""
    with embedded_server(ServeSettings(data_dir=folder)) as url, redis.from_url(url) as client:
        info = client.info()
        return info.get("server_name", "redis"), client.incr("visits")


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.needs("redis-server-6.2")
def test_the_systems_server_is_preferred_and_valkey_can_take_over(tmp_path, on_path):
    folder = tmp_path / "data"
    on_path("redis-server-6.2")
    assert visit(folder) == ("redis", 1)
    on_path(None)
    assert visit(folder) == ("valkey", 2)
    on_path("redis-server-6.2")
    assert visit(folder) == ("valkey", 3)


def test_a_folder_with_no_record_keeps_to_the_server_that_wrote_it(tmp_path, on_path):
    on_path(None)
    assert visit(tmp_path) == ("valkey", 1)
    (tmp_path / "server.txt").unlink()
    on_path("redis-server")
    assert visit(tmp_path) == ("valkey", 2)


@pytest.mark.needs("redis-server-6.2")
def test_a_folder_that_no_server_here_can_read_is_left_alone(tmp_path, on_path, monkeypatch):
    on_path(None)
    visit(tmp_path / "data")
    before = files(tmp_path / "data")
    monkeypatch.setattr(server_choice, "find_spec", lambda _: None)  # as on musl
    with pytest.raises(StartError, match="Install valkey-server, or redis-server"):
        visit(tmp_path / "new")
    on_path("redis-server-6.2")
    with pytest.raises(StartError, match=r"by Valkey \d+\.\d+, and this machine has Redis 6\.2"):
        visit(tmp_path / "data")
    assert files(tmp_path / "data") == before


@pytest.mark.parametrize(
    ("reader", "writer", "reads"),
    [
        (("Redis", (7, 0)), ("Redis", (6, 2)), True),
        (("Redis", (6, 2)), ("Redis", (7, 0)), False),
        (("Valkey", (8, 1)), ("Valkey", (9, 0)), False),
        (("Valkey", (9, 1)), ("Redis", (7, 2)), True),
        (("Valkey", (9, 1)), ("Redis", (7, 4)), False),
        (("Redis", (8, 8)), ("Valkey", (8, 0)), False),
    ],
)
def test_who_reads_whom(reader, writer, reads):
    assert Build(*reader).reads(Build(*writer)) == reads


async def end_a_job(url, owner=LOCAL_OWNER, retention=3600):
    """Submits one job under one idempotency key, and ends it."""
    store = Front(url)
    request = JobRequest.model_validate({"pull": True, "parameters": ["x"], "seed": 1})
    job = await store.submit(owner, Submission(request, idempotency=("k", "f")), 10, retention)
    job = await store.cancel(job.id, owner)
    await store.close()
    return job


@pytest.mark.needs("redis-server-6.2")
@pytest.mark.parametrize("program", ["redis-server-6.2", "redis-server", None])
@pytest.mark.parametrize("is_rewritten", [False, True], ids=["cut short", "rewritten"])
def test_a_job_whose_date_passes_while_no_server_runs_is_kept(
    tmp_path, on_path, program, is_rewritten
):
    on_path(program)
    folder, file = tmp_path / "data", tmp_path / "jobs.gz"
    settings = ServeSettings(data_dir=folder, retention_seconds=1.5)
    with embedded_server(settings) as url, redis.from_url(url) as client:
        job = asyncio.run(end_a_job(url, retention=1.5))
        export_store(url, file)
        if is_rewritten:
            client.bgrewriteaof()
            until(lambda: not client.info()["aof_rewrite_in_progress"])
    (folder / "retention.txt").unlink()  # as the releases left it
    if not is_rewritten:
        with next(folder.rglob("append*.aof")).open("ab") as log:
            log.write(b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSE")
    time.sleep(max(0, job.expires_at.timestamp() - time.time()))
    with embedded_server(ServeSettings(data_dir=folder)) as url, redis.from_url(url) as client:
        assert asyncio.run(end_a_job(url)) == job.model_copy(update={"expires_at": None})
        assert {client.ttl(key) for key in client.keys(f"{PREFIX}[jo]*")} == {-1}
        client.flushall()
        assert import_store(url, file, for_good=True) == 1


def fill(client):
    """Keys of each type, with bytes that are not text, and some too large for one line."""
    client.hset(PREFIX + "job:a", mapping={"label": "τ\n", "table": bytes(range(256)) * 5000})
    client.rpush(PREFIX + "job:a:journal", *(bytes([i]) * 9000 for i in range(250)))
    client.pexpireat(PREFIX + "job:a:journal", 2**42)
    client.set(PREFIX + "job:a:points", b"\xff\x00")
    client.sadd(PREFIX + "owner:o:active", "a", "b")
    client.zadd(PREFIX + "owner:o:jobs", {"a": 1_798_060_000_123_457, "b": 0.1})


def contents(client):
    readers = {
        b"hash": client.hgetall,
        b"list": lambda key: client.lrange(key, 0, -1),
        b"string": client.get,
        b"set": client.smembers,
        b"zset": lambda key: client.zrange(key, 0, -1, withscores=True),
    }
    keys = set(client.keys()) - {FORMAT_KEY.encode()}
    return {k: (readers[client.type(k)](k), round(client.pexpiretime(k), -3)) for k in keys}


def run(*words):
    return subprocess.run(
        [*MARGINALD, *map(str, words)], env=environment(), capture_output=True, text=True
    )


def test_the_commands_move_a_valkey_folder_to_the_systems_redis(tmp_path, on_path, monkeypatch):
    on_path(None)
    settings, file = ServeSettings(data_dir=tmp_path / "data"), tmp_path / "jobs.jsonl.gz"
    with embedded_server(settings) as url, redis.from_url(url, protocol=2) as client:
        fill(client)
        stored = contents(client)
    monkeypatch.undo()
    assert run("export", file, "--data-dir", settings.data_dir).stdout.endswith(": 1\n")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    with Redis(tmp_path / "production") as target:
        assert run("import", file, "--redis-url", target.url).stdout.endswith(": 1\n")
        assert contents(target.client) == stored


def test_the_jobs_of_a_service_with_no_keys_can_be_given_to_a_key(tmp_path):
    file = tmp_path / "jobs.gz"
    with Redis(tmp_path) as server, redis.from_url(f"{server.url}/1") as target:
        job_id = asyncio.run(end_a_job(server.url)).id
        export_store(server.url, file)
        run("import", file, "--redis-url", f"{server.url}/1", "--for-key", "key")
        assert "local" not in repr(contents(target))
        assert asyncio.run(end_a_job(f"{server.url}/1", owner_of(b"key"))).id == job_id


class TestArchive:
    @pytest.fixture
    def server(self, tmp_path):
        with Redis(tmp_path) as running:
            fill(running.client)
            yield running

    @pytest.fixture
    def file(self, tmp_path, server):
        export_store(server.url, tmp_path / "jobs.gz")
        return tmp_path / "jobs.gz"

    def test_nothing_is_overwritten(self, server, file):
        with pytest.raises(ArchiveError, match="exists"):
            export_store(server.url, file)
        with pytest.raises(ArchiveError, match="already holds jobs"):
            import_store(server.url, file)
        assert server.client.llen(PREFIX + "job:a:journal") == 250

    @pytest.mark.parametrize(
        ("spoil", "words"),
        [
            (lambda whole: whole[:-9], "is damaged"),
            (lambda whole: b"", "is damaged"),
            (lambda whole: b"REDIS0010", "not from `marginald export`"),
            (lambda whole: gzip.compress(b"[1]\n"), "not from `marginald export`"),
            (lambda whole: gzip.compress(b'{"marginald_format": %d}' % (FORMAT + 1)), "newer"),
        ],
    )
    def test_a_bad_file_writes_nothing(self, server, file, spoil, words):
        file.write_bytes(spoil(file.read_bytes()))
        with pytest.raises(ArchiveError, match=words):
            import_store(f"{server.url}/1", file)
        assert list(server.client.info("keyspace")) == ["db0"]

    def test_an_import_that_stopped_serves_nothing_until_it_is_run_again(self, server, file):
        stored = contents(server.client)
        server.client.flushall()
        server.client.config_set("maxmemory", server.client.info()["used_memory"] + 2**21)
        with pytest.raises(UnavailableError, match="full"):
            import_store(server.url, file)
        server.client.config_set("maxmemory", 0)
        with pytest.raises(StartError, match="part of an import"):
            check_store(server.url)
        assert import_store(server.url, file) == 1
        assert contents(server.client) == stored

    def test_jobs_can_leave_an_unfit_server(self, tmp_path, server):
        server.client.config_set("maxmemory-policy", "volatile-lru")
        assert export_store(server.url, tmp_path / "jobs.gz") == 1

    def test_a_store_at_work_is_not_exported(self, tmp_path, server, monkeypatch):
        write = gzip.GzipFile.write

        def submit_meanwhile(self, line):
            server.client.zincrby(PREFIX + "queue", 1, "new")
            return write(self, line)

        monkeypatch.setattr(gzip.GzipFile, "write", submit_meanwhile)
        with pytest.raises(ArchiveError, match="Stop the API and the workers"):
            export_store(server.url, tmp_path / "jobs.gz")
        assert not list(tmp_path.glob("jobs*"))

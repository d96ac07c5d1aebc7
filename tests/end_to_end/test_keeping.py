"""Jobs are kept until they are deleted, mostly in files, and can move to another service."""

import gzip
import json
import resource
import signal
import subprocess
import sys

import pytest
import redis

from marginald_worker.store.archive import export_store, import_store
from marginald_worker.store.script import PREFIX
from tests.end_to_end.test_pull import Puller
from tests.support.callback import Callback, worst_error
from tests.support.service import MARGINALD, Redis, Service, environment, until

GZIP = {"Content-Type": "application/gzip"}
ODD = b"\xff\x00 of a kind that this release never writes"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    flags = ["--shelve-seconds", 0.2, "--park-seconds", 0.3]
    with Service(tmp_path_factory.mktemp("home"), *flags) as running:
        running.store = redis.Redis.from_url(running.store_url)
        yield running


@pytest.fixture(scope="module")
def model():
    with Callback() as server:
        yield server


@pytest.fixture(scope="module")
def solved(home, model):
    """The id of a job that has succeeded, whose callback has secrets."""
    url = model.url.replace("//", "//me:secret@") + "?token=secret"
    callback = {"url": url, "headers": {"X-Key": "secret"}}
    job_id = home.submit(model.request(tolerance=0.05) | {"callback": callback})
    home.store.set(f"{PREFIX}job:{job_id}:odd", ODD)
    home.ended(job_id)
    return job_id


def is_shelved(home, job_id):
    return home.store.keys(f"{PREFIX}job:{job_id}:*") == []


def replies(service, job_id):
    paths = ("result", "evaluations.csv", "draws.csv")
    return [service.http.get(f"/v1/jobs/{job_id}/{p}").raise_for_status().text for p in paths]


def run(service, *words):
    variables = environment(MARGINALD_URL=service.url)
    pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    return subprocess.run([*MARGINALD, *map(str, words)], env=variables, **pipes)


def test_an_unused_job_leaves_memory_and_comes_back_whole(home, solved):
    job, before = home.job(solved), replies(home, solved)
    assert job["expires_at"] is None
    until(lambda: is_shelved(home, solved))
    assert home.store.memory_usage(f"{PREFIX}job:{solved}") < 3000
    (listed,) = [each for each in home.http.get("/v1/jobs").json()["jobs"] if each["id"] == solved]
    assert listed["stored_bytes"] == job["stored_bytes"] > 10_000
    assert is_shelved(home, solved)
    assert (home.job(solved), replies(home, solved)) == (job, before)


def test_an_interrupted_job_leaves_memory_and_goes_on(home):
    puller = Puller(home, tolerance=0.05)
    puller.work(most=5)
    until(lambda: is_shelved(home, puller.id))
    assert home.job(puller.id)["progress"]["evaluations"] == puller.evaluations
    puller.work()
    assert worst_error(home.result(puller.id)) < 0.05


def test_an_exported_job_is_refined_elsewhere(home, solved, model, service, tmp_path):
    file = tmp_path / "fit.gz"
    until(lambda: is_shelved(home, solved))
    assert run(home, "export", file, "--job", solved).returncode == 0
    assert b"secret" not in gzip.decompress(file.read_bytes())
    assert run(service, "import", file).stdout.startswith(f"Imported job {solved}")
    assert replies(service, solved) == replies(home, solved)
    there = redis.Redis.from_url(service.store_url)
    assert there.get(f"{PREFIX}job:{solved}:odd") == ODD
    again = service.http.post("/v1/jobs/import", content=file.read_bytes(), headers=GZIP)
    assert (again.status_code, again.json()["id"]) == (200, solved)

    paid, stored = model.evaluations, home.job(solved)["progress"]["evaluations"]
    assert worst_error(service.result(service.refine(solved))) < 0.05
    assert model.evaluations - paid < stored / 2
    service.http.delete(f"/v1/jobs/{solved}")
    assert there.keys(f"{PREFIX}job:{solved}*") == []


def test_an_unfinished_job_arrives_cancelled_and_replaces_no_other(home):
    puller = Puller(home)
    puller.work(most=3)
    path = f"/v1/jobs/{puller.id}"
    file, rows = home.http.get(f"{path}/export").content, home.http.get(f"{path}/evaluations.csv")
    puller.work(most=puller.evaluations + 1)
    copy = home.http.post("/v1/jobs/import", content=file, headers=GZIP).json()
    assert (copy["status"], home.job(puller.id)["status"]) == ("cancelled", "running")
    assert home.http.get(f"/v1/jobs/{copy['id']}/evaluations.csv").text == rows.text


def with_piece(key, kind, *items):
    line = json.dumps({"key": key, "type": kind, "items": items, "expires_at": None})
    return lambda file, job_id: file + gzip.compress(line.replace("ID", job_id).encode())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file, _: file[:-9],
        lambda file, _: b"a,b\n1,2\n",
        lambda file, _: gzip.compress(b'{"marginald_format": 3, "job": "../x"}'),
        lambda file, _: gzip.compress(gzip.decompress(file).splitlines()[0]),
        with_piece("queue", "zset", ["0", "x"]),
        with_piece("job:ID:journal", "hash", ["a", "b"]),
        with_piece("job:ID", "hash", ["evaluations", "many"]),
        with_piece("job:ID", "hash", ["request", "[]"]),
    ],
)
def test_a_bad_file_is_refused_and_leaves_nothing(home, solved, spoil):
    file = spoil(home.http.get(f"/v1/jobs/{solved}/export").content, solved)
    before = set(home.store.keys(f"{PREFIX}job:{'?' * 20}"))
    reply = home.http.post("/v1/jobs/import", content=file, headers=GZIP)
    assert (reply.status_code, reply.json()["code"]) == (422, "invalid_export")
    assert set(home.store.keys(f"{PREFIX}job:{'?' * 20}")) == before


@pytest.mark.needs("redis-server")
def test_the_export_of_a_whole_store_has_the_jobs_that_are_in_files(home, solved, tmp_path):
    until(lambda: is_shelved(home, solved))
    until(lambda: not home.store.exists(PREFIX + "leases"))
    shelf, file = home.folder / "data/jobs", tmp_path / "all.gz"
    home.signal(signal.SIGSTOP)  # since a store at work is not exported
    try:
        export_store(home.store_url, file, shelf)
    finally:
        home.signal(signal.SIGCONT)
    with Redis(tmp_path) as server:
        import_store(server.url, file)
        assert server.client.get(f"{PREFIX}job:{solved}:odd") == ODD
        assert not server.client.hexists(f"{PREFIX}job:{solved}", "shelved")
        import_store(f"{server.url}/1", file, shelf=tmp_path / "jobs")
    copy, original = (folder / f"{solved}.jsonl.gz" for folder in (tmp_path / "jobs", shelf))
    assert gzip.decompress(copy.read_bytes()) == gzip.decompress(original.read_bytes())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process")
def test_a_disk_that_fills_is_named_and_the_job_then_goes_on(home):
    puller = Puller(home, tolerance=0.05)
    batch, server = puller.claim(), home.store.info()["process_id"]
    usual = resource.prlimit(server, resource.RLIMIT_FSIZE)
    resource.prlimit(server, resource.RLIMIT_FSIZE, (1, usual[1]))
    try:
        until(lambda: not home.answers("/readyz"))
        assert "disk" in home.http.get("/readyz").json()["detail"]
        assert "disk" in home.job(puller.id)["progress"]["waiting"]
        refusal = puller.answer(batch)
        assert (refusal.status_code, "disk" in refusal.text) == (503, True)
    finally:
        resource.prlimit(server, resource.RLIMIT_FSIZE, usual)
    until(lambda: puller.answer(batch).status_code == 204)
    puller.work()
    assert worst_error(home.result(puller.id)) < 0.05


def test_a_lost_file_is_explained_and_pruning_deletes_only_what_was_agreed(home, solved):
    lost, waiting = Puller(home, label="old\x1b[2J"), Puller(home)
    home.http.post(f"/v1/jobs/{lost.id}/cancel")
    file = home.folder / f"data/jobs/{lost.id}.jsonl.gz"
    until(lambda: home.store.hexists(f"{PREFIX}job:{lost.id}", "shelved"))
    file.write_bytes(b"")
    assert home.http.get(f"/v1/jobs/{lost.id}").json()["code"] == "job_file_unreadable"

    assert "No such job" in run(home, "jobs", "prune", "--older-than", 1).stdout
    prune = ["jobs", "prune", "--older-than", 0, "--status", "cancelled"]
    unasked = run(home, *prune)
    assert (unasked.returncode, file.exists()) == (1, True)
    assert lost.id in unasked.stdout
    assert "\x1b" not in unasked.stdout
    assert run(home, *prune, "--yes").returncode == 0
    assert not file.exists()
    listed = {row.split()[0]: row for row in run(home, "jobs").stdout.splitlines()}
    assert (lost.id in listed, waiting.id in listed) == (False, True)
    assert " kB  you delete it  mu, rate" in listed[solved]

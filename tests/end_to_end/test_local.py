"""The local service, each on a port and in a folder of its own."""

import fcntl
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from marginald_service.local.folder import Folder, LocalServiceError
from marginald_service.local.launch import local_url
from tests.support.service import MARGINALD, ROOT, Api, children_of, environment, is_alive, until

PULL = {"pull": True, "parameters": [{"name": "x"}], "seed": 1}


class Local:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.variables = {"DATA_DIR": folder, "PORT": 0, "WORKERS": 1}

    def begin(self, *flags, **others):
        variables = {f"MARGINALD_{name}": str(value) for name, value in self.variables.items()}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [*MARGINALD, "local", *flags], env=environment(**variables, **others), **pipes
        )

    def run(self, *flags):
        command = self.begin(*flags)
        printed, errors = command.communicate(timeout=120)
        assert (command.returncode, errors) == (0, "")
        return printed.strip()

    def processes(self):
        pid = json.loads((self.folder / "local.json").read_text())["pid"]
        return [pid, *children_of(pid)]


@pytest.fixture
def local(tmp_path):
    local = Local(tmp_path / "data")
    yield local
    local.begin("--stop").communicate()


def claim(api, job_id):
    return api.http.post(f"/v1/jobs/{job_id}/batches?wait=60").raise_for_status().json()


def answer(api, batch):
    values = {"log_density": [-0.5 * (x - 3) ** 2 for (x,) in batch["points"]]}
    path = f"/v1/jobs/{batch['job_id']}/batches/{batch['batch_id']}?next=true&wait=60"
    return api.http.put(path, json=values)


def have_ended(processes):
    return until(lambda: not any(map(is_alive, processes)))


def test_programs_that_start_at_once_share_one_service_on_loopback(local):
    with socket.create_server(("127.0.0.1", 0)) as another_program:
        taken = another_program.getsockname()[1]
        local.variables |= {"PORT": taken, "HOST": "0.0.0.0"}
        commands = [local.begin() for _ in range(5)]
        (url,) = {command.communicate(timeout=120)[0].strip() for command in commands}
    assert url.startswith("http://127.0.0.1:")
    assert url != f"http://127.0.0.1:{taken}"
    assert Api(url).answers("/healthz")
    assert not (local.folder / "local.old.log").exists()  # there was one start
    processes = local.processes()
    assert len(processes) == 3
    assert local.run("--stop") == "The local service has stopped."
    assert not any(map(is_alive, processes[1:]))
    assert local.run("--stop") == "No local service runs."


def test_a_stop_spares_the_service_that_a_client_starts_next(local):
    folder = Folder(local.folder)
    with folder.try_lock():  # held throughout, as when a client takes it the moment it is free
        folder.announce("http://127.0.0.1:1")
        stop = local.begin("--stop")
        until(lambda: not folder.record_file.exists())
        folder.announce("http://127.0.0.1:2")
        assert stop.communicate(timeout=60)[0].strip() == "The local service has stopped."
        assert folder.record().url == "http://127.0.0.1:2"


def test_a_service_that_is_stopped_before_its_starter_sees_it_is_started_again(local):
    folder, starter = Folder(local.folder), local.begin()
    until(lambda: children_of(starter.pid))
    starter.send_signal(signal.SIGSTOP)
    try:
        until(folder.record)
        processes = local.processes()
        folder.record_file.unlink()
        have_ended(processes)
    finally:
        starter.send_signal(signal.SIGCONT)
    printed, errors = starter.communicate(timeout=120)
    assert errors == ""
    assert Api(printed.strip()).answers("/healthz")


def test_a_job_outlives_an_idle_stop_in_the_midst_of_a_point_and_a_kill(local):
    local.variables |= {"IDLE_SECONDS": 2, "PULL_LEASE_SECONDS": 1, "PARK_SECONDS": 0.5}
    local.variables |= {"LEASE_SECONDS": 2, "FSYNC": "always"}
    api = Api(local.run())
    batch = claim(api, job_id := api.submit(PULL))
    assert have_ended(local.processes())  # a client that is slow cannot be told from one gone

    local.variables["IDLE_SECONDS"] = 600
    api = Api(local.run())
    reply = answer(api, batch)
    assert reply.status_code == 200
    paid = api.job(job_id)["progress"]["evaluations"]
    assert paid == len(batch["points"])

    if sys.platform == "linux":  # only Linux tells a child that its parent was killed
        processes = local.processes()
        os.kill(processes[0], signal.SIGKILL)
        api = Api(local.run())
        assert have_ended(processes)
        assert api.job(job_id)["progress"]["evaluations"] == paid
    while reply.status_code == 200:
        reply = answer(api, reply.json())
    assert api.result(job_id)["marginals"][0]["mean"] == pytest.approx(3, abs=0.05)


def test_a_job_at_work_or_a_waiting_client_keeps_it_up(local):
    local.variables |= {"IDLE_SECONDS": 2, "PULL_LEASE_SECONDS": 600}
    api = Api(local.run())
    claim(api, job_id := api.submit(PULL))
    processes = local.processes()
    time.sleep(3)
    api.http.post(f"/v1/jobs/{job_id}/cancel").raise_for_status()
    with socket.create_connection((api.http.base_url.host, api.http.base_url.port)) as slow:
        head = "POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        slow.sendall(f"{head}Content-Length: 2\r\n\r\n".encode())
        time.sleep(3)
        assert api.answers("/healthz")
    assert have_ended(processes)


def test_a_service_started_by_hand_at_the_default_address_is_used(local, service):
    local.variables["PORT"] = service.port
    assert local.run() == service.url
    assert not (local.folder / "local.log").exists()


def test_another_machine_or_folder_gets_a_service_of_its_own(local, tmp_path):
    local.variables["WORKERS"] = 0
    local.folder.mkdir()
    theirs = json.dumps({"url": "http://127.0.0.1:1", "pid": 1, "host": "another-node"})
    (local.folder / "local.json").write_text(theirs)
    with (local.folder / "local.lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        url = local.run()
        assert (local.folder / "local.json").read_text() == theirs
    assert local.run() == url
    assert Local(local.folder / "hosts" / socket.gethostname()).processes()

    neighbour = Local(tmp_path / "neighbour")
    neighbour.variables |= {"PORT": url.rpartition(":")[2], "WORKERS": 0}
    assert neighbour.run() != url
    processes = neighbour.processes()
    shutil.rmtree(neighbour.folder)
    assert have_ended(processes)


def test_other_code_is_replaced_once_idle_and_a_frozen_service_is_explained(local, tmp_path):
    older = shutil.copytree(ROOT / "service", tmp_path / "older")
    (older / "marginald_service/since_removed.py").touch()
    url = local.begin(PYTHONPATH=str(older)).communicate(timeout=120)[0].strip()
    api, processes = Api(url), local.processes()
    claim(api, job_id := api.submit(PULL))
    printed, errors = local.begin().communicate(timeout=120)
    assert printed.strip() == url
    assert "another release" in errors

    api.http.post(f"/v1/jobs/{job_id}/cancel").raise_for_status()
    api = Api(local.run())
    assert have_ended(processes)
    assert api.job(job_id)["status"] == "cancelled"

    processes = local.processes()
    for pid in processes:
        os.kill(pid, signal.SIGSTOP)
    errors = local.begin().communicate(timeout=60)[1]
    assert local.run("--stop") == "The local service has stopped."
    assert f"(process {processes[0]}," in errors
    assert have_ended(processes)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/full")
def test_a_full_disk_is_named_at_the_start(local, monkeypatch):
    monkeypatch.setenv("MARGINALD_DATA_DIR", str(local.folder))
    monkeypatch.setenv("MARGINALD_PORT", "0")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: io.FileIO("/dev/full", "w"))
    with pytest.raises(LocalServiceError, match=r"is full \(No space left on device\)"):
        local_url()


def test_a_failed_start_names_its_cause(local):
    local.variables["IDLE_SECONDS"] = "soon"
    command = local.begin()
    printed, errors = command.communicate(timeout=120)
    assert (command.returncode, printed) == (1, "")
    assert "MARGINALD_IDLE_SECONDS" in errors
    assert "Traceback" not in errors

"""The command line."""

import json
import signal
import subprocess
import sys

import pytest

from tests.support.service import MARGINALD, Service, children_of, environment, is_alive, until


def run(*arguments, **variables):
    command = [*MARGINALD, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(**variables), capture_output=True, text=True, timeout=120
    )


def test_the_demo_prints_the_table_whatever_the_users_settings():
    done = run("demo", MARGINALD_REDIS_URL="redis://127.0.0.1:1", MARGINALD_API_KEYS="secret")
    assert (done.returncode, done.stderr) == (0, "")
    (row,) = [line.split() for line in done.stdout.splitlines() if line.startswith("tau ")]
    assert float(row[1]) == pytest.approx(3.6, abs=0.1)
    assert "Converged after" in done.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopping_leaves_no_process(tmp_path, number):
    if number == signal.SIGKILL and sys.platform != "linux":
        pytest.skip("only Linux tells a child that its parent was killed")
    with Service(tmp_path) as service:
        children = children_of(service.popen.pid)
        assert len(children) == 2
        service.signal(number)
        assert service.popen.wait(30) == (-9 if number == signal.SIGKILL else 0)
        assert until(lambda: not any(map(is_alive, children)))


def test_a_second_service_on_the_same_port_or_folder_is_refused(service, tmp_path):
    same_port = run("serve", "--data-dir", tmp_path, MARGINALD_PORT=str(service.port))
    assert same_port.returncode == 1
    assert "address already in use. Set another --port" in same_port.stderr
    same_folder = run("serve", "--port", 0, "--data-dir", service.folder / "data")
    assert same_folder.returncode == 1
    assert "in use by another `marginald serve`" in same_folder.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve", "--host", "0.0.0.0"], "needs --api-keys"),
        (["serve", "--port", "many"], "--port (MARGINALD_PORT)"),
        (["serve", "--allow-callbacks", "http://x:1"], "--allow-callbacks cannot read"),
        (["serve", "--port", "0", "--models", "absent:model"], "No module named 'absent'"),
        (["worker"], "needs --redis-url"),
        (["worker", "--redis-url", "127.0.0.1:6379"], "Write it like redis://"),
    ],
)
def test_bad_flags_get_a_plain_message(tmp_path, arguments, words):
    done = run(*arguments, MARGINALD_DATA_DIR=str(tmp_path))
    assert done.returncode == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_logs_are_json_with_the_job_id(service, callback):
    job_id = service.submit(callback.request())
    service.ended(job_id)
    until(lambda: f'"Job succeeded", "job_id": "{job_id}"' in service.log.read_text())
    lines = [
        json.loads(line) for line in service.log.read_text().splitlines() if "listening" not in line
    ]
    assert [line["message"] for line in lines if line.get("job_id") == job_id] == [
        "Job started",
        "Job succeeded",
    ]


def test_the_api_loads_no_scipy():
    check = "import sys, marginald_service.app; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_finding_the_local_service_loads_only_the_standard_library():
    modules = "marginald_service.cli, marginald_service.local.launch"
    check = f"import sys, {modules}; sys.exit(bool({{'numpy', 'pydantic'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0

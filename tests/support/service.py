"""Run marginald and Redis as real processes, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import redis

ROOT = Path(__file__).parents[2]
MARGINALD = [sys.executable, "-m", "marginald_service"]
_PATIENCE = 600


def until(condition, seconds=60):
    """The first true value that `condition` gives."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Still false after {seconds} s: {condition}")
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


def environment(**variables):
    """This one's, without any settings of the person who runs the tests."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("MARGINALD_")}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    local = {"PATH": path, "no_proxy": "127.0.0.1,localhost", "LANG": "C.UTF-8"}
    chosen = inherited | local | {"OPENBLAS_NUM_THREADS": "1"} | variables
    if "PYTHONPATH" in variables and "PYTHONPATH" in inherited:
        chosen["PYTHONPATH"] += os.pathsep + inherited["PYTHONPATH"]
    return chosen


def children_of(pid):
    listing = subprocess.check_output(
        ["ps", "-A", "-o", "ppid=,pid=,stat=,args=", "-ww"], text=True
    )
    rows = [line.split(None, 3) for line in listing.splitlines()]
    return {int(row[1]): row[3] for row in rows if int(row[0]) == pid and row[2][0] != "Z"}


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


class Process:
    """A command that can be stopped, killed and started again."""

    def __init__(self, arguments, log, cwd=None, **variables):
        self.arguments, self.log = [str(word) for word in arguments], Path(log)
        self._options = {"cwd": cwd, "env": environment(**variables), "stdin": subprocess.DEVNULL}
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self.popen = subprocess.Popen(self.arguments, stdout=log, stderr=log, **self._options)
        return self

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        self.signal(signal.SIGCONT)
        self.popen.terminate()
        return self.popen.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Redis(Process):
    """The system's redis-server, or another `program`, with a `client` of its default user."""

    def __init__(self, folder, *flags, program="redis-server", config=()):
        folder.mkdir(exist_ok=True)
        # A cluster's node also listens 10,000 ports higher.
        self.port = until(
            lambda: (p := free_port()) < 55_536 and not is_listening(p + 10_000) and p
        )
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis.from_url(self.url, protocol=2)
        usual = ["--bind", "127.0.0.1", "--port", self.port, "--appendonly", "yes", "--dir", folder]
        super().__init__([program, *config, *usual, *flags], folder / "redis.log")
        until(lambda: is_listening(self.port))

    def follow(self, primary):
        """Become its replica, and wait until its data are on disk: until then it will not stop."""
        primary.client.config_set("repl-diskless-sync-delay", 0)
        self.client.replicaof("127.0.0.1", primary.port)
        until(lambda: self.client.info().get("master_link_status") == "up")
        until(lambda: not self._is_rewriting())

    def _is_rewriting(self):
        state = self.client.info("persistence")
        return state["aof_rewrite_in_progress"] or state["aof_rewrite_scheduled"]


class Worker(Process):
    def __init__(self, folder, redis_url, *flags):
        flags = ["--redis-url", redis_url, "--allow-callbacks", "loopback", *flags]
        super().__init__([*MARGINALD, "worker", *flags], folder / "workers.log")


class Api:
    """A client of a service."""

    def __init__(self, url, key=None):
        self.url = url
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.http = httpx.Client(
            base_url=url, timeout=_PATIENCE + 30, trust_env=False, headers=headers
        )

    def answers(self, path="/readyz"):
        with suppress(httpx.TransportError):
            return self.http.get(path).status_code == 200
        return False

    def submit(self, request, path="/v1/jobs"):
        response = self.http.post(path, json=request)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def refine(self, job_id, **changes):
        return self.submit(changes, f"/v1/jobs/{job_id}/refine")

    def job(self, job_id, wait=0):
        return self.http.get(f"/v1/jobs/{job_id}", params={"wait": wait}).raise_for_status().json()

    def ended(self, job_id):
        job = self.job(job_id, wait=_PATIENCE)
        assert job["ended_at"], job
        return job

    def result(self, job_id):
        job = self.ended(job_id)
        assert job["status"] == "succeeded", job
        return self.http.get(f"/v1/jobs/{job_id}/result").raise_for_status().json()

    def solve(self, request):
        return self.result(self.submit(request))

    def failure(self, request):
        return self.ended(self.submit(request))["error"]


class Service(Process, Api):
    """`marginald serve`, with its data in `folder`."""

    def __init__(self, folder, *flags, workers=1, key=None, **variables):
        self.port, self.folder = free_port(), Path(folder)
        self._probe = "/readyz" if workers else "/healthz"
        Api.__init__(self, f"http://127.0.0.1:{self.port}", key)
        flags = [
            "--port",
            self.port,
            "--data-dir",
            self.folder / "data",
            "--workers",
            workers,
            *flags,
        ]
        Process.__init__(
            self, [*MARGINALD, "serve", *flags], self.folder / "serve.log", **variables
        )

    def start(self):
        super().start()
        until(lambda: self.popen.poll() is not None or self.answers(self._probe))
        assert self.popen.poll() is None, self.log.read_text()
        return self

    @property
    def store_url(self):
        (command,) = [args for args in children_of(self.popen.pid).values() if "valkey" in args]
        return "unix://" + command.partition("unixsocket:")[2].split()[0]

    def workers(self):
        children = children_of(self.popen.pid)
        return [pid for pid, arguments in children.items() if arguments.endswith("worker")]

"""`marginald demo`: a real posterior, through a real callback, on a service of its own."""

import json
import math
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

import httpx

from marginald_service.fit.terminal import summary_text
from marginald_service.processes.children import Command
from marginald_service.serve_settings import StartError

# Rubin (1981): the estimated effect of coaching in each school, and its standard error.
_SCHOOLS = ((28, 15), (8, 10), (-3, 16), (7, 11), (-1, 9), (1, 11), (18, 10), (12, 18))
_PARAMETERS = [{"name": "mu"}, {"name": "tau", "lower": 0}]
_PATIENCE_SECONDS = 120


def _log_density(mu: float, tau: float) -> float:
    """mu ~ Normal(0, 5), tau ~ half-Cauchy(0, 5), and the schools' effects integrated out."""
    total = -0.5 * (mu / 5) ** 2 - math.log1p((tau / 5) ** 2)
    for effect, error in _SCHOOLS:
        spread = math.hypot(tau, error)
        total -= 0.5 * ((effect - mu) / spread) ** 2 + math.log(spread)
    return total


class _Callback(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        points = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["points"]
        reply = json.dumps({"log_density": [_log_density(*point) for point in points]}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the table readable."""


def run_demo() -> None:
    print("Eight schools (Rubin 1981): does coaching raise test scores?")
    print("mu is the mean effect in points, and tau its spread between schools.\n", flush=True)
    with _service() as url, HTTPServer(("127.0.0.1", 0), _Callback) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        callback = f"http://127.0.0.1:{server.server_port}/log-density"
        request = {"callback": callback, "parameters": _PARAMETERS, "seed": 1}
        print(f"POST {url}/v1/jobs\n{json.dumps(request)}\n", flush=True)
        with httpx.Client(base_url=url, trust_env=False, timeout=2 * _PATIENCE_SECONDS) as client:
            job = client.post("/v1/jobs", params={"wait": _PATIENCE_SECONDS}, json=request).json()
        server.shutdown()
    if "summary" not in job:
        raise StartError(f"The demo's job did not succeed: {json.dumps(job)}")
    print(summary_text(job["summary"]))


@contextmanager
def _service() -> Iterator[str]:
    """With none of the user's settings, so that it touches no store of theirs."""
    cleared = {name: "" for name in os.environ if name.upper().startswith("MARGINALD_")}
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--port", "0", "--workers", "1", "--data-dir", folder, "--log-level", "warning"]
        command = Command(
            "service", [sys.executable, "-P", "-m", "marginald_service", "serve", *flags], cleared
        )
        with command.start(stdout=subprocess.PIPE) as service:
            try:
                if not (service.stdout and (line := service.stdout.readline())):
                    raise StartError("The demo's service did not start.")
                yield line.decode().split()[-1]
            finally:
                service.terminate()

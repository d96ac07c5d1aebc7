"""A loopback server that records what it is asked, and answers as a test tells it to."""

import json
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from scipy import stats

PARAMETERS = [{"name": "mu"}, {"name": "rate", "lower": 0}]
MARGINALS = {"mu": stats.norm(3, 2), "rate": stats.gamma(4, scale=0.5)}
CHECKED = 8
"""The points of a full check that a model of one or two parameters is unchanged."""


def log_density(points):
    """Its marginals are `MARGINALS`."""
    mu, rate = np.asarray(points).T
    return -((mu - 3) ** 2) / 8 + 3 * np.log(rate) - 2 * rate


def worst_error(result, marginals=MARGINALS):
    tables = [*result["marginals"], *result["derived"], *result["latents"]]
    assert {table["name"] for table in tables} == set(marginals)
    return max(np.abs(marginals[t["name"]].cdf(t["x"]) - t["cdf"]).max() for t in tables)


@dataclass
class Reply:
    """`body` may be an iterator of chunks, which is sent until it ends or the client leaves."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, client_address):
        """Clients are killed on purpose."""


class Callback:
    """`function` maps points to log densities, a reply's fields, a `Reply`, or None to hang up."""

    def __init__(self, function=log_density, port=0):
        self.function = function
        self.requests, self.batches = [], []
        self._hold_at, self.holding, self._released = None, threading.Event(), threading.Event()
        self._open(port)

    def _open(self, port):
        callback = self

        class Handler(BaseHTTPRequestHandler):
            disable_nagle_algorithm = True

            def do_POST(self):
                callback._answer(self)

            def log_message(self, *_):
                pass

        self._server = _Server(("127.0.0.1", port), Handler)
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}/log-density"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def _answer(self, handler):
        body = handler.rfile.read(int(handler.headers["Content-Length"]))
        self.requests.append((handler.path, handler.headers, body))
        points = np.array(json.loads(body).get("points", []))
        self.batches.append(points)
        if self._hold_at is not None and self.evaluations > self._hold_at:
            self._hold_at = None
            self.holding.set()
            self._released.wait(120)
        with np.errstate(all="ignore"):
            reply = self.function(points)
        if reply is None:
            return
        if not isinstance(reply, Reply):
            fields = reply if isinstance(reply, dict) else {"log_density": reply}
            reply = Reply(json.dumps(fields, default=np.ndarray.tolist).encode())
        handler.send_response(reply.status)
        for name, value in reply.headers.items():
            handler.send_header(name, value)
        handler.end_headers()
        with suppress(OSError):
            for chunk in [reply.body] if isinstance(reply.body, bytes) else reply.body:
                handler.wfile.write(chunk)

    @property
    def evaluations(self):
        return sum(map(len, self.batches))

    def request(self, seed=1, **fields):
        return {"callback": self.url, "parameters": PARAMETERS, "seed": seed} | fields

    def hold_after(self, evaluations):
        """Keep the batch that passes this count waiting, until `release`."""
        self._hold_at = evaluations

    def release(self):
        self._released.set()

    def close(self):
        self.release()
        self._server.shutdown()
        self._server.socket.close()

    def reopen(self):
        self._open(self.port)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

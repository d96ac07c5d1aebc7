"""How the service bears many jobs."""

import socket
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import redis

from benchmarks.speed.timing import in_turn, row, seconds
from tests.support.callback import Callback, log_density
from tests.support.service import Service, until

_PULL = {"pull": True, "parameters": ["x"]}


def two_workers(folder: Path) -> tuple[str, ...]:
    def solve(workers: int) -> float:
        with Service(folder, workers=workers) as service:
            until(lambda: service.http.get("/readyz").json()["workers"] == workers)

            def jobs(count: int) -> None:
                ids = [service.submit({"model": "gamma-10d", "seed": 1}) for _ in range(count)]
                for job_id in ids:
                    service.ended(job_id)

            jobs(2)
            return seconds(lambda: jobs(16))

    one, two = in_turn(lambda: solve(1), lambda: solve(2), 3)
    return row("16 jobs that only compute: one worker / two", one, two, "≥ 1.7")


def slow_neighbours(folder: Path) -> tuple[str, ...]:
    def slow(points: np.ndarray) -> np.ndarray:
        time.sleep(2 * len(points))
        return log_density(points)

    with Service(folder) as service, Callback() as quick, Callback(slow) as sluggish:
        alone = seconds(lambda: service.solve(quick.request()), 7)
        for seed in range(50):
            service.submit(sluggish.request(seed))
        until(lambda: len(sluggish.batches) >= 50)
        crowded = seconds(lambda: service.solve(quick.request()), 7)
    return row("A quick job beside 50 that wait on a slow callback / alone", crowded, alone, "≤ 2")


def status(folder: Path) -> tuple[str, ...]:
    with Service(folder, workers=0) as service, ExitStack() as stack:
        job_id = service.submit(_PULL)
        idle = seconds(lambda: service.job(job_id), 500)
        for _ in range(10_000):
            service.http.post(f"/v1/jobs/{service.submit(_PULL)}/cancel")
        for _ in range(200):
            poll = stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
            path = f"/v1/jobs/{service.submit(_PULL)}?wait=600"
            poll.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        loaded = seconds(lambda: service.job(job_id), 500)
    return row("A status request with 10,000 jobs and 200 long polls / idle", loaded, idle, "≤ 2")


def storage(folder: Path) -> tuple[str, ...]:
    sizes = []
    with Service(folder) as service:
        store = redis.Redis.from_url(service.store_url)
        for model in ("beta-4d", "gamma-12d", "eight-schools"):
            job_id = service.submit({"model": model, "seed": 1})
            evaluations = service.result(job_id)["evaluations"]
            used = sum(store.memory_usage(key, samples=0) for key in store.scan_iter(f"*{job_id}*"))
            sizes.append(f"{model}, {evaluations:,} evaluations: {used / 1000:,.0f} kB")
    return "Redis memory for one job", "; ".join(sizes), "", ""

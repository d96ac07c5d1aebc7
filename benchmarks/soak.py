"""Run many jobs while workers, the API and Redis are killed at random. Needs redis-server."""

import argparse
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx

from tests.support.callback import Callback
from tests.support.service import Process, Redis, Service, Worker, until

_SECONDS_BETWEEN_KILLS = 1.0, 4.0


def _submit(api: Service, request: dict[str, Any], key: str) -> str:
    """As a careful client would: again and again, under one key."""

    def accepted() -> str | None:
        with suppress(httpx.HTTPError):
            response = api.http.post("/v1/jobs", json=request, headers={"Idempotency-Key": key})
            return response.raise_for_status().json()["id"]
        return None

    return until(accepted, 300)


def _has_ended(api: Service, job_id: str) -> bool:
    with suppress(httpx.HTTPError):
        return api.job(job_id, wait=5)["ended_at"] is not None
    return False


def _kill_at_random(
    victims: list[Process], rng: random.Random, stop: threading.Event
) -> Counter[str]:
    kills: Counter[str] = Counter()
    while not stop.wait(rng.uniform(*_SECONDS_BETWEEN_KILLS)):
        victim = rng.choice(victims)
        victim.kill()
        time.sleep(rng.uniform(0, 0.5))
        victim.start()
        kills[type(victim).__name__] += 1
    return kills


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store, callback = stack.enter_context(Redis(folder)), stack.enter_context(Callback())
        api = stack.enter_context(Service(folder, "--redis-url", store.url, workers=0))
        workers = [
            stack.enter_context(Worker(folder, store.url, "--lease-seconds", 3)) for _ in range(2)
        ]
        requests = [callback.request(seed) for seed in range(options.jobs)]
        calm = [api.result(job_id) for job_id in [api.submit(request) for request in requests]]
        needed, stop = callback.evaluations, threading.Event()

        killer = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(stop.set)
        kills = killer.submit(
            _kill_at_random, [store, api, *workers], random.Random(options.seed), stop
        )
        ids = []
        for index, request in enumerate(requests):
            ids.append(_submit(api, request, str(index)))
            time.sleep(0.1)
        for job_id in ids:
            until(lambda job_id=job_id: _has_ended(api, job_id), 600)
        stop.set()
        print("Killed:", dict(kills.result()))

        until(api.answers)
        results = [api.http.get(f"/v1/jobs/{job_id}/result").json() for job_id in ids]
        duplicated = len(api.http.get("/v1/jobs?limit=1000").json()["jobs"][2 * len(ids) :])
    changed = sum(result != expected for result, expected in zip(results, calm, strict=True))
    print(f"{len(ids)} jobs, {changed} lost or changed, {duplicated} duplicated.")
    print(f"{needed:,} evaluations needed, {callback.evaluations - 2 * needed:,} more asked for.")
    sys.exit(changed + duplicated > 0)


if __name__ == "__main__":
    main()

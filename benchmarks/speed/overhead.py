"""What the service adds to one job."""

import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np

from benchmarks.posteriors import POSTERIORS
from benchmarks.speed.timing import in_turn, row, seconds
from marginald_client import marginals
from marginald_worker.models.registry import Registry
from tests.support.callback import Callback
from tests.support.service import Service


def start(folder: Path) -> tuple[str, ...]:
    imports = [sys.executable, "-c", "import fastapi, numpy, scipy.optimize"]
    with Service(folder, workers=2) as service:

        def restart() -> float:
            service.stop()
            return seconds(service.start)

        ready, imported = in_turn(
            restart, lambda: seconds(lambda: subprocess.run(imports, check=True)), 5
        )
    what = "Start until ready, two workers / importing FastAPI, numpy and scipy"
    return row(what, ready, imported, "≤ 3")


def large_lattice(folder: Path) -> tuple[str, ...]:
    model = Registry.load().bind("gamma-12d", None)
    parameters = [parameter | {"upper": 15} for parameter in model.parameters]
    method = {"name": "box", "support": "bounds", "points": 2**19}
    with Service(folder) as service, Callback(model.log_density) as callback:
        request = callback.request(parameters=parameters, method=method)
        service.solve(request)  # finds the generator
        callback.batches.clear()
        served = seconds(lambda: service.solve(request))
        batches, status = list(callback.batches), Path(f"/proc/{service.workers()[0]}/status")
        peak = int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]) / 1024
        with httpx.Client(trust_env=False) as client:
            bare = seconds(
                lambda: [
                    client.post(callback.url, json={"points": b.tolist()}).json() for b in batches
                ]
            )
    what = f"2^19 points in 12 dimensions, with the worker at {peak:.0f} MiB / a bare httpx loop"
    return row(what, served, bare, "≤ 2, 600 MiB")


def pull(folder: Path) -> tuple[str, ...]:
    posterior = POSTERIORS["warp-breaks"]
    with Service(folder) as service, Callback(posterior.log_density) as callback:
        options = {"vectorised": True, "seed": 1, "url": service.url, "progress": False}
        request = callback.request(parameters=posterior.parameters)
        pulled, served = in_turn(
            lambda: seconds(
                lambda: marginals(posterior.log_density, posterior.parameters, **options)
            ),
            lambda: seconds(lambda: service.solve(request)),
            9,
        )
    return row("A job by pull from Python / by callback", pulled, served, "≤ 1.5")


def concurrency(folder: Path) -> tuple[str, ...]:
    posterior = POSTERIORS["warp-breaks"]

    def slow(points: np.ndarray) -> np.ndarray:
        time.sleep(0.2 * len(points))
        return posterior.log_density(points)

    with Service(folder) as service, Callback(slow) as callback:

        def solve(width: int) -> float:
            options = {"url": callback.url, "concurrency": width}
            return seconds(
                lambda: service.solve(
                    callback.request(callback=options, parameters=posterior.parameters)
                )
            )

        return row("7 parameters at 200 ms a point: `concurrency` 1 / 8", solve(1), solve(8), "≥ 6")


def latents(folder: Path) -> tuple[str, ...]:
    with Service(folder) as service:

        def solve(count: int) -> float:
            table = {"effect": np.sin(np.arange(count)).tolist(), "se": [0.5] * count}
            return seconds(
                lambda: service.solve({"model": "meta-analysis", "data": table, "seed": 1})
            )

        solve(10)  # the worker's imports
        what = "A meta-analysis with 10,000 / 1,000 latents"
        return row(what, solve(10_000), solve(1000), "≤ 10")

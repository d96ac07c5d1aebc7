"""The wall time of whole jobs through HTTP, in this checkout and in a released commit."""

import io
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean

from benchmarks.posteriors import POSTERIORS, TEXTBOOK
from benchmarks.speed.timing import row
from tests.support.callback import Callback
from tests.support.service import ROOT, Api, Process, free_port, until

RELEASE = "0b49dd2"
# The larger ones would take most of the time.
SMALL_TEXTBOOK = tuple(name for name, each in TEXTBOOK.items() if each.dimension <= 15)


def beside_release(
    folder: Path, commit: str, names: Sequence[str], seeds: int
) -> Iterator[tuple[str, ...]]:
    """A row for each posterior, by callback, and one of geometric means over them all."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "service", "worker"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "tree", filter="data")
    with _serving(ROOT, folder / "new") as new, _serving(folder / "tree", folder / "old") as old:
        means = []
        for name in names:
            # The two alternate, because a shared machine's speed drifts.
            runs = [[_time(api, name, seed) for api in (new, old)] for seed in range(1, seeds + 1)]
            means.append([geometric_mean(side) for side in zip(*runs, strict=True)])
            yield row(f"{name} ({POSTERIORS[name].dimension}): now / at {commit}", *means[-1], "")
    overall = [geometric_mean(side) for side in zip(*means, strict=True)]
    yield row(f"Geometric mean of those {len(names)}: now / at {commit}", *overall, "≤ 1.5")


@contextmanager
def _serving(tree: Path, folder: Path) -> Iterator[Api]:
    """That tree's service with one worker, warmed by a job."""
    folder.mkdir()
    if (tree / "service/marginald_service").exists():
        package, path = "marginald_service", f"{tree / 'service'}{os.pathsep}{tree / 'worker'}"
    else:  # the first release's packages were its top folders
        package, path = "service", str(tree)
    port = free_port()
    flags = ["--port", port, "--workers", 1, "--data-dir", folder / "data"]
    command = [sys.executable, "-P", "-m", package, "serve", *flags]
    with Process(command, folder / "serve.log", PYTHONPATH=path) as process:
        api = Api(f"http://127.0.0.1:{port}")
        until(lambda: process.popen.poll() is not None or api.answers())
        if process.popen.poll() is not None:
            raise RuntimeError(f"The service of {tree} did not start:\n{process.log.read_text()}")
        api.solve({"model": "eight-schools", "seed": 1})
        yield api


def _time(api: Api, name: str, seed: int) -> float:
    posterior = POSTERIORS[name]
    with Callback(posterior.log_density) as callback:
        began = time.perf_counter()
        result = api.solve(callback.request(seed, parameters=posterior.parameters))
        taken = time.perf_counter() - began
    if not result["converged"]:
        print(f"{name} with seed {seed} did not converge at {api.url}", file=sys.stderr)
    return taken

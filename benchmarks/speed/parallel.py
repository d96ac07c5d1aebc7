"""What many workers gain on a slow function."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.posteriors import POSTERIORS
from benchmarks.posteriors.posterior import Posterior
from benchmarks.speed.timing import row
from marginald_client import marginals
from tests.support.service import Service

DEFAULT_POSTERIORS = ("leukaemia", "warp-breaks", "logistic-10")
_WORKERS = 16


def sixteen_workers(
    folder: Path, names: Sequence[str], delay: float, sleep_alone: bool
) -> Iterator[tuple[str, ...]]:
    """A row for each posterior, whose function sleeps for `delay` seconds at each point.

    One worker would take many minutes. Unless `sleep_alone` is set, its job runs with no sleep,
    and `delay` is added for each call.
    """
    with Service(folder) as service:
        service.solve({"model": "eight-schools", "seed": 1})  # the worker's imports
        for name in names:
            solve = partial(_solve, service.url, POSTERIORS[name])
            alone, calls = solve(delay if sleep_alone else 0, 1)
            alone += 0 if sleep_alone else calls * delay
            together, _ = solve(delay, _WORKERS)
            how = "" if sleep_alone else ", its sleep added up"
            what = f"{name} ({POSTERIORS[name].dimension}) at {delay:g} s a point: one worker{how}"
            yield row(f"{what} / {_WORKERS}", alone, together, "≥ 10")


def _solve(url: str, posterior: Posterior, delay: float, workers: int) -> tuple[float, int]:
    """The seconds that the job took, and the calls of its function."""
    calls = []

    def slow(point: np.ndarray) -> float:
        calls.append(point)
        time.sleep(delay)
        return float(posterior.log_density(point[None])[0])

    with ThreadPoolExecutor(workers) as pool:
        began = time.perf_counter()
        fit = marginals(slow, posterior.parameters, pool=pool, seed=1, url=url, progress=False)
        taken = time.perf_counter() - began
    if not fit.converged:
        raise RuntimeError(f"{posterior.name} did not converge, so its time means nothing")
    return taken, len(calls)

"""What several benchmarks share."""

import resource
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.posteriors.posterior import Posterior
from marginald_worker.contract.request import ADAPTIVE_EVALUATIONS
from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.problem import Array, Problem, Progress, Values

IMAGES = Path(__file__).parents[1] / "docs/images"


@dataclass
class Meter:
    """The model's own seconds, and the `expected_evaluations` that stood at each evaluation."""

    model_seconds: float = 0.0
    forecasts: list[int] = field(default_factory=list)
    _standing: int | None = None

    def report(self, progress: Progress) -> None:
        self._standing = progress.expected_evaluations or self._standing

    def count(self, points: int, seconds: float) -> None:
        self.model_seconds += seconds
        self.forecasts += [self._standing] * points if self._standing else []


def solve(
    posterior: Posterior,
    seed: int,
    tolerance: float = 0.01,
    budget: int = ADAPTIVE_EVALUATIONS,
    meter: Meter | None = None,
) -> Estimate:
    """With the adaptive method, in this process."""
    watch = meter or Meter()

    def evaluate(points: Array) -> Values:
        began = time.process_time()
        values = Values.plain(posterior.log_density(points))
        watch.count(len(points), time.process_time() - began)
        return values

    bounds = posterior.lower, posterior.upper, posterior.initial
    problem = Problem(
        posterior.names,
        *bounds,
        evaluate,
        tolerance,
        budget,
        watch.report,
        periodic=posterior.periodic,
    )
    return loop.solve(problem, AdaptiveOptions(), np.random.default_rng(seed))


def peak_mebibytes() -> float:
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def true_error(posterior: Posterior, estimate: Estimate) -> float:
    tables = [(marginal.table.x, marginal.table.cdf) for marginal in estimate.marginals]
    return float(posterior.reference.errors_of_tables(tables).max())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

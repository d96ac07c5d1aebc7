"""What several benchmarks share."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.posteriors.posterior import Posterior
from marginald_worker.contract.request import ADAPTIVE_EVALUATIONS
from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.problem import Array, Problem, Values

IMAGES = Path(__file__).parents[1] / "docs/images"


def solve(
    posterior: Posterior, seed: int, tolerance: float = 0.01, budget: int = ADAPTIVE_EVALUATIONS
) -> Estimate:
    """With the adaptive method, in this process."""

    def evaluate(points: Array) -> Values:
        return Values.plain(posterior.log_density(points))

    bounds = posterior.lower, posterior.upper, posterior.initial
    problem = Problem(
        posterior.names, *bounds, evaluate, tolerance, budget, periodic=posterior.periodic
    )
    return loop.solve(problem, AdaptiveOptions(), np.random.default_rng(seed))


def true_error(posterior: Posterior, estimate: Estimate) -> float:
    tables = [(marginal.table.x, marginal.table.cdf) for marginal in estimate.marginals]
    return float(posterior.reference.errors_of_tables(tables).max())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

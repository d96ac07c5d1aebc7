"""How often `cdf_error` covers the true error, and what a run costs."""

import argparse
import time
from collections.abc import Iterator
from multiprocessing import Pool

import numpy as np

from benchmarks.common import Meter, peak_mebibytes, print_table, solve, true_error
from benchmarks.posteriors import GROUPS, POSTERIORS
from marginald_worker.inference.problem import Array

_MOST_PARAMETERS = 21


def _run(task: tuple[str, int, float, int]) -> tuple[float, ...]:
    name, seed, tolerance, budget = task
    began, meter = time.process_time(), Meter()
    estimate = solve(POSTERIORS[name], seed, tolerance, budget, meter)
    seconds = time.process_time() - began - meter.model_seconds
    error = true_error(POSTERIORS[name], estimate)
    foretold = np.abs(np.log2(np.array(meter.forecasts) / estimate.evaluations)) <= 1
    costs = estimate.evaluations, foretold.sum() / max(1, len(foretold)), seconds, peak_mebibytes()
    return estimate.converged, estimate.cdf_error or 1.0, error, *costs


def _row(name: str, runs: Array, tolerance: float) -> list[object]:
    converged, claimed, error, evaluations, foretold, seconds, memory = runs.T
    return [
        name,
        f"{converged.sum():.0f}/{len(runs)}",
        f"{np.median(evaluations):,.0f}",
        f"{(error <= claimed)[claimed < 1].sum()}/{(claimed < 1).sum()}",
        f"{np.median(claimed):.4f}",
        f"{np.median(error):.4f}",
        f"{error.max():.4f}",
        int((converged * (error > 2 * tolerance)).sum()),
        f"{foretold.mean():.0%}",
        f"{seconds.max():.0f}",
        f"{memory.max():.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"posteriors, or of {', '.join(GROUPS)}")
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--budget", type=int, default=60_000, help="evaluations for each run")
    options = parser.parse_args()
    small = {
        g: [n for n, p in each.items() if p.dimension <= _MOST_PARAMETERS]
        for g, each in GROUPS.items()
    }
    names = [name for each in options.names or GROUPS for name in small.get(each, [each])]

    seeds = range(options.first_seed, options.first_seed + options.seeds)

    def rows() -> Iterator[list[object]]:
        everything = []
        with Pool(maxtasksperchild=1) as pool:
            tasks = [
                (name, seed, options.tolerance, options.budget) for name in names for seed in seeds
            ]
            results = pool.imap(_run, tasks)
            for name in names:
                everything.append(np.array([next(results) for _ in range(options.seeds)]))
                yield _row(
                    f"{name} ({POSTERIORS[name].dimension})", everything[-1], options.tolerance
                )
        yield _row("all", np.vstack(everything), options.tolerance)

    columns = ["converged", "evaluations", "covered", "bound", "error", "worst error", "wrong"]
    columns += ["foretold", "most seconds", "peak MiB"]
    print_table(["posterior (parameters)", *columns], rows())


if __name__ == "__main__":
    main()

"""How evaluations, time and memory grow with the parameters, and with the points."""

import time
from multiprocessing import get_context

from benchmarks.common import peak_mebibytes, print_table, solve, true_error
from benchmarks.posteriors import POSTERIORS

_USUAL = [(f"logistic-{d}", 0.01) for d in (2, 5, 10, 20, 35, 50)]
# Tighter tolerances, for some ten and a hundred times the usual number of points.
_TASKS = [*_USUAL, ("logistic-20", 0.003), ("logistic-20", 0.001)]


def _run(task: tuple[str, float]) -> list[object]:
    name, tolerance = task
    began = time.perf_counter()
    estimate = solve(POSTERIORS[name], 1, tolerance)
    seconds = time.perf_counter() - began
    return [
        POSTERIORS[name].dimension,
        tolerance,
        "yes" if estimate.converged else "no",
        f"{estimate.evaluations:,}",
        f"{estimate.method['points']:,}",
        f"{true_error(POSTERIORS[name], estimate):.4f}",
        f"{seconds:.1f}",
        f"{peak_mebibytes():.0f}",
    ]


def main() -> None:
    header = ["parameters", "tolerance", "converged", "evaluations", "of them sampled"]
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table([*header, "true error", "seconds", "peak MiB"], pool.imap(_run, _TASKS))


if __name__ == "__main__":
    main()

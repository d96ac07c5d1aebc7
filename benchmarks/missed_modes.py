"""The odds that a second mode is missed, by the share of the bounds that its basin takes.

The mode holds 20% to 50% of the mass, in 2 to 6 parameters, and the first guess is at the other.
"""

import argparse
from collections.abc import Iterator
from multiprocessing import Pool

import numpy as np
from scipy import stats

from benchmarks.common import print_table
from benchmarks.generated.mixtures import small_basin
from benchmarks.generated.scoring import Score, Settings, scored

_BASINS = (0.4, 0.2, 0.1, 0.05, 0.02, 0.01)
# An answer that lacks the mode is off by its mass, which is twice this or more.
_MISSED = 0.1


def _run(task: tuple[float, int, Settings]) -> Score:
    basin, seed, settings = task
    return scored(small_basin(np.random.default_rng(seed), basin), seed, settings)


def _row(basin: float, scores: list[Score]) -> list[object]:
    missed = [each for each in scores if not each.error < _MISSED]
    silent = sum(each.converged for each in missed)
    low, high = stats.binomtest(silent, len(scores)).proportion_ci()
    evaluations = np.median([each.evaluations for each in scores])
    counts = len(scores), sum(each.converged for each in scores), len(missed), silent
    return [f"{basin:.1%}", *counts, f"{low:.0%} to {high:.0%}", f"{evaluations:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("basins", nargs="*", type=float, default=_BASINS, help="shares, to 0.5")
    parser.add_argument("--number", type=int, default=50, help="posteriors for each share")
    Settings.add_to(parser)
    options = parser.parse_args()
    if not all(0.001 <= basin <= 0.5 for basin in options.basins):
        parser.error("each basin is a share from 0.001 to 0.5")
    seeds, settings = np.arange(options.number) + options.first_seed, Settings.of(options)

    def rows() -> Iterator[list[object]]:
        with Pool(options.processes) as pool:
            for basin in options.basins:
                yield _row(basin, pool.map(_run, [(basin, int(seed), settings) for seed in seeds]))

    header = ["basin", "runs", "converged", "missed", "missed and converged", "95% interval"]
    print_table([*header, "median evaluations"], rows())


if __name__ == "__main__":
    main()

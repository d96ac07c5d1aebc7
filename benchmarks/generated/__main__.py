"""How often the adaptive method converges, and its bound holds, on generated posteriors.

Each run that is wrong, outside its bound or unconverged is also listed on the standard error.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from multiprocessing import Pool

import numpy as np

from benchmarks.common import print_table
from benchmarks.generated import GROUPS, KINDS, generate
from benchmarks.generated.scoring import Score, Settings, scored

_COLUMNS = (
    *("kind", "converged", "bound held", "wrong", "worst error", "evaluations", "rounds"),
    *("evidence z: mean", "sd", "beyond 2", "seconds", "most seconds", "peak MiB"),
)
_NOTE = """
Evaluations, rounds and seconds are medians; seconds are the method's own processor time. A wrong
answer was called converged with an error above twice the tolerance. The worst error is over
converged runs, and the bound and the evidence are judged wherever an error was claimed."""


def _run(task: tuple[str, int, Settings]) -> Score:
    kind, seed, settings = task
    case = generate(kind, seed)
    score = scored(case, seed, settings)
    if not (score.converged and score.error <= score.bound):
        print(
            f"{kind}, seed {seed}, {case.problem.dimension} parameters: error {score.error:.4f}, "
            f"bound {score.bound:.4f}, {score.evaluations:,} evaluations",
            *score.remarks,
            file=sys.stderr,
        )
    return score


def summary(name: str, scores: Sequence[Score], tolerance: float) -> list[object]:
    bounded = [each for each in scores if np.isfinite(each.bound)]
    errors = [each.error for each in scores if each.converged]
    z = np.array([each.evidence_z for each in scores if np.isfinite(each.evidence_z)])
    seconds = [each.seconds for each in scores]
    return [
        name,
        f"{len(errors)}/{len(scores)}",
        f"{sum(each.error <= each.bound for each in bounded)}/{len(bounded)}",
        sum(each.is_wrong(tolerance) for each in scores),
        f"{max(errors):.4f}" if errors else "",
        f"{np.median([each.evaluations for each in scores]):,.0f}",
        f"{np.median([each.rounds for each in scores]):,.0f}",
        f"{z.mean():.2f}" if len(z) else "",
        f"{z.std(ddof=1):.2f}" if len(z) > 1 else "",
        f"{(np.abs(z) > 2).sum()}/{len(z)}",
        f"{np.median(seconds):.1f}",
        f"{max(seconds):.1f}",
        f"{max(each.mebibytes for each in scores):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = f"groups ({', '.join(GROUPS)}) or kinds ({', '.join(KINDS)})"
    parser.add_argument("kinds", nargs="*", default=list(GROUPS), help=f"{known}; all by default")
    parser.add_argument("--number", type=int, default=10, help="posteriors of each kind")
    Settings.add_to(parser)
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(GROUPS) - set(KINDS):
        parser.error(f"{', '.join(sorted(unknown))} is not among the {known}")
    kinds = [kind for each in options.kinds for kind in GROUPS.get(each, [each])]
    seeds, settings = np.arange(options.number) + options.first_seed, Settings.of(options)
    tasks = [(kind, int(seed), settings) for kind in kinds for seed in seeds]

    def rows() -> Iterator[list[object]]:
        everything: list[Score] = []
        # A new process for each run, so that the peak of memory is that run's own.
        with Pool(options.processes, maxtasksperchild=1) as pool:
            results = pool.imap(_run, tasks)
            for kind in kinds:
                everything += (scores := [next(results) for _ in seeds])
                yield summary(kind, scores, settings.tolerance)
        yield summary("all", everything, settings.tolerance)

    print_table(_COLUMNS, rows())
    print(_NOTE)


if __name__ == "__main__":
    main()

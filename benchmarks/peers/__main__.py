"""Run marginald on the benchmark's posteriors, and compare it with the peers' stored runs.

Each outcome is stored as it ends. Then the tables are printed and the plot is drawn again.
"""

import argparse
import sys
import warnings
from pathlib import Path

from benchmarks.common import IMAGES
from benchmarks.peers import stored_runs
from benchmarks.peers.comparison import SETS, draw, print_tables
from benchmarks.peers.contenders import OURS, PEERS
from benchmarks.posteriors import POSTERIORS

# Beyond this, only marginald and emcee finish in minutes.
_MOST_PARAMETERS = 10


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=list(SETS), help=f"posteriors, or sets: {', '.join(SETS)}"
    )
    parser.add_argument(
        "--peers",
        nargs="+",
        choices=PEERS,
        help="run these in place of marginald, wherever no run of theirs is stored",
    )
    parser.add_argument("--again", action="store_true", help="replace the peers' stored runs")
    parser.add_argument("--report", action="store_true", help="run nothing")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cap", type=float, default=300, help="seconds for one run")
    parser.add_argument("--record", type=Path, default=stored_runs.RECORD)
    parser.add_argument("--plot", type=Path, default=IMAGES / "peers.png")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SETS) - set(POSTERIORS):
        parser.error(f"there is no posterior or set called {', '.join(sorted(unknown))}")
    return options


def main() -> None:
    options = _options()
    warnings.simplefilter("ignore")
    names = [name for each in options.names for name in SETS.get(each, [each])]
    runs = stored_runs.read(options.record)
    for tool in [] if options.report else options.peers or OURS:
        for name in names:
            posterior = POSTERIORS[name]
            if tool in PEERS and (name, tool) in runs and not options.again:
                continue
            if posterior.dimension > _MOST_PARAMETERS and tool not in ("marginald", "emcee"):
                continue
            run, seeds = (OURS | PEERS)[tool], range(1, options.seeds + 1)
            runs[name, tool] = stored_runs.pooled(
                [run(posterior, seed, options.cap) for seed in seeds]
            )
            stored_runs.write(runs, options.record)
            print(f"{tool} on {name}: {runs[name, tool]}", file=sys.stderr)
    print_tables(runs)
    draw(runs, options.plot)


if __name__ == "__main__":
    main()

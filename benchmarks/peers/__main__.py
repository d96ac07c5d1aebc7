"""Race marginald against its peers: true error against evaluations, and against turns.

The tools that are named run, and replace their stored runs. Then all the stored runs are compared.
"""

import argparse
import sys
import warnings
from pathlib import Path

from benchmarks.common import IMAGES
from benchmarks.peers import stored_runs
from benchmarks.peers.comparison import draw, print_comparison
from benchmarks.peers.contenders import OURS, TOOLS
from benchmarks.peers.races import RACES


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tools", nargs="*", choices=TOOLS, default=list(OURS), help="none, to compare only"
    )
    parser.add_argument("--races", nargs="+", choices=RACES, default=RACES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=300_000, help="most evaluations for a run")
    parser.add_argument("--record", type=Path, default=stored_runs.RECORD)
    parser.add_argument("--plot", type=Path, default=IMAGES / "peers.png")
    return parser.parse_args()


def main() -> None:
    options = _options()
    warnings.simplefilter("ignore")
    runs = stored_runs.read(options.record)
    for name in options.tools:
        for race in (race for race in options.races if race in TOOLS[name].races):
            runs = {key: results for key, results in runs.items() if key[:2] != (race, name)}
            for seed in range(1, options.seeds + 1):
                runs[race, name, seed] = results = list(TOOLS[name].run(race, seed, options.budget))
                stored_runs.write(runs, options.record)
                print(f"{name} on {race}, seed {seed}:", *results[-1:], file=sys.stderr)
    print_comparison(runs)
    draw(runs, options.plot)


if __name__ == "__main__":
    main()

"""Measure the service against its targets."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.posteriors import POSTERIORS, TEXTBOOK
from benchmarks.speed import arrival, languages, load, overhead, parallel, release

_MEASURES = {
    "start": overhead.start,
    "first-answer": arrival.first_answer,
    "lattice": overhead.large_lattice,
    "pull": overhead.pull,
    "concurrency": overhead.concurrency,
    "latents": overhead.latents,
    "workers": load.two_workers,
    "slow": load.slow_neighbours,
    "status": load.status,
    "storage": load.storage,
}
_NAMES = [*_MEASURES, "parallel", "languages", "release"]


def _rows(name: str, flags: argparse.Namespace) -> Iterator[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as path:
        folder, chosen = Path(path), flags.posteriors
        if name == "parallel":
            chosen = chosen or parallel.DEFAULT_POSTERIORS
            yield from parallel.sixteen_workers(folder, chosen, flags.delay, flags.sleep_alone)
        elif name == "languages":
            yield from languages.sixteen_workers(folder, flags.delay)
        elif name == "release":
            chosen = chosen or (list(TEXTBOOK) if flags.large else release.SMALL_TEXTBOOK)
            yield from release.beside_release(folder, flags.commit, chosen, flags.seeds)
        else:
            yield _MEASURES[name](folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=_NAMES, help=", ".join(_NAMES))
    add("--posteriors", nargs="+", choices=POSTERIORS, metavar="NAME", help="parallel, release")
    add("--delay", type=float, default=0.5, help="parallel, languages: seconds a point [0.5]")
    add("--sleep-alone", action="store_true", help="parallel: let the one worker really sleep")
    add(
        "--commit", default=release.RELEASE, help=f"release: the one to compare [{release.RELEASE}]"
    )
    add("--seeds", type=int, default=1, help="release: runs of each posterior [1]")
    add("--large", action="store_true", help="release: also those of over 15 parameters")
    flags = parser.parse_args()
    if unknown := set(flags.names) - set(_NAMES):
        parser.error(f"there is no measure {unknown.pop()}; choose from {', '.join(_NAMES)}")
    rows = (row for name in flags.names for row in _rows(name, flags))
    print_table(["what", "measured", "ratio", "target"], rows)


if __name__ == "__main__":
    main()

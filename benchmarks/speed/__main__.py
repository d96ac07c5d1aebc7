"""Measure the service against its targets."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.speed import load, overhead

_MEASURES = {
    "start": overhead.start,
    "lattice": overhead.large_lattice,
    "pull": overhead.pull,
    "concurrency": overhead.concurrency,
    "latents": overhead.latents,
    "workers": load.two_workers,
    "slow": load.slow_neighbours,
    "status": load.status,
    "storage": load.storage,
}


def _measure(name: str) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        return _MEASURES[name](Path(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(_MEASURES), help=", ".join(_MEASURES))
    print_table(["what", "measured", "ratio", "target"], map(_measure, parser.parse_args().names))


if __name__ == "__main__":
    main()

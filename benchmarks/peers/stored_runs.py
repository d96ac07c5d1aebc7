"""The runs that have been made, kept in a file so that no tool need be run again for another."""

import csv
from pathlib import Path

from benchmarks.peers.races import Result

RECORD = Path(__file__).parent / "runs.csv"

Record = dict[tuple[str, str, int], list[Result]]
"""By race, tool and seed: the results in order of effort."""


def read(path: Path) -> Record:
    record: Record = {}
    for row in csv.DictReader(path.read_text().splitlines() if path.exists() else []):
        result = Result(int(row["evaluations"]), int(row["turns"]), float(row["error"]))
        record.setdefault((row["race"], row["tool"], int(row["seed"])), []).append(result)
    return record


def write(record: Record, path: Path) -> None:
    """Replace the file in one step, so that an interruption loses no earlier run."""
    partial = path.with_suffix(".partial")
    with partial.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["race", "tool", "seed", "evaluations", "turns", "error"])
        for key, results in sorted(record.items()):
            writer.writerows([*key, r.evaluations, r.turns, f"{r.error:.4f}"] for r in results)
    partial.replace(path)

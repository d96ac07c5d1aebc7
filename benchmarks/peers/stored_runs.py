"""The runs that have been made, kept in a file so that no tool need be run again for another."""

import csv
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from statistics import geometric_mean

import numpy as np

RECORD = Path(__file__).parent / "runs.csv"


@dataclass(frozen=True)
class Outcome:
    """What one tool did on one posterior, in one or more `runs` with different seeds.

    The costs are geometric means, and `rounds` are requests in sequence. `error` is the worst true
    CDF error, NaN if no run gave an answer. `unfinished` counts the runs that reached a cap or
    broke down.
    """

    evaluations: int
    rounds: int
    seconds: float
    error: float
    unfinished: int
    runs: int = 1


Record = dict[tuple[str, str], Outcome]
"""Keyed by the names of the posterior and the tool."""


def pooled(outcomes: list[Outcome]) -> Outcome:
    """Several single runs as one outcome, rounded as it is stored."""
    return Outcome(
        round(geometric_mean(max(each.evaluations, 1) for each in outcomes)),
        round(geometric_mean(max(each.rounds, 1) for each in outcomes)),
        round(geometric_mean(each.seconds for each in outcomes), 1),
        round(float(np.fmax.reduce([each.error for each in outcomes])), 4),
        sum(each.unfinished for each in outcomes),
        len(outcomes),
    )


def read(path: Path) -> Record:
    rows = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
    return {
        (row["posterior"], row["tool"]): Outcome(*(f.type(row[f.name]) for f in fields(Outcome)))
        for row in rows
    }


def write(record: Record, path: Path) -> None:
    """Replace the file in one step, so that an interruption loses no earlier run."""
    partial = path.with_suffix(".partial")
    with partial.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["posterior", "tool", *(field.name for field in fields(Outcome))])
        writer.writerows([*key, *asdict(record[key]).values()] for key in sorted(record))
    partial.replace(path)

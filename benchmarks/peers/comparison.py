"""The table and the plot that compare the stored runs."""

from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.peers.contenders import OURS, TOOLS
from benchmarks.peers.races import RACES, WORKERS
from benchmarks.peers.stored_runs import Record
from marginald_worker.inference.problem import Array

GOAL = 0.02
_NOTE = f"""
A cell gives the evaluations and the turns of {WORKERS} workers at the least effort whose true error
was within {GOAL}. Where none was, it gives the least error and its evaluations. All are medians
over seeds, and a run with no answer counts as an error of 1."""


def medians(runs: Record, race: str, tool: str) -> Array:
    """Evaluations, turns and error at each effort, (efforts, 3), as medians over the seeds.

    A seed that ended sooner than the others keeps its last result.
    """
    seeds = [results for key, results in runs.items() if key[:2] == (race, tool) and results]
    if not seeds:
        return np.empty((0, 3))
    efforts = max(map(len, seeds))
    padded = [results + results[-1:] * (efforts - len(results)) for results in seeds]
    table = [[(each.evaluations, each.turns, each.error) for each in row] for row in padded]
    return np.asarray(np.median(np.nan_to_num(table, nan=1.0), axis=0))


def cell(runs: Record, race: str, tool: str) -> str:
    if race not in TOOLS[tool].races:
        return ""
    if not len(rows := medians(runs, race, tool)):
        return "not run"
    if len(good := rows[rows[:, 2] <= GOAL]):
        return f"{good[0, 0]:,.0f} in {good[0, 1]:,.0f} turns"
    evaluations, _, error = rows[rows[:, 2].argmin()]
    return f"off by {error:.2g} at {evaluations:,.0f}"


def print_comparison(runs: Record) -> None:
    rows = (
        [tool.label, *(cell(runs, race, name) for race in RACES)] for name, tool in TOOLS.items()
    )
    print_table(["tool", *RACES], rows)
    print(_NOTE)


def draw(runs: Record, path: Path) -> None:
    """For each race, the true error against evaluations, and against turns."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.1 * len(RACES), 5.6), layout="constrained")
    panels, lines = figure.subplots(2, len(RACES), sharex="row", sharey=True), {}
    for cost, label in enumerate(("evaluations", f"turns of {WORKERS} workers")):
        for panel, race in zip(panels[cost], RACES, strict=True):
            for k, (name, tool) in enumerate(TOOLS.items()):
                if len(rows := medians(runs, race, name)):
                    style = "o-" if name in OURS else "s--"
                    (lines[tool.label],) = panel.loglog(
                        rows[:, cost], rows[:, 2], style, color=f"C{k}", markersize=4
                    )
            panel.axhline(GOAL, color="grey", linewidth=0.6)
            panel.set(xlabel=label, title="" if cost else race)
        panels[cost, 0].set_ylabel("true worst CDF error")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)

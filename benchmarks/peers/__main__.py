"""Run marginald and its peers on the same posteriors; print a table and draw a plot."""

import argparse
import json
import os
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import IMAGES, print_table
from benchmarks.peers.contenders import CONTENDERS, TOLERANCE, Outcome
from benchmarks.posteriors import POSTERIORS

_CASES = ["menarche", "oxygen", "puromycin", "theophylline", "influenza", "chicks"]
_CASES += ["logistic-20", "logistic-50"]
_QUICK = ("marginald", "emcee")
_COSTS = {"evaluations": "evaluations", "rounds": "rounds in sequence", "seconds": "seconds"}

Task = tuple[str, str, int, float]
"""The posterior, the tool, the seed, and the cap in seconds."""
Runs = dict[tuple[str, str], list[Outcome]]


def _run(task: Task) -> Outcome:
    case, tool, seed, cap = task
    warnings.simplefilter("ignore")
    return CONTENDERS[tool](POSTERIORS[case], seed, cap)


def _typical(outcomes: list[Outcome], cost: str) -> float:
    return geometric_mean(getattr(outcome, cost) for outcome in outcomes)


def _row(case: str, tool: str, outcomes: list[Outcome]) -> list[object]:
    errors = [outcome.error for outcome in outcomes if not np.isnan(outcome.error)]
    return [
        f"{case} ({POSTERIORS[case].dimension})" if tool == "marginald" else "",
        tool,
        f"{_typical(outcomes, 'evaluations'):,.0f}",
        f"{_typical(outcomes, 'rounds'):,.0f}",
        f"{_typical(outcomes, 'seconds'):.1f}",
        f"{max(errors):.3f}" if errors else "no answer",
        sum(outcome.capped for outcome in outcomes) or "",
    ]


def _ratios(runs: Runs, tool: str) -> list[object]:
    cases = [case for case, each in runs if each == tool]
    ratios = [
        geometric_mean(
            _typical(runs[case, tool], cost) / _typical(runs[case, "marginald"], cost)
            for case in cases
        )
        for cost in _COSTS
    ]
    return [tool, len(cases), *(f"{ratio:,.1f}" for ratio in ratios)]


def _plot(runs: Runs) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    for panel, (cost, label) in zip(panels, _COSTS.items(), strict=True):
        for tool, marker in zip(CONTENDERS, "os^vD", strict=True):
            outcomes = [o for (_, each), found in runs.items() if each == tool for o in found]
            costs, errors = [getattr(o, cost) for o in outcomes], [o.error for o in outcomes]
            panel.loglog(costs, errors, marker, label=tool, alpha=0.7)
        panel.axhline(TOLERANCE, color="grey", linestyle="--", linewidth=1)
        panel.set_xlabel(label)
    panels[0].set_ylabel("true worst CDF error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "peers.png", dpi=90)


def _outcomes(tasks: list[Task], record: Path) -> dict[Task, Outcome]:
    """Each is added to `record` as it ends, and those that are there are not run again."""
    lines = map(json.loads, record.read_text().splitlines() if record.exists() else [])
    outcomes = {tuple(task): Outcome(**outcome) for task, outcome in lines}
    with ProcessPoolExecutor() as pool, record.open("a") as file:
        pending = {pool.submit(_run, task): task for task in tasks if task not in outcomes}
        for done in as_completed(pending):
            outcomes[pending[done]] = done.result()
            print(json.dumps([pending[done], asdict(done.result())]), file=file, flush=True)
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=_CASES)
    parser.add_argument("--tools", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--slow-parameters", type=int, default=10, help="the most for slow peers")
    parser.add_argument("--cap", type=float, default=300, help="seconds for one run")
    parser.add_argument(
        "--resume", type=Path, default=os.devnull, help="a file in which finished runs are kept"
    )
    options = parser.parse_args()
    tasks = [
        (case, tool, seed, options.cap)
        for seed in range(1, 1 + options.seeds)
        for case in options.cases
        for tool in options.tools
        if tool in _QUICK or POSTERIORS[case].dimension <= options.slow_parameters
    ]
    outcomes = _outcomes(tasks, options.resume)
    runs: Runs = defaultdict(list)
    for task in tasks:
        runs[task[:2]].append(outcomes[task])
    header = ["posterior (parameters)", "tool", *_COSTS, "worst error", "runs capped"]
    print_table(header, (_row(*key, outcomes) for key, outcomes in runs.items()))
    if "marginald" in options.tools:
        print()
        ratios = (_ratios(runs, tool) for tool in options.tools if tool != "marginald")
        print_table(["peer ÷ marginald", "posteriors", *_COSTS], ratios)
        _plot(runs)


if __name__ == "__main__":
    main()

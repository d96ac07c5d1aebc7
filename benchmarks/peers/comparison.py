"""The tables and the plot that compare the stored runs, for each set of posteriors apart."""

from pathlib import Path
from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import print_table
from benchmarks.peers.contenders import OURS, PEERS, TOLERANCE, pyvbmc_budget
from benchmarks.peers.stored_runs import Outcome, Record
from benchmarks.posteriors import GROUPS, POSTERIORS

SETS = {name: list(group) for name, group in GROUPS.items()} | {
    "textbook": [
        *("menarche", "oxygen", "puromycin", "theophylline", "influenza", "chicks"),
        *("logistic-20", "logistic-50"),
    ]
}
_TOOLS = [*OURS, *PEERS]


def _ratio(pairs: list[tuple[Outcome, Outcome]], cost: str) -> str:
    """A peer's cost over ours, by geometric mean. It says whose unfinished runs it includes."""
    if not pairs:
        return ""
    ratio = geometric_mean(getattr(peer, cost) / getattr(ours, cost) for peer, ours in pairs)
    notes = [
        f"{unfinished} of {whose} runs unfinished"
        for whose, side in zip(("its", "our"), zip(*pairs, strict=True), strict=True)
        if (unfinished := sum(outcome.unfinished for outcome in side))
    ]
    figure = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
    return f"{figure} (with {' and '.join(notes)})" if notes else figure


def summary_row(runs: Record, names: list[str], tool: str) -> list[object]:
    """A tool's typical cost and error on those of `names` that it was run on."""
    outcomes = {name: runs[name, tool] for name in names if (name, tool) in runs}
    if not outcomes:
        return [tool, "not run", "", "", "", ""]
    errors = [each.error for each in outcomes.values() if not np.isnan(each.error)]
    typical = [f"{geometric_mean(errors):.3f}"] if errors else []
    if unanswered := len(outcomes) - len(errors):
        typical.append(f"no answer on {unanswered}")
    pairs = [
        (outcome, runs[name, "marginald"])
        for name, outcome in outcomes.items()
        if tool in PEERS and (name, "marginald") in runs
    ]
    return [
        tool,
        f"{len(outcomes)} of {len(names)}",
        f"{geometric_mean(each.evaluations for each in outcomes.values()):,.0f}",
        "; ".join(typical),
        sum(error <= 2 * TOLERANCE for error in errors),
        _ratio(pairs, "evaluations"),
    ]


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "not run"
    error = "no answer" if np.isnan(outcome.error) else f"{outcome.error:.3f}"
    return f"{outcome.evaluations:,}{'†' * bool(outcome.unfinished)}; {error}"


def print_tables(runs: Record) -> None:
    header = ["tool", "posteriors run", "evaluations", "true error", f"within {2 * TOLERANCE}"]
    for title, names in SETS.items():
        print(f"### {title}\n")
        rows = (summary_row(runs, names, tool) for tool in _TOOLS)
        print_table([*header, "evaluations ÷ marginald's"], rows)
        print()
        print_table(
            ["posterior (parameters)", *_TOOLS],
            (
                [f"{name} ({POSTERIORS[name].dimension})"]
                + [_cell(runs.get((name, tool))) for tool in _TOOLS]
                for name in names
            ),
        )
        print()
    print("A cell gives evaluations and true error. † A run reached a cap or broke down.")


def draw(runs: Record, path: Path) -> None:
    """True error against evaluations, counted in PyVBMC budgets so that the budget is a line."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, len(SETS), sharex=True, sharey=True)
    for panel, (title, names) in zip(panels, SETS.items(), strict=True):
        for k, (tool, marker) in enumerate(zip(_TOOLS, "oos^vDP", strict=True)):
            style = {"marker": marker, "color": f"C{k}", "linestyle": "", "alpha": 0.8}
            panel.loglog([], [], label=tool, **style)
            for name in names:
                if outcome := runs.get((name, tool)):
                    budgets = outcome.evaluations / pyvbmc_budget(POSTERIORS[name].dimension)
                    fill = "none" if outcome.unfinished else "full"
                    panel.loglog(budgets, outcome.error, fillstyle=fill, **style)
        panel.loglog([], [], "ko", fillstyle="none", label="hollow: unfinished")
        panel.axvline(1, color="black", linestyle=":", label="PyVBMC's budget")
        panel.axhline(TOLERANCE, color="grey", linestyle="--", linewidth=1, label="tolerance")
        panel.set(title=title, xlabel="evaluations ÷ 50 (d + 2)")
    panels[0].set_ylabel("true worst CDF error")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)

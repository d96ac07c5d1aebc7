"""The peer benchmark keeps its runs, and says what a ratio rests on."""

import math

from benchmarks.peers import stored_runs
from benchmarks.peers.comparison import SETS, summary_row
from benchmarks.peers.contenders import OURS, PEERS
from benchmarks.peers.stored_runs import Outcome

RUNS = {
    ("a", "marginald"): Outcome(100, 10, 1.0, 0.002, 0),
    ("a", "emcee"): Outcome(1000, 50, 1.0, 0.01, 0),
    ("b", "marginald"): Outcome(100, 10, 1.0, 0.002, 0),
    ("b", "emcee"): Outcome(100_000, 50, 1.0, math.nan, 2, 3),
    ("c", "marginald"): Outcome(9000, 10, 1.0, 0.002, 0),
}


def test_a_ratio_is_over_shared_posteriors_and_names_unfinished_runs():
    assert summary_row(RUNS, ["a", "c"], "emcee")[-1] == "10"
    assert summary_row(RUNS, ["a", "b", "c"], "emcee") == [
        "emcee",
        "2 of 3",
        "10,000",
        "0.010; no answer on 1",
        1,
        "100 (with 2 of its runs unfinished)",
    ]


def test_the_stored_runs_are_of_known_posteriors_and_survive_a_rewrite(tmp_path):
    runs = stored_runs.read(stored_runs.RECORD)
    assert {name for name, _ in runs} <= {name for names in SETS.values() for name in names}
    assert {tool for _, tool in runs} <= {*OURS, *PEERS}
    stored_runs.write(runs, tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text() == stored_runs.RECORD.read_text()

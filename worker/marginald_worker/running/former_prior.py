"""The posterior of the job that this one refines, answered from its stored evaluations alone."""

import sys
from dataclasses import replace

import numpy as np

from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Values
from marginald_worker.running.free_parameters import FreeParameters
from marginald_worker.running.journal import Journal
from marginald_worker.running.turn import Turn


def former_of(
    now: FreeParameters, journal: Journal, tolerance: float, turn: Turn
) -> Problem | None:
    """None unless there is such a job, and it differs only in its priors and first guesses."""
    searched = turn.attempt.claim.searched
    if not searched or any(
        (a.bounds, a.periodic) != (b.bounds, b.periodic)
        for a, b in zip(searched, now.all, strict=True)
    ):
        return None
    before, stored = FreeParameters(searched), journal.trusted(journal.given_as_data)

    def evaluate(points: Array) -> Values:
        turn.checkpoint()
        rows, outcome = stored.take(before.with_fixed(points))
        # Where the model failed, it may have been mended since.
        if len(rows) < len(points) or outcome.errors:
            raise BudgetSpentError("max_evaluations")
        return Values.join([outcome]).take(np.argsort(rows))

    return replace(
        before.problem(evaluate, tolerance, sys.maxsize), stop_if_asked=turn.stop_if_asked
    )

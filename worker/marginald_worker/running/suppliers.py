"""The two ways in which new evaluations reach the journal: asked for, or brought by clients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.parameters import Parameter
from marginald_worker.errors import JobError
from marginald_worker.evaluators.source import Source
from marginald_worker.inference.problem import Array, BudgetSpentError, Indices
from marginald_worker.running.failures import failure_at
from marginald_worker.running.interim import Interim
from marginald_worker.running.journal import Journal
from marginald_worker.running.model_check import check_unchanged
from marginald_worker.running.turn import Turn
from marginald_worker.store import entries
from marginald_worker.store.attempt import InterruptedJobError

_LOOK_SECONDS = 0.5
# Another job may have killed a worker once while this point was being evaluated.
_DEATHS_TO_BLAME = 2
# Each death also interrupts the worker's other jobs.
_MOST_DEADLY_POINTS = 4
_DEADLY = PointError("worker_lost", "The worker's process died each time that it evaluated this.")

Note = Callable[[Indices, Outcome], None]
"""Takes rows of a round and what became of them, once they are stored. It may raise `JobError`."""


class Supplier(Protocol):
    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        """Get evaluations into the journal, and either note them all or leave them to recall."""

    def close(self) -> None: ...


@dataclass
class _Supplier:
    parameters: Sequence[Parameter]
    journal: Journal
    turn: Turn
    interim: Interim

    def _checkpoint(self) -> None:
        self.turn.checkpoint()
        self.interim.store_if_due()

    def _probed(self, points: Array, outcome: Outcome) -> Array:
        """The log density at a probe's points, which are all the same."""
        for error in outcome.errors.values():
            names = [parameter.name for parameter in self.parameters]
            raise failure_at(names, points[0], error, " where it had answered before")
        return outcome.log_density


@dataclass
class SourceSupplier(_Supplier):
    """Asks a callback or a model. It is `wary` of a model that may have killed its last worker."""

    source: Source
    wary: bool = False
    _trusts: bool = False

    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        if not self._trusts:
            check_unchanged(self.journal.earlier, self.parameters, self._ask)
            self._trusts = True
        stored = self.journal.earlier.values
        if not (
            self.wary
            and stored.answered.any()
            and list(stored.errors.values()).count(_DEADLY) < _MOST_DEADLY_POINTS
        ):
            return self._buy(points, rows, note)
        for row in rows[:, None]:
            if self.turn.attempt.announce(points[row]) < _DEATHS_TO_BLAME:
                self._buy(points, row, note)
            else:
                note(row, self.journal.append(points[row], Outcome.failed([_DEADLY])))
        self.wary = False
        return None

    def close(self) -> None:
        self.source.close()

    def _buy(self, points: Array, rows: Indices, note: Note) -> None:
        wanted = points if len(rows) == len(points) else points[rows]

        def keep(batch: slice, outcome: Outcome) -> None:
            note(rows[batch], self.journal.append(wanted[batch], outcome))
            self.turn.after_batch()

        self.source.evaluate(wanted, keep, self._checkpoint)

    def _ask(self, points: Array) -> Array:
        log_density = np.empty(len(points))

        def keep(batch: slice, outcome: Outcome) -> None:
            log_density[batch] = self._probed(points, outcome)

        self.source.evaluate(points, keep, self._checkpoint)
        return log_density


@dataclass
class PullSupplier(_Supplier):
    """Offers rounds to clients, whose answers the API writes straight to the journal."""

    patience: float
    # An earlier attempt may have left a round open, or answered and not yet trusted.
    _may_be_open: bool = True

    def supply(self, points: Array, rows: Indices, note: Note) -> None:
        """It returns before the round's end if a point fails, since that may end the job."""
        if not self._may_be_open:
            self.turn.attempt.offer(points[rows], probing=False)
        self._may_be_open = not self._await_round()
        trusted = self.turn.attempt.journal_state().trusted
        if trusted is not None and not self._may_be_open:
            self._probe(trusted)
        self.journal.catch_up()

    def close(self) -> None:
        """An open round outlives the attempt."""

    def _probe(self, trusted: int) -> None:
        try:
            check_unchanged(self.journal.trusted(trusted), self.parameters, self._ask)
        except JobError:
            self.turn.attempt.distrust()
            raise
        self.turn.attempt.trust()

    def _ask(self, points: Array) -> Array:
        self.turn.attempt.offer(points, probing=True)
        self._await_round()
        answers = list(self.turn.attempt.entries("probe"))
        return self._probed(points, entries.unpack(answers, len(self.parameters), None)[1])

    def _await_round(self) -> bool:
        """False if the round is still open, and there are new failures to read."""
        turn = self.turn
        while True:
            turn.woken.clear()
            try:
                self._checkpoint()
            except BudgetSpentError:
                turn.attempt.withdraw()
                raise
            failed = self.journal.failed_points
            match turn.attempt.await_round(self.patience, failed):
                case "answered":
                    return True
                case "failures":
                    return False
                case "deserted":
                    self.interim.store()
                    if turn.attempt.park(self.patience, turn.seconds_left):
                        raise InterruptedJobError
                case "abandoned":
                    raise JobError(
                        "callback_timeout",
                        "No client has claimed a batch for as long as jobs are kept. The "
                        "evaluations so far are stored: refine this job to go on from them.",
                    )
            turn.woken.wait(_LOOK_SECONDS)

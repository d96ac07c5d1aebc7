"""The two ways in which new evaluations reach the journal: asked for, or brought by clients."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.evaluators.source import Source
from marginald_worker.inference.problem import Array, BudgetSpentError, Indices, Values
from marginald_worker.running.journal import Answered, Journal
from marginald_worker.running.probe import check_unchanged
from marginald_worker.running.turn import Turn
from marginald_worker.store import entries
from marginald_worker.store.attempt import Attempt, InterruptedJobError

_LOOK_SECONDS = 0.5


class Supplier(Protocol):
    def supply(self, points: Array, rows: Indices) -> Answered:
        """Get evaluations into the journal. Those that it does not return are to be recalled."""

    def close(self) -> None: ...


class SourceSupplier:
    """Asks a callback or a model."""

    def __init__(self, source: Source, journal: Journal, turn: Turn, names: Sequence[str]) -> None:
        self._source, self._journal, self._turn, self._names = source, journal, turn, names
        self._probed = False

    def supply(self, points: Array, rows: Indices) -> Answered:
        if not self._probed:
            check_unchanged(self._journal.earlier, self._names, self._ask)
            self._probed = True
        wanted = points if len(rows) == len(points) else points[rows]
        answered: Answered = []

        def keep(batch: slice, values: Values) -> None:
            answered.append((rows[batch], self._journal.append(wanted[batch], values)))
            self._turn.after_batch()

        self._source.evaluate(wanted, keep, self._turn.checkpoint)
        return answered

    def close(self) -> None:
        self._source.close()

    def _ask(self, points: Array) -> Array:
        log_density = np.empty(len(points))

        def keep(batch: slice, values: Values) -> None:
            log_density[batch] = values.log_density

        self._source.evaluate(points, keep, self._turn.checkpoint)
        return log_density


class PullSupplier:
    """Offers rounds to clients, whose answers the API writes straight to the journal."""

    def __init__(
        self, attempt: Attempt, journal: Journal, turn: Turn, names: Sequence[str], patience: float
    ) -> None:
        self._attempt, self._journal, self._turn, self._names = attempt, journal, turn, names
        self._patience = patience
        self._resuming = True

    def supply(self, points: Array, rows: Indices) -> Answered:
        # An earlier attempt may have left a round open, or answered and not yet trusted.
        if not self._resuming:
            self._attempt.offer(points[rows], probing=False)
        self._resuming = False
        self._await_round()
        if (trusted := self._attempt.journal_state().trusted) is not None:
            self._probe(trusted)
        self._journal.catch_up()
        return []

    def close(self) -> None:
        """An open round outlives the attempt."""

    def _probe(self, trusted: int) -> None:
        stored = self._journal.trusted(trusted)
        try:
            check_unchanged(stored, self._names, self._ask)
        except JobError:
            self._attempt.distrust(len(stored.points))
            raise
        self._attempt.trust()

    def _ask(self, points: Array) -> Array:
        self._attempt.offer(points, probing=True)
        self._await_round()
        answers = [entries.unpack_matrix(entry) for entry in self._attempt.entries("probe")]
        return np.concatenate([answer[:, len(self._names)] for answer in answers])

    def _await_round(self) -> None:
        while True:
            self._turn.woken.clear()
            try:
                self._turn.checkpoint()
            except BudgetSpentError:
                self._attempt.withdraw()
                raise
            match self._attempt.await_round(self._patience, self._turn.seconds_left):
                case "answered":
                    return
                case "parked":
                    raise InterruptedJobError
                case "abandoned":
                    raise JobError(
                        "callback_timeout",
                        "No client has claimed a batch for as long as jobs are kept. The "
                        "evaluations so far are stored: refine this job to go on from them.",
                    )
            self._turn.woken.wait(_LOOK_SECONDS)

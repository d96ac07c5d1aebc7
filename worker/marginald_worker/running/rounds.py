"""Get a round of points answered: from the journal, else by the model, and again if it fails."""

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.request import JobRequest
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.running.failures import Failures
from marginald_worker.running.journal import Answered, Journal, joined
from marginald_worker.running.retries import Retries
from marginald_worker.running.suppliers import Supplier
from marginald_worker.running.turn import Turn

# Failed points are asked again a few at a time at first, since those few may show a failing region.
_FEWEST_RETRIED_AT_ONCE = 8


class Rounds:
    """Pays only for what the journal lacks. Points are (n, k) inputs, fixed ones included.

    `asked` counts the points that the model has answered for this job, in any attempt. `unused`
    names the outputs that it gave without being asked.
    """

    def __init__(
        self, request: JobRequest, journal: Journal, supplier: Supplier, turn: Turn
    ) -> None:
        self._request, self._journal, self._supplier, self._turn = request, journal, supplier, turn
        inputs = journal.signature.inputs
        has_answered = bool(journal.earlier.values.answered.any())
        self.failures = Failures(request.on_error, inputs, has_answered)
        self.retries = Retries(request.retries, len(inputs))
        self.asked = 0
        self.unused: set[str] = set()

    def answer(self, points: Array) -> Outcome:
        """Raises `JobError` if the model's failures end the job."""
        known, rows = self.failures.recall(points)
        outcome = joined(known + self._ask(points, rows) or [(rows, Outcome.failed([]))])
        self.asked += len(rows)
        if outcome.errors:
            outcome = self._retried(points, outcome, rows)
        self.failures.check_round(points, outcome)
        return outcome

    def recovers(self, point: Array) -> bool:
        """Whether the model, which failed at this (k,) point, answers in the remaining tries."""
        error, row = self.failures.error_at(point), np.zeros(1, dtype=np.intp)
        while self.retries.has_tries_left(point, error, last_resort=True):
            if not joined(self._ask(point[None], row, repeated=True)).errors:
                return True
        return False

    def _retried(self, points: Array, outcome: Outcome, rows: Indices) -> Outcome:
        """The outcome, once these rows have been asked again where that is worth it."""
        is_fatal, spent = self.failures.would_end_the_job(points), 0
        rows, mended = rows[~outcome.answered[rows]], []
        while len(rows):
            # An earlier attempt may have asked again, and that costs nothing.
            parts = self._recalled(points, rows, repeated=True)[0]
            if not parts:
                most = max(self._request.workers, _FEWEST_RETRIED_AT_ONCE, spent)
                if not len(due := self.retries.due(points, outcome, rows, is_fatal)[:most]):
                    break
                parts, spent = self._ask(points, due, repeated=True), spent + len(due)
            for some, part in parts:
                mended.append((some[part.answered], part.take(part.answered)))
                rows = np.setdiff1d(rows, some[part.answered])
        kept = np.delete(np.arange(len(points)), [row for some, _ in mended for row in some])
        return joined([(kept, outcome.take(kept)), *mended])

    def _ask(self, points: Array, rows: Indices, repeated: bool = False) -> Answered:
        answered: Answered = []

        def note(some: Indices, outcome: Outcome) -> None:
            answered.append((some, outcome))
            self._note(points[some], outcome, repeated)

        missing = rows
        while sum(len(some) for some, _ in answered) < len(rows):
            recalled, missing = self._recalled(points, missing, repeated)
            answered += recalled
            if len(missing):
                self._journal.check_room(len(missing))
                with self._turn.waiting(elsewhere=self._request.model is None):
                    self._supplier.supply(points, missing, note)
        return answered

    def _recalled(self, points: Array, rows: Indices, repeated: bool) -> tuple[Answered, Indices]:
        recalled, missing = self._journal.recall(points, rows)
        for some, outcome in recalled:
            self._note(points[some], outcome, repeated)
        return recalled, missing

    def _note(self, points: Array, outcome: Outcome, repeated: bool) -> None:
        self.unused.update(outcome.unused)
        self.retries.observe(points, outcome, repeated)
        self.failures.check_batch(points, outcome, self.retries.has_tries_left)

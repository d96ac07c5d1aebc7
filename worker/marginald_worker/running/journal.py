"""The record of a job's paid evaluations. A method that is run again is answered from it."""

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.quantity_names import settle
from marginald_worker.contract.signature import Signature
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.running.recall import Recall
from marginald_worker.store import entries
from marginald_worker.store.attempt import Attempt

Answered = list[tuple[Indices, Outcome]]
"""Parts of a round: rows of its points, and what became of them."""


def joined(answered: Answered) -> Outcome:
    """The outcome of a whole round, in the order of its points."""
    order = np.argsort(np.concatenate([rows for rows, _ in answered]))
    return Outcome.join([values for _, values in answered]).take(order)


class Journal:
    """`earlier` is what the journal held when this attempt began, less anything in doubt.

    Failures that came with `refine` are never recalled, since the model may have been mended.
    """

    def __init__(self, attempt: Attempt, signature: Signature, most_bytes: int) -> None:
        self._attempt, self.signature, self._most_bytes = attempt, signature, most_bytes
        self.like: Values | None = None
        self._length = self._rows = self._bytes = self.failed_points = 0
        # The rows before this one are data for the method, unless it has asked for them.
        self._reach = 0
        self.earlier = self._read()
        self._recalls = [(0, self.earlier)]  # each with the number of its first row

    def recall(self, points: Array, rows: Indices) -> tuple[Answered, Indices]:
        """The stored answers to these rows of `points`, and the rows that have none."""
        answered = []
        for first, recall in self._recalls:
            found, values = recall.take(points[rows])
            if len(found):
                answered.append((rows[found], values))
            rows = np.delete(rows, found)
            self._reach = max(self._reach, recall.reach and first + recall.reach)
        self._recalls = [pair for pair in self._recalls if not pair[1].is_used_up]
        return answered, rows

    def take_passed_over(self) -> list[tuple[Array, Outcome]]:
        """Stored points that the method did not ask for, and their answers, each once.

        They are those stored before the newest answer that the method has had. A round's answers
        are stored after those of the rounds before it, so a job that is run again gets the same
        points after the same round. A job refined to another posterior starts with all it has.
        """
        return [recall.take_spare(self._reach - first) for first, recall in self._recalls]

    def catch_up(self) -> None:
        """Read what pull clients have added, less anything in doubt."""
        self._recalls.append((self._rows, self._read()))

    def trusted(self, length: int) -> entries.Runs:
        """The first entries, read afresh."""
        stored = list(self._attempt.entries("journal", 0, length))
        return entries.unpack(stored, self.signature, self.like)

    def append(self, points: Array, outcome: Outcome) -> Outcome:
        """Store a batch. Returns its values with the columns in the job's order."""
        outcome, self.like = settle(outcome, self.signature.names, self.like)
        entry = entries.Entry.of(self.signature, points, outcome, self.like)
        self._attempt.append(self._length, entry)
        self._length += 1
        self._bytes += len(entry.packed)
        if len(outcome.errors) < len(outcome):
            self._reach = self._rows
        return outcome

    def check_room(self, rows: int) -> None:
        """Refuse evaluations before they are paid for, if they could not be stored."""
        width = len(self.signature.inputs) + self.signature.width(self.like)
        if self._bytes + rows * width * entries.FLOAT.itemsize > self._most_bytes:
            raise JobError(
                "storage_limit",
                f"{rows:,} more evaluations would take the job past {self._most_bytes:,} stored "
                "bytes (--max-job-bytes). Refine it with a looser `tolerance` or a lower "
                "`max_evaluations`, or report fewer latents or predictions.",
            )

    def _read(self) -> Recall:
        """The trusted entries that have not been read yet."""
        state, first = self._attempt.journal_state(), self._length
        self.like, self._bytes = state.like, state.size_in_bytes
        self.failed_points = state.failed_points
        stop = state.length if state.trusted is None else state.trusted
        stored = list(self._attempt.entries("journal", first, stop))
        n_inherited, n_data = (
            entries.count_rows(stored[: max(0, count - first)])
            for count in (state.inherited, state.given_as_data)
        )
        points, outcome, complete = entries.unpack(stored, self.signature, self.like)
        complete[:n_inherited] &= outcome.answered[:n_inherited]
        self._reach = max(self._reach, n_data and self._rows + n_data)
        self._length, self._rows = first + len(stored), self._rows + len(points)
        return Recall(points, outcome, complete, n_data)

"""The record of a job's paid evaluations. A method that is run again is answered from it."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.quantity_names import settle
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.running.recall import Recall
from marginald_worker.store import entries
from marginald_worker.store.attempt import Attempt, JournalState

Answered = list[tuple[Indices, Outcome]]
"""Parts of a round: rows of its points, and what became of them."""


def joined(answered: Answered) -> Outcome:
    """The outcome of a whole round, in the order of its points."""
    order = np.argsort(np.concatenate([rows for rows, _ in answered]))
    return Outcome.join([values for _, values in answered]).take(order)


class Journal:
    """`earlier` is what the journal held when this attempt began, less anything in doubt.

    Failures that came with `refine` are left out, since the model may have been mended.
    """

    def __init__(self, attempt: Attempt, names: Sequence[str], most_bytes: int) -> None:
        self._attempt, self._names, self._most_bytes = attempt, names, most_bytes
        self._like: Values | None = None
        self._length = self._rows = self._bytes = self.failed_points = 0
        state = attempt.journal_state()
        stored, self.given_as_data = self._read(state), state.given_as_data
        self.earlier = self._indexed(stored)
        self._recalls = [(0, self.earlier)]  # each with the number of its first row
        # The rows before this one are data for the method, unless it has asked for them.
        self._reach = sum(len(entries.unpack_matrix(e)) for e in stored[: state.given_as_data])

    def recall(self, points: Array, rows: Indices) -> tuple[Answered, Indices]:
        """The stored answers to these rows of `points`, and the rows that have none."""
        answered = []
        for first, recall in self._recalls:
            found, values = recall.take(points[rows])
            answered.append((rows[found], values))
            rows = np.delete(rows, found)
            self._reach = max(self._reach, recall.reach and first + recall.reach)
        self._recalls = [(first, recall) for first, recall in self._recalls if recall.unused]
        return answered, rows

    def take_passed_over(self) -> list[tuple[Array, Array]]:
        """Stored points that the method did not ask for, and their log densities, each once.

        They are those stored before the newest answer that the method has had. A round's answers
        are stored after those of the rounds before it, so a job that is run again gets the same
        points after the same round. A job refined with other parameters starts with all it has.
        """
        return [recall.take_spare(self._reach - first) for first, recall in self._recalls]

    def catch_up(self) -> None:
        """Read what pull clients have added, less anything in doubt."""
        stored = self._read(self._attempt.journal_state())
        self._recalls.append((self._rows, self._indexed(stored)))

    def trusted(self, length: int) -> Recall:
        """The first entries, read afresh."""
        stored = list(self._attempt.entries("journal", 0, length))
        return Recall(*entries.unpack(stored, len(self._names), self._like))

    def append(self, points: Array, outcome: Outcome) -> Outcome:
        """Store a batch. Returns its values with the columns in the job's order."""
        outcome, self._like = settle(outcome, self._names, self._like)
        entry = entries.Entry.of(self._names, points, outcome, self._like)
        self._attempt.append(self._length, entry)
        self._length += 1
        self._bytes += len(entry.packed)
        if len(outcome.errors) < len(outcome):
            self._reach = self._rows
        return outcome

    def check_room(self, rows: int) -> None:
        """Refuse evaluations before they are paid for, if they could not be stored."""
        needed = rows * entries.width(len(self._names), self._like) * entries.FLOAT.itemsize
        if self._bytes + needed > self._most_bytes:
            raise JobError(
                "storage_limit",
                f"{rows:,} more evaluations would take the job past {self._most_bytes:,} stored "
                "bytes (--max-job-bytes). Refine it with a looser `tolerance` or a lower "
                "`max_evaluations`, or report fewer latents.",
            )

    def _read(self, state: JournalState) -> list[bytes]:
        self._like, self._bytes = state.like, state.size_in_bytes
        self.failed_points = state.failed_points
        stop = state.length if state.trusted is None else state.trusted
        stored = list(self._attempt.entries("journal", self._length, stop))
        inherited = max(0, state.inherited - self._length)
        self._length += len(stored)
        stored[:inherited] = map(entries.without_failures, stored[:inherited])
        return stored

    def _indexed(self, stored: list[bytes]) -> Recall:
        recall = Recall(*entries.unpack(stored, len(self._names), self._like))
        self._rows += len(recall.points)
        return recall

"""The record of a job's paid evaluations. A method that is run again is answered from it."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.contract.columns import settle
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Indices, Values
from marginald_worker.running.recall import Recall
from marginald_worker.store import entries
from marginald_worker.store.attempt import Attempt

Answered = list[tuple[Indices, Values]]
"""Parts of a round: rows of its points, and their values."""


def joined(answered: Answered) -> Values:
    """The values of a whole round, in the order of its points."""
    order = np.argsort(np.concatenate([rows for rows, _ in answered]))
    return Values.join([values for _, values in answered]).take(order)


class Journal:
    """`earlier` is what the journal held when this attempt began, less anything in doubt."""

    def __init__(self, attempt: Attempt, names: Sequence[str], most_bytes: int) -> None:
        self._attempt, self._names, self._most_bytes = attempt, names, most_bytes
        state = attempt.journal_state()
        self._like, self._bytes, self._length = state.like, state.size_in_bytes, 0
        self.earlier = self._read(state.length if state.trusted is None else state.trusted)
        self._recalls = [self.earlier]

    def recall(self, points: Array, rows: Indices) -> tuple[Answered, Indices]:
        """The stored answers to these rows of `points`, and the rows that have none."""
        answered = []
        self._recalls = [recall for recall in self._recalls if recall.unused]
        for recall in self._recalls:
            found, values = recall.take(points[rows])
            answered.append((rows[found], values))
            rows = np.delete(rows, found)
        return answered, rows

    def catch_up(self) -> None:
        """Read what pull clients have added."""
        state = self._attempt.journal_state()
        self._like, self._bytes = state.like, state.size_in_bytes
        self._recalls.append(self._read(state.length))

    def trusted(self, length: int) -> Recall:
        """The first entries, read afresh."""
        stored = list(self._attempt.entries("journal", 0, length))
        return Recall(*entries.unpack(stored, len(self._names), self._like))

    def append(self, points: Array, values: Values) -> Values:
        """Store a batch. Returns its values with the columns in the job's order."""
        values, self._like = settle(values, self._names, self._like)
        entry = entries.pack(points, values)
        self._attempt.append(self._length, entry, len(points), self._like)
        self._length += 1
        self._bytes += len(entry)
        return values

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

    def _read(self, stop: int) -> Recall:
        stored = list(self._attempt.entries("journal", self._length, stop))
        self._length += len(stored)
        return Recall(*entries.unpack(stored, len(self._names), self._like))

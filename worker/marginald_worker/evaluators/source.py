"""The interface behind which a callback, a pull client and a Python model are alike."""

from collections.abc import Callable
from typing import Protocol

from marginald_worker.contract.outcome import Outcome
from marginald_worker.inference.problem import Array

CHECKPOINT_SECONDS = 0.1

Keep = Callable[[slice, Outcome], None]
"""Takes the rows of one answered batch and their values, and stores them before it returns.
It raises `JobError` if they end the job."""

Checkpoint = Callable[[], None]
"""Raises if the job must stop here. A waiting source calls it several times a second."""


class Source(Protocol):
    def evaluate(self, points: Array, keep: Keep, checkpoint: Checkpoint) -> None:
        """Answer every row of (n, d) points, fixed parameters included, in batches.

        Each batch goes to `keep` as soon as it is answered, in any order, on the calling thread.
        So does a point at which the model fails. Any other failure raises `JobError`, after the
        batches that were answered have been kept.
        """

    def close(self) -> None: ...


def split(rows: range, ways: int = 8) -> list[range]:
    """Parts of a batch that failed, to find the points at fault.

    To find one among n, cutting in eight repeats 8n/7 evaluations, and halving 2n.
    """
    size = -(-len(rows) // ways)
    return [rows[start : start + size] for start in range(0, len(rows), size)]

"""The interface behind which a callback, a pull client and a Python model are alike."""

from collections.abc import Callable
from typing import Protocol

from marginald_worker.inference.problem import Array, Values

Keep = Callable[[slice, Values], None]
"""Takes the rows of one answered batch and their values, and stores them before it returns."""

Checkpoint = Callable[[], None]
"""Raises if the job must stop here. A waiting source calls it several times a second."""


class Source(Protocol):
    def evaluate(self, points: Array, keep: Keep, checkpoint: Checkpoint) -> None:
        """Answer every row of (n, d) points, fixed parameters included, in batches.

        Each batch goes to `keep` as soon as it is answered, in any order, on the calling thread.
        A failure raises `JobError`, after the batches that were answered have been kept.
        """

    def close(self) -> None: ...

"""Keep a running job's best answer so far in the store, at a small cost in time."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from marginald_worker.contract.result import ResultWarning, Summary
from marginald_worker.inference.estimate import Estimate
from marginald_worker.running.turn import Turn
from marginald_worker.store.packed_results import pack_tables

logger = logging.getLogger(__name__)

_FIRST_SECONDS, _LEAST_PAUSE_SECONDS = 2.0, 0.5
# After an answer that took one second to make, the next is made no sooner than this.
_PAUSE_PER_SECOND = 10
_MOST_QUANTITIES = 1000

_UNFINISHED = ResultWarning(
    code="unfinished",
    parameter=None,
    message="The job has not finished. This is its best answer so far, which may yet change by "
    "more than its error bound.",
    blocking=True,
)


class Interim:
    """A method offers answers, and one is made only when the clock says that it is worth it."""

    def __init__(self, turn: Turn) -> None:
        self._turn = turn
        self._offer: tuple[Callable[[], Estimate], Callable[[Estimate], Summary]] | None = None
        self._due = time.monotonic() + _FIRST_SECONDS - turn.seconds_run

    def offer(self, make: Callable[[], Estimate], summarise: Callable[[Estimate], Summary]) -> None:
        self._offer = make, summarise

    def store_if_due(self) -> None:
        """For while new points are awaited: replaying the journal gives only older answers."""
        if time.monotonic() >= self._due:
            self.store()

    def store(self) -> None:
        """Make the latest answer on offer, if it has not been made."""
        if self._offer is None:
            return
        (make, summarise), self._offer = self._offer, None
        began = time.monotonic()
        try:
            found = make()
            latents = found.latents[: max(0, _MOST_QUANTITIES - len(found.derived))]
            found = replace(found, derived=found.derived[:_MOST_QUANTITIES], latents=latents)
            summary = summarise(found)
            changes = {"converged": False, "warnings": [_UNFINISHED, *summary.warnings]}
            self._turn.attempt.store_interim(summary.model_copy(update=changes), pack_tables(found))
        except Exception:
            logger.exception("An interim answer could not be made")  # the job itself goes on
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE_SECONDS, _PAUSE_PER_SECOND * (now - began))

"""Keep a method's latest state in the store, so that a later attempt need not recompute it."""

import logging
import time
from collections.abc import Callable

from marginald_worker.store.attempt import Attempt

logger = logging.getLogger(__name__)

_LEAST_PAUSE_SECONDS = 1.0
# After a state that took one second to store, the next is stored no sooner than this.
_PAUSE_PER_SECOND = 20


class Checkpoints:
    """A method offers states, and one is written only when the clock says that it is worth it."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._make: Callable[[], bytes] | None = None
        self._due = time.monotonic() + _LEAST_PAUSE_SECONDS

    def offer(self, make: Callable[[], bytes]) -> None:
        self._make = make

    def store_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.store()

    def store(self) -> None:
        """Write the latest state on offer, if it has not been written."""
        if self._make is None:
            return
        make, self._make = self._make, None
        began = time.monotonic()
        try:
            self._attempt.store_checkpoint(make())
        except Exception:
            logger.exception("A checkpoint could not be made")  # the journal alone will do
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE_SECONDS, _PAUSE_PER_SECOND * (now - began))

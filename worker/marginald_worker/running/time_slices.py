"""The jobs of one worker take turns at computing.

Threads that compute at once pass Python's lock back and forth around every array operation, which
can take longer than the operations themselves.
"""

import threading
import time

# A job that has computed for this long keeps no other in its line waiting.
_SHORT_SECONDS, _LONG_SECONDS = 0.1, 2.0


class Processor:
    """Long steps have a line of their own, so they neither overlap nor hold up short ones."""

    def __init__(self) -> None:
        self._short, self._long = _Line(_SHORT_SECONDS), _Line(_LONG_SECONDS)

    def take(self, holder: object, last_step_seconds: float) -> None:
        (self._long if last_step_seconds > _SHORT_SECONDS else self._short).take(holder)

    def leave(self, holder: object) -> None:
        self._short.leave(holder)
        self._long.leave(holder)


class _Line:
    """First come, first served."""

    def __init__(self, slice_seconds: float) -> None:
        self._slice_seconds = slice_seconds
        self._front = threading.Lock()
        self._free = threading.Event()
        self._free.set()
        self._holder: object = None
        self._since = 0.0

    def take(self, holder: object) -> None:
        with self._front:
            self._free.wait(self._since + self._slice_seconds - time.monotonic())
            self._holder, self._since = holder, time.monotonic()
            self._free.clear()

    def leave(self, holder: object) -> None:
        if self._holder is holder:
            self._holder = None
            self._free.set()

"""The jobs of one worker take turns at computing.

Threads that compute at once pass Python's lock back and forth around every array operation, which
can take longer than the operations themselves.
"""

import threading
import time

# A job that has computed for this long keeps no other waiting.
_SLICE_SECONDS = 0.1


class Processor:
    """First come, first served."""

    def __init__(self) -> None:
        self._line = threading.Lock()
        self._free = threading.Event()
        self._free.set()
        self._holder: object = None
        self._since = 0.0

    def take(self, holder: object) -> None:
        with self._line:
            self._free.wait(self._since + _SLICE_SECONDS - time.monotonic())
            self._holder, self._since = holder, time.monotonic()
            self._free.clear()

    def leave(self, holder: object) -> None:
        if self._holder is holder:
            self._holder = None
            self._free.set()

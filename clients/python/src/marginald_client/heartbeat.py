"""Keep a client's leases alive while its function runs, so that they lapse soon after a crash."""

import threading
import time
from collections.abc import Callable
from typing import Any

_BEAT_SECONDS = 1
# The service frees a lease after three and a half of these pass with no renewal.
_PROMISED_SECONDS = 2


class Heartbeat:
    """Calls `renew` every second, on a thread of its own."""

    def __init__(self, renew: Callable[[], object]) -> None:
        self._renew, self._stopped = renew, threading.Event()
        self._is_regular, self._slept_at = True, time.monotonic()

    def __enter__(self) -> "Heartbeat":
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def promise(self) -> dict[str, Any]:
        """The query that promises heartbeats, or none once they have been seen to fail.

        Compiled code that keeps Python's lock stops the thread. The service then sizes each
        lease by the time that points have taken.
        """
        self._is_regular &= time.monotonic() - self._slept_at < 3 * _PROMISED_SECONDS
        return {"heartbeat": _PROMISED_SECONDS} if self._is_regular else {}

    def _beat(self) -> None:
        while not self._stopped.wait(_BEAT_SECONDS):
            self.promise()
            self._renew()
            self._slept_at = time.monotonic()

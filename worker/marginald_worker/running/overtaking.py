"""Let a quick job pass any number of long ones.

Nothing tells a quick job from a long one before it has run. So a worker that is busy with long
jobs gives the newest one in the queue a trial. If that too turns out to be long, it goes back to
its place with its evaluations, and waits for its turn.
"""

import time
from collections.abc import Sequence
from weakref import WeakSet

from marginald_worker.running.turn import Turn
from marginald_worker.store.queue import Claim, Queue

# A job that fails its trial stays, unless this many others compute for long.
_MOST_LONG_JOBS = 8
# A failed trial wastes work, so the older jobs in the queue then get none for this long.
_REST_SECONDS = 90.0


class Overtaking:
    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._on_trial: WeakSet[Claim] = WeakSet()
        self._newest = 0
        self._rest_until = 0.0

    def claim(self, computing: Sequence[Turn]) -> Claim | None:
        """A job that came since the last trial began, or an older one if there is time for it."""
        has_time = time.monotonic() > self._rest_until and not any(
            turn.has_head_start and turn.attempt.claim in self._on_trial for turn in computing
        )
        if (found := self._queue.claim_newest(since=0 if has_time else self._newest)) is None:
            return None
        queued_at, claim = found
        self._newest = max(self._newest, queued_at)
        self._on_trial.add(claim)
        return claim

    def send_back_the_long(self, turns: Sequence[Turn]) -> None:
        """`turns` are in the order in which they began."""
        long = [turn for turn in turns if turn.busy and turn.is_long and not turn.has_head_start]
        for turn in long[_MOST_LONG_JOBS:]:
            if turn.attempt.claim in self._on_trial:
                turn.hand_over()
                self._rest_until = time.monotonic() + _REST_SECONDS

"""How many points go in a batch, from how long earlier batches took. It reads no clock."""

import math

from marginald_worker.contract.limits import MIB

# Long enough to make a request's overhead small; short enough that a crash loses little.
_TARGET_SECONDS = 1.0
# A callback with a large cost for each request gets batches that take this many times as long.
_OVERHEADS = 4
# The first points may be unusually cheap, so a batch is at most this many times any before it.
_GROWTH = 16
# Work that takes less than this is not worth sharing between requests.
_TRIVIAL_SECONDS = 0.02
# A request this quick measures the network and the scheduler, not the points.
_NOISE_SECONDS = 0.1
_MOST_POINTS = 8192
_TARGET_BYTES = 8 * MIB


class Pace:
    """Starts from a point for each worker, since one may take minutes, and grows as answers allow.

    The `workers` are shared between the open requests, and a batch holds whole loads of its share.
    """

    def __init__(
        self,
        batch_size: int | None,
        concurrency: int,
        timeout: float,
        max_bytes: int,
        workers: int = 1,
    ) -> None:
        self._ceiling = min(batch_size or _MOST_POINTS, _MOST_POINTS)
        self._load = math.ceil(workers / concurrency)
        self._size = 1
        self._concurrency = concurrency
        self._timeout = timeout
        self._target_bytes = min(_TARGET_BYTES, max_bytes // 4)
        self._trivial_size = 1
        self._largest = 0
        self._quickest = (math.inf, 0)  # seconds, points
        self._overhead = 0.0

    @property
    def size(self) -> int:
        """The most points in a batch."""
        load = min(self._load, self._ceiling)
        return max(1, self._size // load) * load

    def next_size(self, remaining: int, sent: int) -> int:
        """Points for the next batch, when `sent` batches of this round have gone before it.

        A round is cut into whole waves of equal batches, so that no request stands idle.
        """
        load = min(self._load, self._ceiling)
        in_wave = self._concurrency - sent % self._concurrency
        beyond = max(0, remaining - in_wave * self.size)
        batches = in_wave + self._concurrency * math.ceil(beyond / (self._concurrency * self.size))
        loads = math.ceil(max(remaining / batches, self._trivial_size) / load)
        return min(loads * load, self.size, remaining)

    def answered(self, n_points: int, n_finite: int, seconds: float, n_bytes: int) -> None:
        """Only finite answers count as work: a model often returns -Inf without computing."""
        seconds = max(seconds, 1e-6)
        self._learn_overhead(n_points, seconds)
        self._largest = max(self._largest, n_points)
        target = max(
            min(_TARGET_SECONDS, self._timeout / 4),
            min(_OVERHEADS * self._overhead, self._timeout / 2),
        )
        per_point = max(seconds - self._overhead, seconds / _GROWTH) / max(n_finite, 1)
        size = (target - self._overhead) / per_point
        if seconds < min(_NOISE_SECONDS, target / 10):
            size = max(size, self._size)
        if self._largest == 1 and seconds < self._timeout / 4:
            size = max(size, 2)  # only a second size can tell overhead from work
        fits = self._target_bytes * n_points / max(n_bytes, 1)
        self._size = max(1, int(min(size, fits, _GROWTH * self._largest, self._ceiling)))
        self._trivial_size = int(max(n_finite, 1) * _TRIVIAL_SECONDS / seconds)

    def too_large(self, n_points: int) -> None:
        """The server refused a batch of this size."""
        self._ceiling = max(1, min(self._ceiling, n_points // 2))
        self._size = min(self._size, self._ceiling)

    def too_slow(self, n_points: int) -> None:
        """A batch timed out. Its size is to blame for good only if none so large was answered."""
        if n_points > self._largest:
            self._ceiling = min(self._ceiling, max(1, self._largest, n_points // 2))
        self._size = max(1, min(self._size, n_points // 4))

    def _learn_overhead(self, n_points: int, seconds: float) -> None:
        """The intercept of the line through this request and the quickest one."""
        quick_seconds, quick_points = self._quickest
        if quick_points and n_points != quick_points:
            slope = (seconds - quick_seconds) / (n_points - quick_points)
            self._overhead = max(0.0, quick_seconds - slope * quick_points)
        self._quickest = min(self._quickest, (seconds, n_points))
        self._overhead = min(self._overhead, self._quickest[0])

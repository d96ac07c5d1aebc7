"""Fill short rounds with points that will be needed later, so that no request stands idle."""

from collections.abc import Callable

import numpy as np

from marginald_worker.inference.problem import Array, Values

# Fixed, so that a job asks for the same rounds whatever its concurrency.
ROUND_UNIT = 8


class Lookahead:
    """Evaluates points, and holds the answers to expected ones until those are asked for."""

    def __init__(self, evaluate: Callable[[Array], Values]) -> None:
        self._evaluate = evaluate
        self._expected = self._waiting = np.empty((0, 0))
        self._held: list[Values] = []

    def expect(self, points: Array) -> None:
        """Some later call will be for exactly these points."""
        self._expected, self._waiting, self._held = points, points, []

    def __call__(self, points: Array, budget: int) -> Values:
        """A round is not filled beyond `budget` points."""
        if np.array_equal(points, self._expected):
            parts = self._held + ([self._evaluate(self._waiting)] if len(self._waiting) else [])
            self.expect(points[:0])
            return Values.join(parts)
        room = min(-len(points) % ROUND_UNIT, budget - len(points), len(self._waiting))
        if room <= 0:
            return self._evaluate(points)
        values = self._evaluate(np.vstack([points, self._waiting[:room]]))
        self._waiting = self._waiting[room:]
        self._held.append(values.take(slice(len(points), None)))
        return values.take(slice(len(points)))

"""Which failed points to ask again: those that a passing fault may explain.

A licence server or a full disk fails points at random, and one more run mends that. A solver that
cannot cope with a region fails there every time, and asking again would triple its cost. The two
are told apart by a point's neighbours. It reads no clock and sends nothing.
"""

from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist

from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.evaluators.in_process import HUNG
from marginald_worker.inference.problem import Array, Indices, Mask

_REMEMBERED = 1000
# Until a point has recovered, one this many times nearer to an answer than to a lasting failure is
# still taken for part of a failing region.
_BENEFIT_OF_A_REGION = 3.0
# A model that has recovered this often fails by chance, and so will also fail several times in a
# row: at 5%, three times in one of 8,000 points.
_RECOVERIES_IF_FLAKY = 3
# A request that crashed or hung has been tried again already, in the search for the point at fault.
_TRIES_IN_A_SEARCH = 3


class Retries:
    """Points are (n, k) inputs. `spent` counts the runs that repeated a failed one."""

    def __init__(self, allowed: int, dimension: int) -> None:
        self._allowed = allowed
        self._failures: Counter[bytes] = Counter()
        self._answered = np.empty((0, dimension))
        self._recoveries = self.spent = 0

    def observe(self, points: Array, outcome: Outcome, repeated: bool) -> None:
        """Take note of a batch, which may have `repeated` points that had failed."""
        self._failures.update(points[row].tobytes() for row in outcome.errors)
        answered = points[outcome.answered]
        self._answered = np.vstack([self._answered, answered[-_REMEMBERED:]])[-_REMEMBERED:]
        if repeated:
            self.spent += len(points)
            self._recoveries += len(answered)
            for point in answered:
                del self._failures[point.tobytes()]

    def has_tries_left(self, point: Array, error: PointError, last_resort: bool = False) -> bool:
        """As a `last_resort`, the tries that were made in a search do not count."""
        if error.code == "worker_lost":
            return False
        was_sought = (error.code != "model_error" or error == HUNG) and not last_resort
        tries = self._failures[point.tobytes()] * (_TRIES_IN_A_SEARCH if was_sought else 1)
        return tries <= self._allowed * (2 if self._recoveries >= _RECOVERIES_IF_FLAKY else 1)

    def due(self, points: Array, outcome: Outcome, rows: Indices, is_fatal: Mask) -> Indices:
        """Those of the failed `rows` that are worth another run. One that `is_fatal` always is."""
        rows = rows[[self.has_tries_left(points[row], outcome.errors[row]) for row in rows]]
        return rows[is_fatal[rows] | ~self._in_failing_region(points[rows])]

    def _in_failing_region(self, points: Array) -> Mask:
        """Whether each is nearer to another point that has failed twice than to any answer."""
        twice = [key for key, count in self._failures.items() if count > 1][-_REMEMBERED:]
        if not twice or not len(points):
            return np.zeros(len(points), dtype=bool)
        lasting = np.frombuffer(b"".join(twice)).reshape(len(twice), -1)
        lower, upper = np.quantile(np.vstack([self._answered, lasting]), [0.1, 0.9], axis=0)
        scale = np.where(upper > lower, upper - lower, 1.0)
        to_failure = cdist(points / scale, lasting / scale)
        to_failure = np.where(to_failure > 0, to_failure, np.inf).min(axis=1)
        to_answer = cdist(points / scale, self._answered / scale).min(axis=1, initial=np.inf)
        return np.asarray(
            to_failure < to_answer * (1 if self._recoveries else _BENEFIT_OF_A_REGION)
        )

"""Tell points that break a callback from a callback that is broken whatever the points.

A request that was taken and not answered makes its points suspects. They are sent again just after
the callback has answered something else, and are blamed only if that trial fails too. It reads no
clock and sends nothing.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from marginald_worker.evaluators.retries import Failure, Kind
from marginald_worker.inference.problem import Array, Values

# Once a suspect has passed its trial, the callback is known to fail by chance as well.
_TRIALS, _TRIALS_IF_FLAKY = 1, 3
# So many failures in a row suggest an outage. Timeouts and crashes are the costly ones to repeat.
_MOST_IN_A_ROW = {Kind.ERROR: 16, Kind.SLOW: 3, Kind.DROPPED: 3}


@dataclass
class _Suspect:
    failure: Failure
    trials: int = 0


class Suspects:
    """`witness` is a point, (1, d), that the callback has answered, to ask when it is in doubt."""

    def __init__(self) -> None:
        self.witness: Array | None = None
        self._held: dict[range, _Suspect] = {}
        self._alive = self._flaky = self._outage = False
        self._in_a_row = 0

    def __bool__(self) -> bool:
        return bool(self._held)

    def __contains__(self, rows: range) -> bool:
        return rows in self._held

    def begin_round(self) -> None:
        self._held.clear()

    def answered(self, rows: range, points: Array, values: Values) -> None:
        self._flaky |= self._held.pop(rows, None) is not None
        self._alive, self._outage, self._in_a_row = True, False, 0
        # A model may give -Inf without calling on the part of it that is broken.
        finite = np.isfinite(values.log_density)
        if finite.any() or self.witness is None:
            self.witness = points[[np.argmax(finite)]]

    def failed(self, failure: Failure, rows: range) -> None:
        """Note any request that was not answered."""
        on_trial = rows in self._held
        self._alive &= on_trial and failure.kind is Kind.ERROR
        if failure.may_be_the_points and not on_trial and self.witness is not None:
            self._in_a_row += 1
            self._outage |= self._in_a_row >= _MOST_IN_A_ROW[failure.kind]

    def convicts(self, failure: Failure, rows: range) -> bool:
        """Hold the rows for a trial, or tell that they have failed their last."""
        if rows not in self._held:
            self._held[rows] = _Suspect(failure)
            return False
        suspect = self._held[rows]
        suspect.trials += 1
        if suspect.trials < (_TRIALS_IF_FLAKY if self._flaky else _TRIALS):
            return False
        del self._held[rows]
        return True

    def next_trial(self, in_flight: Collection[range]) -> range | None:
        if not self._alive:
            return None
        return next((rows for rows in self._held if rows not in in_flight), None)

    def tried_alone(self, rows: range) -> bool:
        """A hang or a crash takes other requests down with it, so its trial has no company."""
        return rows in self._held and self._held[rows].failure.kind is not Kind.ERROR

    def needs_witness(self, other_work: bool) -> bool:
        return self._outage or (bool(self._held) and not self._alive and not other_work)

    def first(self) -> range | None:
        return next(iter(self._held), None)

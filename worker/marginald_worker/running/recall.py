"""Find stored answers by their points."""

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.inference.problem import Array, Indices, Mask


class Recall:
    """Gives each stored answer once, so a point that a method repeats on purpose is asked anew.

    Only the `complete` rows are given as answers. `reach` counts the rows up to the last one that
    was given with a value. The first `n_data` rows stay spare even when they are asked for.
    """

    def __init__(
        self, points: Array, values: Outcome, complete: Mask | None = None, n_data: int = 0
    ) -> None:
        self.points, self.values, self._n_data = points, values, n_data
        keys = _keys(points)
        rows = np.arange(len(keys)) if complete is None else np.flatnonzero(complete)
        self._order = rows[np.argsort(keys[rows], kind="stable")]
        self._sorted = keys[self._order]
        # At the first of each run of equal keys: how many of the run have been given out.
        self._given = np.zeros(len(keys), dtype=np.intp)
        self._spare = values.answered
        self.unused = len(keys)
        self.reach = 0

    def take(self, points: Array) -> tuple[Indices, Outcome]:
        """The rows of `points` that have an answer, and those answers."""
        keys = _keys(points)
        first = np.searchsorted(self._sorted, keys, side="left")
        stop = np.searchsorted(self._sorted, keys, side="right")
        rows = np.flatnonzero(stop > first)
        rows = rows[np.argsort(first[rows], kind="stable")]
        first, stop = first[rows], stop[rows]
        repeat = np.arange(len(rows)) - np.searchsorted(first, first)
        place = first + self._given[first] + repeat
        found = place < stop
        np.add.at(self._given, first[found], 1)
        stored = self._order[place[found]]
        values = self.values.take(stored)
        self._spare[stored[stored >= self._n_data]] = False
        self.unused -= len(stored)
        self.reach = max(self.reach, 1 + int(stored[values.answered].max(initial=-1)))
        return rows[found], values

    def take_spare(self, stop: int) -> tuple[Array, Outcome]:
        """The points and answers before row `stop` that neither method has given yet.

        Failed points are left out. The others can still be found by `take`.
        """
        rows = np.flatnonzero(self._spare[:stop])
        self._spare[rows] = False
        return self.points[rows], self.values.take(rows)

    @property
    def is_used_up(self) -> bool:
        return not self.unused and not self._spare.any()


def _keys(points: Array) -> np.ndarray:
    rows = np.ascontiguousarray(points)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()

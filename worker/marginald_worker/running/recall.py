"""Find stored answers by their points."""

import numpy as np

from marginald_worker.contract.outcome import Outcome
from marginald_worker.inference.problem import Array, Indices


class Recall:
    """Gives each stored answer once, so a point that a method repeats on purpose is asked anew.

    `reach` counts the rows up to the last one that was given with a value.
    """

    def __init__(self, points: Array, values: Outcome) -> None:
        self.points, self.values = points, values
        keys = _keys(points)
        self._order = np.argsort(keys, kind="stable")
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
        self._spare[stored] = False
        self.unused -= len(stored)
        self.reach = max(self.reach, 1 + int(stored[values.answered].max(initial=-1)))
        return rows[found], values

    def take_spare(self, stop: int) -> tuple[Array, Array]:
        """The points and log densities before row `stop` that neither method has given yet.

        Failed points are left out. The others can still be found by `take`.
        """
        rows = np.flatnonzero(self._spare[:stop])
        self._spare[rows] = False
        return self.points[rows], self.values.log_density[rows]

    def noise(self) -> float | None:
        """The standard deviation of the log density at a repeated point; None with no repeats."""
        log_density = self.values.log_density[self._order]
        repeats = (self._sorted[1:] == self._sorted[:-1]) & np.isfinite(log_density[1:])
        repeats &= np.isfinite(log_density[:-1])
        if not repeats.any():
            return None
        differences = log_density[1:][repeats] - log_density[:-1][repeats]
        return float(np.sqrt(np.mean(differences**2) / 2))


def _keys(points: Array) -> np.ndarray:
    rows = np.ascontiguousarray(points)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()

"""The modes and ridges that are known, and the ground that belongs to them."""

import numpy as np

from marginald_worker.inference.locate.batching import Search, run
from marginald_worker.inference.locate.climb import Footing, Mode
from marginald_worker.inference.locate.ridge import Ridge
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.locate.starts import dips, outposts_of
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.inference.target import Target

# A mode with this many nats less mass than the best is left out.
NEGLIGIBLE = 12.0


class Atlas:
    """`found` has every mode, heaviest first."""

    def __init__(self, target: Target, footing: Footing, first: Mode) -> None:
        self.found = [first]
        # Within this many standard deviations of a mode, sampling will find any other.
        self.basin_radius = float(np.sqrt(target.dimension)) + 2
        self._target, self._footing = target, footing
        self._ends = [first.location]
        self._ridges: list[tuple[Mode, Ridge, Spine]] = []

    @property
    def best(self) -> Mode:
        return self.found[0]

    @property
    def modes(self) -> list[Mode]:
        """Those that matter."""
        return [mode for mode in self.found if mode.log_mass > self.best.log_mass - NEGLIGIBLE]

    def add(self, mode: Mode) -> None:
        if mode.funnel is not None and self._ridges:
            return  # it went down the funnel that is known
        twin = self._nearest(mode.location)
        if not self._are_one(twin, mode):
            self._replace(None, mode)
        elif mode.height > twin.height + self._drop_at(twin) and not self.ridge_of(twin):
            self._replace(twin, mode)
        else:
            mode = twin
        self.note_arrival(mode.location)

    def add_ridge(self, mode: Mode, ridge: Ridge | None) -> None:
        """A mode with a ridge is from then on known by the ridge's heaviest piece."""
        if ridge is None:
            return
        heaviest, spine = max(ridge.pieces, key=lambda piece: piece.log_mass), Spine(ridge)
        # Other climbs that ended on it had only stalled.
        self.found = [
            known
            for known in self.found
            if self.ridge_of(known) or spine.distance(known.location[None]) > self.basin_radius
        ]
        self._ridges.append((heaviest, ridge, spine))
        self._replace(mode, heaviest)

    def ridge_of(self, mode: Mode) -> Ridge | None:
        return next((ridge for traced, ridge, _ in self._ridges if traced is mode), None)

    def note_arrival(self, location: Array) -> None:
        self._ends.append(location)

    def arrivals(self, mode: Mode) -> int:
        """How many climbs have ended in its basin."""
        return int((mode.distance(np.array(self._ends)) < self.basin_radius).sum())

    def is_rival(self, mode: Mode) -> bool:
        """Whether it lies apart from the known modes, and matters beside the best of them."""
        apart = self._nearest(mode.location).distance(mode.location) > self.basin_radius
        return bool(apart and abs(mode.log_mass - self.best.log_mass) < NEGLIGIBLE)

    def on_ridge(self, points: Array) -> Mask:
        near = np.zeros(len(points), dtype=bool)
        for _, ridge, spine in self._ridges:
            distances = [spine.distance(points), *(p.distance(points) for p in ridge.pieces)]
            near |= (np.array(distances) < self.basin_radius).any(axis=0)
        return near

    def in_basin(self, points: Array, heights: Array) -> Mask:
        inside = self.on_ridge(points)
        for mode in self.found:
            below = heights <= mode.height + self._drop_at(mode)
            inside |= below & (mode.distance(points) < self.basin_radius)
        return inside

    def outside(self, points: Array, heights: Array) -> tuple[Array, Array]:
        """Those of finite height outside every known basin, highest first."""
        rows = np.flatnonzero(np.isfinite(heights) & ~self.in_basin(points, heights))
        rows = rows[np.argsort(-heights[rows])]
        return points[rows], heights[rows]

    def behind_valley(self, point: Array, height: float) -> Search[bool]:
        nearest, scales = self._nearest(point), self._target.space.bounds == 1
        return dips(point, height, nearest, scales, self._drop_at(nearest))

    def outposts(self) -> list[Mode]:
        """Normals on high ground that the search passed, far outside any mode or ridge."""
        points, heights = self._target.seen()
        rows = ~self.on_ridge(points)
        return outposts_of(points[rows], heights[rows], self.modes, self.basin_radius)

    def _nearest(self, point: Array) -> Mode:
        return min(self.found, key=lambda mode: float(mode.distance(point)))

    def _drop_at(self, mode: Mode) -> float:
        return self._footing.drop_at(mode.height)

    def _replace(self, old: Mode | None, new: Mode) -> None:
        others = [known for known in self.found if known is not old]
        self.found = sorted([*others, new], key=lambda known: -known.log_mass)

    def _are_one(self, first: Mode, second: Mode) -> bool:
        """A climb may stall on a ridge or at a wall, so only a valley makes two modes distinct."""
        low, high = sorted((first, second), key=lambda mode: mode.height)
        if max(low.distance(high.location), high.distance(low.location)) < self.basin_radius:
            return True
        straight = np.zeros(self._target.dimension, bool)
        valley = dips(low.location, low.height, high, straight, self._drop_at(high))
        return not run(valley, self._target)

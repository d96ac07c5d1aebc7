"""The log density in the mapped space, with a record of every point that was paid for."""

from collections.abc import Callable

import numpy as np

from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Values

# A value that several scattered points share, this far below the best, is a model's way of
# writing zero density, such as -1e10.
_STAND_IN_DEPTH = 500.0
_STAND_IN_REPEATS = 3


class Target:
    """Maps (n, d) points of the mapped space to their heights, (n,).

    A height is the log density plus, if `jacobian` is set, the log Jacobian of the map.
    """

    def __init__(self, density: Density, jacobian: bool = True) -> None:
        problem = density.problem
        self.density = density
        self.space = Space(problem.lower, problem.upper, problem.initial, problem.periodic)
        self.dimension = problem.dimension
        self._jacobian = jacobian
        self._points: list[Array] = [np.empty((0, self.dimension))]
        self._log_densities: list[Array] = [np.empty(0)]
        self._stand_ins: Array = np.empty(0)
        self.earlier = 0
        """How many of the points were paid for before this job."""
        self._take_earlier()

    def __len__(self) -> int:
        return sum(map(len, self._points))

    def __call__(self, u: Array) -> Array:
        return self.evaluate(u)[0]

    def evaluate(self, u: Array, scattered: bool = False) -> tuple[Array, Values | None]:
        """The heights, and the model's answers at those of the points that the space holds.

        `scattered` says that the points differ in every coordinate, so ties are no accident.
        """
        heights = np.full(len(u), -np.inf)
        inside = self.space.holds(u)
        if not inside.any():
            return heights, None
        values = self.density(self.space.natural(u[inside]))
        if scattered:
            self._learn_stand_ins(values.log_density)
        self._points.append(self.space.wrapped(u[inside]))
        self._log_densities.append(values.log_density)
        heights[inside] = self._heights(u[inside], values.log_density)
        self._take_earlier()
        return heights, values

    def seen(self) -> tuple[Array, Array]:
        """Every point so far, and its height."""
        points = np.concatenate(self._points)
        return points, self._heights(points, np.concatenate(self._log_densities))

    def log_densities(self) -> Array:
        """The model's own values at the points of `seen`."""
        return np.concatenate(self._log_densities)

    def move_to(self, density: Density, gain: Callable[[Array], Array]) -> None:
        """Go on with a density that is higher by `gain`, at (n, d) natural points."""
        points, values = (
            self.density.clipped(self.space.natural(self.seen()[0])),
            self.log_densities(),
        )
        values[np.isin(values, self._stand_ins)] = -np.inf
        alive = np.isfinite(values)
        values[alive] += gain(points[alive])
        self.density, self._log_densities = density, [density.adopt(points, values)]
        self._take_earlier()

    def _take_earlier(self) -> None:
        if (earlier := self.density.problem.take_earlier()) is None:
            return
        problem = self.density.problem
        points = np.tile(self.space.natural(self.space.start), (len(earlier[0]), 1))
        points[:, problem.inputs] = earlier[0]
        log_density = problem.log_posterior(points, earlier[1])
        self._learn_stand_ins(log_density := self.density.adopt(points, log_density))
        self._points.append(self.space.mapped(points).clip(self.space.low, self.space.high))
        self._log_densities.append(log_density)
        self.earlier += len(points)

    def _heights(self, u: Array, log_density: Array) -> Array:
        heights = np.where(np.isin(log_density, self._stand_ins), -np.inf, log_density)
        return heights + self.space.log_jacobian(u) if self._jacobian else heights

    def _learn_stand_ins(self, log_density: Array) -> None:
        values, counts = np.unique(log_density, return_counts=True)
        deep = values < self.density.best_log_density - _STAND_IN_DEPTH
        found = values[deep & (counts >= _STAND_IN_REPEATS)]
        self._stand_ins = np.union1d(self._stand_ins, found)

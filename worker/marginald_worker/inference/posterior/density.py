"""The one boundary through which a method sees the model."""

from dataclasses import replace

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.problem import (
    Array,
    BudgetSpentError,
    Mask,
    Problem,
    Values,
    describe,
)

# Models write -1e300 or -DBL_MAX for zero density. No real log density is this low, and
# differences of such numbers would overflow.
STAND_IN_FOR_ZERO = -1e150


class Density:
    """Counts evaluations, keeps points strictly inside the bounds, and cleans the answers."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations = 0
        self.reserve = 0
        """How much of the budget is held back for later."""
        self.best_point = np.full(problem.dimension, np.nan)
        self.best_log_density = -np.inf
        self._nan_count = 0
        self._nan_point = self.best_point
        self._inside = (
            np.nextafter(problem.lower, np.inf),
            np.nextafter(problem.upper, -np.inf),
        )

    @property
    def remaining(self) -> int:
        return self.problem.max_evaluations - self.evaluations - self.reserve

    def __call__(self, points: Array) -> Values:
        """Evaluate (n, d) points, n > 0. Each log density comes back finite or minus infinity."""
        outputs, log_density = self.run(points)
        return replace(outputs, log_density=log_density)

    def run(self, points: Array) -> tuple[Values, Array]:
        """The model's own outputs at (n, d) points, and the log posterior that they give."""
        points = self.clipped(points)
        if len(points) > self.remaining:
            raise BudgetSpentError("max_evaluations")
        outputs = self.problem.evaluate(points[:, self.problem.inputs])
        log_density = self.problem.log_posterior(points, outputs)
        self.evaluations += len(points)
        self._check(points, log_density)
        return outputs, self.adopt(points, log_density)

    def clipped(self, points: Array) -> Array:
        return np.asarray(np.clip(points, *self._inside))

    def failed(self, points: Array) -> Mask:
        """Which of these (n, d) points the model failed at, where that was taken as no density."""
        failures = self.problem.failed_points()
        known = set() if failures is None else {row.tobytes() for row in failures}
        inputs = self.clipped(points)[:, self.problem.inputs]
        return np.array([row.tobytes() in known for row in inputs], bool)

    def adopt(self, points: Array, log_density: Array) -> Array:
        """Take note of (n, d) points and their values. Returns the values, finite or -inf."""
        log_density = np.where(log_density > STAND_IN_FOR_ZERO, log_density, -np.inf)
        top = int(np.argmax(log_density))
        if log_density[top] > self.best_log_density:
            self.best_point, self.best_log_density = points[top].copy(), float(log_density[top])
        return log_density

    def describe(self, point: Array) -> str:
        return describe(self.problem.names, point)

    def warnings(self) -> list[Notice]:
        if not self._nan_count:
            return []
        message = (
            f"The log density was NaN, NA or null at {self._nan_count:,} of "
            f"{self.evaluations:,} points, such as {self.describe(self._nan_point)}. They count "
            "as zero density. If that is meant, return -Inf there or declare bounds."
        )
        return [Notice("nan_density", message)]

    def _check(self, points: Array, log_density: Array) -> None:
        if (infinite := log_density == np.inf).any():
            raise JobError(
                "infinite_density",
                f"The log density is +Inf at {self.describe(points[np.argmax(infinite)])}. "
                "Look for an overflow or a flipped sign there, or declare bounds that exclude it.",
            )
        if (missing := np.isnan(log_density)).any():
            if not self._nan_count:
                self._nan_point = points[np.argmax(missing)].copy()
            self._nan_count += int(missing.sum())

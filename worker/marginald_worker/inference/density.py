"""The one boundary through which a method sees the model."""

import numpy as np

from marginald_worker.errors import JobError
from marginald_worker.inference.estimate import Notice
from marginald_worker.inference.lookahead import Lookahead
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Values, describe

# Models write -1e300 or -DBL_MAX for zero density. No real log density is this low, and
# differences of such numbers would overflow.
_STAND_IN_FOR_ZERO = -1e150
# Points are paid for early only if the budget holds this many times as many: a small one is
# better spent in order.
_AMPLE = 20


class Density:
    """Counts evaluations, keeps points strictly inside the bounds, and cleans the answers."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations = 0
        self.best_point = np.full(problem.dimension, np.nan)
        self.best_log_density = -np.inf
        self._lookahead = Lookahead(self._pay)
        self._nan_count = 0
        self._nan_point = self.best_point
        self._inside = (
            np.nextafter(problem.lower, np.inf),
            np.nextafter(problem.upper, -np.inf),
        )

    @property
    def remaining(self) -> int:
        return self.problem.max_evaluations - self.evaluations

    def __call__(self, points: Array) -> Values:
        """Evaluate (n, d) points, n > 0. Each log density comes back finite or minus infinity."""
        points = np.clip(points, *self._inside)
        values = self._lookahead(points, self.remaining)
        log_density = self._cleaned(points, values.log_density)
        top = int(np.argmax(log_density))
        if log_density[top] > self.best_log_density:
            self.best_point, self.best_log_density = points[top].copy(), float(log_density[top])
        return Values(
            log_density,
            values.derived,
            values.latent_mean,
            values.latent_sd,
            values.derived_names,
            values.latent_names,
        )

    def expect(self, points: Array) -> None:
        """Some later call will be for these points, so they may travel with earlier ones."""
        if _AMPLE * len(points) <= self.remaining:
            self._lookahead.expect(np.clip(points, *self._inside))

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

    def _pay(self, points: Array) -> Values:
        if len(points) > self.remaining:
            raise BudgetSpentError("max_evaluations")
        values = self.problem.evaluate(points)
        self.evaluations += len(points)
        return values

    def _cleaned(self, points: Array, log_density: Array) -> Array:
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
        return np.where(log_density > _STAND_IN_FOR_ZERO, log_density, -np.inf)

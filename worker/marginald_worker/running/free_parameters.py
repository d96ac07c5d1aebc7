"""A request's parameters as a method sees them: without the fixed ones, and with their priors."""

from collections.abc import Callable, Sequence

import numpy as np

from marginald_worker.contract.parameters import Parameter
from marginald_worker.inference.problem import Array, Problem, Values


class FreeParameters:
    """`is_free` and `template`, which holds the fixed values, are for `all` the parameters."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.all = parameters
        self.is_free = np.array([not p.fixed for p in parameters])
        self.template = np.array([p.lower if p.fixed else 0.0 for p in parameters])
        self._free = [p for p in parameters if not p.fixed]
        self._priors = {j: used for j, p in enumerate(self._free) if (used := p.bounded_prior())}

    def problem(
        self, evaluate: Callable[[Array], Values], tolerance: float, budget: int
    ) -> Problem:
        lower, upper = np.array([p.bounds for p in self._free]).T
        return Problem(
            names=tuple(p.name for p in self._free),
            lower=lower,
            upper=upper,
            initial=np.array([p.initial for p in self._free], dtype=float),
            evaluate=evaluate,
            tolerance=tolerance,
            max_evaluations=budget,
            periodic=tuple(j for j, p in enumerate(self._free) if p.periodic),
            priors=self._priors,
        )

    def with_fixed(self, free_points: Array) -> Array:
        points = np.tile(self.template, (len(free_points), 1))
        points[:, self.is_free] = free_points
        return points

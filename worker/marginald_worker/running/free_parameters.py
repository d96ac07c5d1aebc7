"""A request's parameters as a method sees them: without the fixed ones, and with their priors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginald_worker.contract.likelihood import likelihood_of
from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.signature import Signature
from marginald_worker.inference.problem import Array, Problem, Values


class FreeParameters:
    """`is_free` and `template`, which holds the fixed values, are for all the model's inputs."""

    def __init__(self, request: JobRequest, signature: Signature) -> None:
        self._request, self._signature = request, signature
        self.is_free = np.array([not p.fixed for p in signature.inputs])
        self.template = np.array([p.lower if p.fixed else 0.0 for p in signature.inputs])

    def problem(self, evaluate: Callable[[Array], Values], budget: int) -> Problem:
        request, parameters = self._request, self._request.parameters or []
        free = [p for p in parameters if not p.fixed]
        lower, upper = np.array([p.bounds for p in free]).T
        series = request.observations
        return Problem(
            names=tuple(p.name for p in free),
            lower=lower,
            upper=upper,
            initial=np.array([p.initial for p in free], dtype=float),
            evaluate=evaluate,
            tolerance=request.tolerance,
            max_evaluations=budget,
            periodic=tuple(j for j, p in enumerate(free) if p.periodic),
            priors={j: used for j, p in enumerate(free) if (used := p.bounded_prior())},
            observations=likelihood_of(series, parameters) if series else None,
            unsent=tuple(j for j, p in enumerate(free) if p.name not in self._signature.names),
            has_gradient=self._signature.has_gradient,
            workers=request.workers,
        )

    def with_fixed(self, free_points: Array) -> Array:
        points = np.tile(self.template, (len(free_points), 1))
        points[:, self.is_free] = free_points
        return points

    def values(self, outcome: Outcome) -> Values:
        """For a method: zero density where the model failed, and no slope for a fixed input."""
        values = Values.join([outcome, self._signature.no_values()])
        return replace(
            values,
            log_density=np.where(outcome.answered, outcome.log_density, -np.inf),
            gradient=values.gradient[:, self.is_free[: self._signature.n_slopes]],
        )

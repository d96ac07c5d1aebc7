"""The bound on the error of all CDFs, and the parts that make it."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.weighted import bound
from marginald_worker.inference.problem import Array


@dataclass(frozen=True)
class ErrorBudget:
    """bound = max(sampling + unsampled + tabulating, quantities, unseen, previous)."""

    sampling: float = 1.0
    """The 95% quantile of the worst error of the parameters' CDFs, by the bootstrap."""
    unsampled: float = 0.0
    """The mass that the surrogate or a profile expects where no paid point could check it."""
    tabulating: float = 0.0
    """What integrating the surrogate and smoothing the marginals add."""
    quantities: float = 0.0
    """The bound for derived quantities and latents."""
    unseen: float = 0.0
    """The mass of a feature that the points could well have missed altogether."""
    previous: float = 0.0
    """A share of the last stage's bound: one that falls faster may only have missed its cause."""

    @property
    def measured(self) -> float:
        """What the points and the surrogate show."""
        return min(1.0, max(self.sampling + self.unsampled + self.tabulating, self.quantities))

    @property
    def floor(self) -> float:
        """What they cannot show."""
        return min(1.0, max(self.unseen, self.previous))

    @property
    def bound(self) -> float:
        return max(self.measured, self.floor)

    def tabulated(self, of_parameters: Array, of_quantities: Array) -> Self:
        """Given the finished tables' worst errors in each replicate of the bootstrap.

        The larger of the two parts also takes what covering both at once adds to it.
        """
        parameters, quantities = bound(of_parameters), bound(of_quantities)
        both = bound(np.maximum(of_parameters, of_quantities))
        parameters, quantities = (
            (both, quantities) if parameters > quantities else (parameters, both)
        )
        sampling = min(self.sampling, max(0.0, parameters - self.unsampled))
        rest = max(0.0, parameters - self.unsampled - sampling)
        return replace(self, sampling=sampling, tabulating=rest, quantities=quantities)

    def of_log_evidence(self, standard_error: float | None) -> float | None:
        """That of the log evidence, given the one that the points' spread shows.

        The spread lacks the mass that they have missed, which is what the floor is for.
        """
        if standard_error is None:
            return None
        return float(np.hypot(tuning.MARGIN * standard_error, tuning.EVIDENCE_FLOOR * self.bound))

    def parts(self) -> dict[str, float]:
        return {name: float(value) for name, value in asdict(self).items()}

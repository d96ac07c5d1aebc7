"""What a method is given: the parameters, a way to evaluate them, and a goal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def describe(names: Sequence[str], point: Array) -> str:
    """A point, for a message."""
    return ", ".join(f"{name} = {value:.9g}" for name, value in zip(names, point, strict=True))


@dataclass(frozen=True)
class Values:
    """A model's answers at n points.

    `log_density` is (n,), as the model gave it, NaN and infinities included. `derived` is
    (n, k); `latent_mean` and `latent_sd` are (n, m). The names are the same throughout a job.
    """

    log_density: Array
    derived: Array
    latent_mean: Array
    latent_sd: Array
    derived_names: tuple[str, ...] = ()
    latent_names: tuple[str, ...] = ()

    @classmethod
    def plain(cls, log_density: Array) -> Self:
        """Answers with no derived quantities or latents."""
        nothing = np.empty((len(log_density), 0))
        return cls(log_density, nothing, nothing, nothing)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Parts from before the model first gave any density have no columns, and get NaN."""
        widest = max(parts, key=lambda part: len(part.derived_names) + len(part.latent_names))

        def stacked(field: str) -> Array:
            width = getattr(widest, field).shape[1]
            blocks = [getattr(part, field) for part in parts]
            return np.concatenate(
                [b if b.shape[1] == width else np.full((len(b), width), np.nan) for b in blocks]
            )

        return cls(
            np.concatenate([part.log_density for part in parts]),
            stacked("derived"),
            stacked("latent_mean"),
            stacked("latent_sd"),
            widest.derived_names,
            widest.latent_names,
        )

    def take(self, rows: Indices | Mask | slice) -> "Values":
        return Values(
            self.log_density[rows],
            self.derived[rows],
            self.latent_mean[rows],
            self.latent_sd[rows],
            self.derived_names,
            self.latent_names,
        )

    def __len__(self) -> int:
        return len(self.log_density)


class BudgetSpentError(Exception):
    """No more points may be evaluated; `budget` is `max_evaluations` or `max_seconds`."""

    def __init__(self, budget: str) -> None:
        super().__init__(budget)
        self.budget = budget


@dataclass(frozen=True)
class Progress:
    stage: str
    cdf_error: float | None = None


@dataclass(frozen=True)
class Problem:
    """A posterior over d free parameters; fixed ones never reach a method.

    `lower`, `upper` and `initial` are (d,), with an infinity for no bound and NaN for no guess.
    `evaluate` takes (n, d) points and may raise `BudgetSpentError` when time is up. Any other
    exception from it, or from `report`, passes through the method untouched.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    initial: Array
    evaluate: Callable[[Array], Values]
    tolerance: float
    max_evaluations: int
    report: Callable[[Progress], None] = lambda progress: None

    @property
    def dimension(self) -> int:
        return len(self.names)

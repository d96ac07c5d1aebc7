"""What a method is given: the parameters, a way to evaluate them, and a goal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from marginald_worker.inference.estimate import Estimate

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


class FailureInMassError(Exception):
    """The model failed at `point`, (d,), where the posterior may have mass."""

    def __init__(self, point: Array) -> None:
        super().__init__(point)
        self.point = point


@dataclass(frozen=True)
class Progress:
    stage: str
    cdf_error: float | None = None
    expected_evaluations: int | None = None


@dataclass(frozen=True)
class Problem:
    """A posterior over d free parameters; fixed ones never reach a method.

    `lower`, `upper` and `initial` are (d,), with an infinity for no bound and NaN for no guess.
    `evaluate` takes (n, d) points, gives the log posterior with any declared prior in it, and may
    raise `BudgetSpentError` when time is up. Any other exception from the functions here passes
    through the method untouched.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    initial: Array
    evaluate: Callable[[Array], Values]
    tolerance: float
    max_evaluations: int
    report: Callable[[Progress], None] = lambda progress: None
    periodic: tuple[int, ...] = ()
    """The parameters whose two bounds are one point."""
    prior_quantiles: Mapping[int, Callable[[Array], Array]] = field(default_factory=dict)
    """By parameter: the quantile function of its declared prior, between its bounds."""
    take_earlier: Callable[[], tuple[Array, Array] | None] = lambda: None
    """Points that are already paid for, (n, d), and their log posterior, (n,), each given once.

    A method asks before its first round and after every round.
    """
    searched_before: bool = False
    """Whether those points hold a finished search for modes, over these bounds or wider ones."""
    former: "Former | None" = None
    """The job that made that search, if only its priors differ."""
    failed_points: Callable[[], Array | None] = lambda: None
    """Where the model has failed so far, (n, d). `evaluate` gave these zero density, and a
    method raises `FailureInMassError` if that may be wrong."""
    checkpoint: Callable[[], None] = lambda: None
    """Called often during long computing. It raises if the job is cancelled or handed over."""
    offer_interim: Callable[[Callable[[], "Estimate"]], None] = lambda make: None
    """Takes a way to make the best answer so far. Making it changes nothing that follows."""

    @property
    def dimension(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Former:
    """An earlier job's problem, which raises `BudgetSpentError` for any point that is not stored.

    `gain` gives the log of the new prior over that job's, at (n, d) points.
    """

    problem: Problem
    gain: Callable[[Array], Array]

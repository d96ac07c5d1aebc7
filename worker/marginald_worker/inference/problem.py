"""What a method is given: the parameters, a way to evaluate them, and a goal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from marginald_worker.inference.estimate import Estimate
    from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
    from marginald_worker.inference.posterior.observations import Observations

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_BLOCKS = "derived", "latent_mean", "latent_sd", "predictions", "gradient"


def describe(names: Sequence[str], point: Array) -> str:
    """A point, for a message."""
    return ", ".join(f"{name} = {value:.9g}" for name, value in zip(names, point, strict=True))


@dataclass(frozen=True)
class Values:
    """A model's answers at n points: named blocks, each with a row for each point.

    `log_density` is (n,), as the model gave it, NaN and infinities included. Beside predictions
    it is only a further term, and 0 where there is none. `derived` is (n, k); `latent_mean` and
    `latent_sd` are (n, m). `predictions` holds all the series side by side, and `gradient` has a
    column for each input. A block that a job lacks has no columns.
    """

    log_density: Array
    derived: Array
    latent_mean: Array
    latent_sd: Array
    derived_names: tuple[str, ...] = ()
    latent_names: tuple[str, ...] = ()
    _: KW_ONLY
    predictions: Array = field(default_factory=lambda: np.empty((0, 0)))
    gradient: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        for name in _BLOCKS:
            if not getattr(self, name).shape[1]:
                object.__setattr__(self, name, np.empty((len(self), 0)))

    @classmethod
    def plain(cls, log_density: Array) -> Self:
        """Answers with no derived quantities or latents."""
        nothing = np.empty((len(log_density), 0))
        return cls(log_density, nothing, nothing, nothing)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """A part that lacks a block, as where the model failed, gets NaN there."""
        named = max(parts, key=lambda part: len(part.derived_names) + len(part.latent_names))

        def stacked(name: str) -> Array:
            blocks = [getattr(part, name) for part in parts]
            width = max(block.shape[1] for block in blocks)
            return np.concatenate(
                [b if b.shape[1] == width else np.full((len(b), width), np.nan) for b in blocks]
            )

        return cls(
            np.concatenate([part.log_density for part in parts]),
            derived_names=named.derived_names,
            latent_names=named.latent_names,
            **{name: stacked(name) for name in _BLOCKS},
        )

    def take(self, rows: Indices | Mask | slice) -> "Values":
        return Values(
            self.log_density[rows],
            derived_names=self.derived_names,
            latent_names=self.latent_names,
            **{name: getattr(self, name)[rows] for name in _BLOCKS},
        )

    def __len__(self) -> int:
        return len(self.log_density)


class BudgetSpentError(Exception):
    """No more points may be evaluated; `budget` is `max_evaluations` or `max_seconds`."""

    def __init__(self, budget: str) -> None:
        super().__init__(budget)
        self.budget = budget


class FailureInMassError(Exception):
    """The model failed at the inputs of `point`, (d,), where the posterior may have mass."""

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
    `evaluate` is the only thing that costs. It takes (n, k) values of the `inputs`, gives the
    model's own answers with no prior in them, and may raise `BudgetSpentError` when time is up.
    Any other exception from the functions here passes through the method untouched.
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
    priors: "Mapping[int, BoundedPrior]" = field(default_factory=dict)
    """The declared ones, by parameter."""
    observations: "Observations | None" = None
    """The data, if the model answers with predictions."""
    unsent: tuple[int, ...] = ()
    """The parameters that only the observations use. The model never sees them."""
    has_gradient: bool = False
    """Whether the model's answers hold the gradient of its log density."""
    workers: int = 1
    """How many points can be evaluated at once."""
    take_earlier: Callable[[], tuple[Array, Values] | None] = lambda: None
    """Inputs that are already paid for, (n, k), and the model's answers there, each given once.

    A method asks before its first round and after every round. Derived quantities, latents and
    gradients may be lacking, and predictions are NaN where a series has since grown longer.
    """
    searched_before: bool = False
    """Whether those points hold a finished search for modes, over these bounds or wider ones."""
    failed_points: Callable[[], Array | None] = lambda: None
    """The inputs at which the model has failed so far, (n, k). `evaluate` gave these zero density,
    and a method raises `FailureInMassError` if that may be wrong."""
    stop_if_asked: Callable[[], None] = lambda: None
    """Called often during long computing. It raises if the job is cancelled or handed over."""
    offer_interim: Callable[[Callable[[], "Estimate"]], None] = lambda make: None
    """Takes a way to make the best answer so far. Making it changes nothing that follows."""
    offer_checkpoint: Callable[[Callable[[], bytes]], None] = lambda make: None
    """Takes a way to write the method's state between two steps. It holds no model outputs."""
    checkpoint: bytes | None = None
    """The last state of this very posterior. The method asks `evaluate` for its points again."""
    former_checkpoint: bytes | None = None
    """The last state of a job that this one refines with other priors, bounds or observations.

    The method looks for that state's points among those of `take_earlier`.
    """

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def inputs(self) -> Indices:
        """The k parameters that the model is sent, in order."""
        return np.delete(np.arange(self.dimension), self.unsent)

    def log_prior(self, x: Array) -> Array:
        """The sum of the declared priors at (n, d) points."""
        return sum((p.log_density(x[:, j]) for j, p in self.priors.items()), np.zeros(len(x)))

    def log_posterior(self, x: Array, values: Values) -> Array:
        """At (n, d) points, given the model's answers there. It costs no evaluation."""
        total = values.log_density
        with np.errstate(invalid="ignore"):
            if self.observations is not None:
                fit = self.observations.log_likelihood(x, values.predictions)
                total = np.where(total == -np.inf, total, total + fit)
            return np.where(np.isfinite(total), total + self.log_prior(x), total)

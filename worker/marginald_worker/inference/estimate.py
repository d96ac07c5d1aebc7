"""What a method gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from marginald_worker.inference.problem import Array

QUANTILE_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)

AdvisoryCode = Literal[
    "nan_density",
    "noisy_density",
    "mass_at_bound",
    "several_modes",
    "model_errors",
    "poor_fit",
    "wrong_gradient",
    "heavy_tail",
    "slow_quantity",
]
BlockingCode = Literal[
    "tolerance_not_met", "budget_spent", "box_cuts_mass", "uneven_weights", "search_incomplete"
]


@dataclass(frozen=True)
class Notice:
    """A warning. A blocking one says why a result has not converged and what to try."""

    code: AdvisoryCode | BlockingCode
    message: str
    parameter: str | None = None

    @property
    def blocking(self) -> bool:
        return self.code in get_args(BlockingCode)


@dataclass(frozen=True)
class Table:
    """A distribution on a strictly rising grid, dense enough to interpolate linearly."""

    x: Array
    density: Array
    cdf: Array


@dataclass(frozen=True)
class Marginal:
    """`mean` and `sd` are None where the tails are too heavy for them."""

    name: str
    table: Table
    mean: float | None
    sd: float | None
    cdf_error: float | None


@dataclass(frozen=True)
class Draws:
    """Joint draws of equal weight, (n, len(names)), worth `effective` independent ones.

    A derived quantity in `derived_error` was interpolated, and was off by at most so much at the
    paid points when each was left out. Any other holds the model's own value at its row.
    """

    names: tuple[str, ...]
    values: Array
    effective: float
    derived_error: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Prediction:
    """What the posterior says of one series of m values.

    `fitted` holds quantiles of each value's centre, and `predictive` of a new observation; both
    are (levels, m). `residuals`, (m,), are the data's normal scores under the latter. The other
    arrays have a row for each of the first joint draws. NaN stands for what is not known.
    """

    name: str
    fitted: Array
    predictive: Array
    residuals: Array
    fitted_draws: Array
    predictive_draws: Array
    log_likelihood: Array


@dataclass(frozen=True)
class Estimate:
    """A method's answer.

    `mode` is the highest point seen, (d,), and `correlation` is (d, d). `history` pairs a count
    of evaluations with the `cdf_error` at that count. `method` is plain JSON data.
    """

    cdf_error: float | None
    evaluations: int
    log_evidence: float
    log_evidence_error: float | None
    marginals: tuple[Marginal, ...]
    derived: tuple[Marginal, ...]
    latents: tuple[Marginal, ...]
    mode: Array
    correlation: Array
    draws: Draws
    history: tuple[tuple[int, float], ...]
    warnings: tuple[Notice, ...]
    method: Mapping[str, Any]
    predictions: tuple[Prediction, ...] = ()

    @property
    def converged(self) -> bool:
        """A method that misses its tolerance always adds a blocking warning."""
        return self.cdf_error is not None and not any(w.blocking for w in self.warnings)

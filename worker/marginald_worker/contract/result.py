"""A job's result, as clients see it."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from marginald_worker.contract.request import JobRequest
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.inference import estimate
from marginald_worker.inference.estimate import (
    QUANTILE_LEVELS,
    AdvisoryCode,
    BlockingCode,
    Estimate,
)
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import DeclaredPrior
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.summaries import (
    highest_density_region,
    mode_of,
    quantiles_at,
)

HDI_LEVEL = 0.95

Interval = Annotated[Sequence[float], Field(min_length=2, max_length=2)]


class Documented(BaseModel):
    # A NaN would be stored as null, and the job could then never be read back.
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)


class MarginalSummary(Documented):
    name: str
    mean: float | None
    """Null where the tails are too heavy for it."""
    sd: float | None
    """Null where the tails are too heavy for it."""
    mode: float
    cdf_error: float | None
    """A 95% bound on the worst error of this marginal's CDF."""
    quantiles: dict[str, float]
    """Keyed by probability."""
    hdi: Sequence[Interval]
    """The 95% highest-density region, in several pieces if need be."""

    @classmethod
    def of(cls, marginal: estimate.Marginal) -> Self:
        quantiles = quantiles_at(marginal.table, np.array(QUANTILE_LEVELS)).tolist()
        return cls(
            name=marginal.name,
            mean=marginal.mean,
            sd=marginal.sd,
            mode=mode_of(marginal.table),
            cdf_error=marginal.cdf_error,
            quantiles=dict(zip(map(str, QUANTILE_LEVELS), quantiles, strict=True)),
            hdi=highest_density_region(marginal.table, HDI_LEVEL),
        )


class Marginal(MarginalSummary):
    x: list[float]
    """Rises strictly, and is dense enough to interpolate linearly."""
    density: list[float]
    cdf: list[float]


class Evidence(Documented):
    value: float
    """The log of the density's integral over the parameters that are not fixed."""
    error: float | None
    """A standard error."""


class Correlation(Documented):
    names: list[str]
    matrix: list[list[float]]


class ResultWarning(Documented):
    code: AdvisoryCode | BlockingCode | Literal["suspect_data", "unfinished", "unused_output"]
    parameter: str | None
    message: str
    blocking: bool
    """Whether it keeps the result from being converged."""

    @classmethod
    def advisory(cls, code: Literal["suspect_data", "unused_output"], message: str) -> Self:
        return cls(code=code, parameter=None, message=message, blocking=False)


class DrawsInfo(Documented):
    names: list[str]
    count: int
    """The rows of `draws.csv`."""
    effective: float
    """How many independent draws they are worth."""
    derived_error: dict[str, float] = Field(default_factory=dict)
    """Derived quantities whose draws were interpolated, each with its largest error, in its own
    units, at an evaluated point that was left out. Any other holds the model's own values."""
    with_predictions: int = 0
    """How many of the first draws also have fitted values, new data and log likelihoods."""


class Checked(Documented):
    evaluations: int
    cdf_error: float


class PriorUsed(Documented):
    """A prior that the request declared, and the bounds between which it was normalised."""

    prior: DeclaredPrior
    lower: float | None
    upper: float | None
    proper: bool
    """False for a flat or log-uniform prior that lacks a bound, and so cannot be normalised."""

    def density(self, x: Array) -> Array:
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        log_density = BoundedPrior(self.prior, lower, upper).log_density(x)
        return np.exp(np.where((lower <= x) & (x <= upper), log_density, -np.inf))


class _Findings(Documented):
    converged: bool
    """`cdf_error` is within `tolerance`, and no blocking warning stands."""
    cdf_error: float | None
    """A 95% bound on the worst CDF error over all that is reported; null if it is not known."""
    tolerance: float
    evaluations: int
    """The points that the job asked for, with any that `refine` had stored."""
    reused_evaluations: int = 0
    """Other points that it learned from: `earlier_evaluations`, or those of a refined job."""
    retried_evaluations: int = 0
    """The further runs that were spent on asking again where the model had failed."""
    seed: int
    log_evidence: Evidence
    priors: dict[str, PriorUsed] = Field(default_factory=dict)
    priors_proper: bool | None = None
    """Whether every parameter has a declared and proper prior, so that evidences can be compared.
    Null for a registered model with priors of its own."""
    periodic: list[str] = Field(default_factory=list)
    """The parameters whose two bounds are one point."""
    warnings: list[ResultWarning]
    fixed: dict[str, float]
    mode: dict[str, float]
    """The highest point seen."""
    correlation: Correlation
    draws: DrawsInfo
    history: list[Checked]
    """The error bound at each check."""
    method: dict[str, Any] = Field(description="What was done: `name`, and the method's own facts.")


class Summary(_Findings):
    """A result without its tables."""

    marginals: list[MarginalSummary]
    derived: list[MarginalSummary]
    latents: list[MarginalSummary]

    @property
    def everything(self) -> list[MarginalSummary]:
        return [*self.marginals, *self.derived, *self.latents]

    @classmethod
    def of(cls, found: Estimate, request: JobRequest, reused_evaluations: int) -> Self:
        names = [marginal.name for marginal in found.marginals]
        parameters = request.parameters or []
        priors = {
            p.name: PriorUsed(prior=used.prior, lower=p.lower, upper=p.upper, proper=used.proper)
            for p in parameters
            if (used := p.bounded_prior())
        }
        proper = sum(prior.proper for prior in priors.values()) == len(names)
        return cls(
            converged=found.converged,
            cdf_error=found.cdf_error,
            tolerance=request.tolerance,
            evaluations=found.evaluations,
            reused_evaluations=reused_evaluations,
            seed=request.seed or 0,
            priors=priors,
            priors_proper=proper if priors or request.model is None else None,
            periodic=[p.name for p in parameters if p.periodic and not p.fixed],
            log_evidence=Evidence(value=found.log_evidence, error=found.log_evidence_error),
            warnings=[
                ResultWarning(**vars(notice), blocking=notice.blocking)
                for notice in sorted(found.warnings, key=lambda notice: not notice.blocking)
            ],
            fixed={p.name: p.bounds[0] for p in parameters if p.fixed},
            mode=dict(zip(names, found.mode.tolist(), strict=True)),
            correlation=Correlation(names=names, matrix=found.correlation.tolist()),
            draws=DrawsInfo(
                names=list(found.draws.names),
                count=len(found.draws.values),
                effective=round(found.draws.effective, 1),
                derived_error=dict(found.draws.derived_error),
                with_predictions=max((len(p.fitted_draws) for p in found.predictions), default=0),
            ),
            history=[Checked(evaluations=count, cdf_error=error) for count, error in found.history],
            method=dict(found.method),
            marginals=[MarginalSummary.of(marginal) for marginal in found.marginals],
            derived=[MarginalSummary.of(marginal) for marginal in found.derived],
            latents=[MarginalSummary.of(marginal) for marginal in found.latents],
        )


class Result(_Findings):
    marginals: list[Marginal]
    """One for each parameter that is not fixed."""
    derived: list[Marginal]
    latents: list[Marginal]
    predictions: dict[str, SeriesResult] = Field(default_factory=dict)
    """One for each series of the `observations`."""

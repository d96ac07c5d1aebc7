"""The problems of the race, and the meter that counts what a tool spends on one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import special

from benchmarks.generated import generate
from benchmarks.generated.case import Case, TrueCdf
from benchmarks.posteriors import SIMULATORS_UNSEEN
from benchmarks.posteriors.curves import NoisyCurve
from benchmarks.posteriors.posterior import PROBABILITIES, Posterior
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.observations import Named, Observations, Series
from marginald_worker.inference.posterior.priors import NormalPrior, UniformPrior
from marginald_worker.inference.problem import Array, Problem, Values

WORKERS = 32
SIMULATORS = ("afterglow", "fishery", "gauge-shift", "relaxation", "echoes")
WITH_GRADIENTS = ("random_effects", "skewed_chain")
RACES = (*SIMULATORS, *WITH_GRADIENTS)
# Far from the seeds that tests and the other benchmarks use.
_GRADIENT_SEED = 7_000_001
# Beyond this normal score, a prior's quantile rounds to its bound.
_LARGEST_SCORE = 7.5


@dataclass(frozen=True)
class Result:
    """What a tool had spent, and its worst true CDF error; NaN if it gave no answer."""

    evaluations: int
    turns: int
    error: float


@dataclass
class Meter:
    """The sizes of a tool's batches. A batch takes one turn for each `WORKERS` points."""

    batches: list[int] = field(default_factory=list)

    @property
    def evaluations(self) -> int:
        return sum(self.batches)

    def counting(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def counted(points: Array) -> Any:
            self.batches.append(len(points))
            with np.errstate(all="ignore"):
                return function(points)

        return counted

    def result(self, error: float) -> Result:
        return Result(self.evaluations, sum(-(-size // WORKERS) for size in self.batches), error)

    @classmethod
    def side_by_side(cls, meters: Iterable["Meter"]) -> "Meter":
        """Of independent runs that share the workers."""
        return cls([sum(sizes) for sizes in zip_longest(*(m.batches for m in meters), fillvalue=0)])


def error_of_draws(truths: Sequence[TrueCdf], draws: Array, weights: Array | None = None) -> float:
    """The worst CDF error of (n, k) draws of the first k parameters."""
    worst = 0.0
    for truth, column in zip(truths, draws.T, strict=False):
        below = np.bincount(truth.x.searchsorted(column), weights, len(truth.x) + 1).cumsum()
        worst = max(worst, float(np.abs(below[:-1] / below[-1] - truth.p).max()))
    return worst


@dataclass(frozen=True)
class Simulator:
    """A held-out posterior whose likelihood is normal noise about a curve.

    If the noise's sd is unknown, it is the last parameter, and the others are the inputs.
    """

    posterior: Posterior
    curve: NoisyCurve

    @property
    def truths(self) -> list[TrueCdf]:
        return [TrueCdf(x, PROBABILITIES) for x in self.posterior.reference.quantiles]

    @property
    def inputs(self) -> int:
        return self.posterior.dimension - callable(self.curve.noise)

    @property
    def guess(self) -> Array:
        """The first guess, or where there is none the prior's median, as normal scores."""
        scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, 3001)
        quantiles = self.natural(np.tile(scores[:, None], self.posterior.dimension))
        pairs = zip(self.posterior.initial, quantiles.T, strict=True)
        return np.nan_to_num([np.interp(guess, x, scores) for guess, x in pairs])

    def natural(self, scores: Array) -> Array:
        """The first k parameters at (n, k) normal scores of their priors."""
        unit = np.full((len(scores), self.posterior.dimension), 0.5)
        unit[:, : scores.shape[1]] = special.ndtr(scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        return self.posterior.from_unit_cube(unit)[:, : scores.shape[1]]

    def predict(self, inputs: Array) -> Array:
        return self.curve.curve(*inputs.T[:, :, None])

    def as_log_density(self) -> Case:
        posterior = self.posterior

        def evaluate(x: Array) -> Values:
            return Values.plain(posterior.log_density(x))

        bounds = posterior.lower, posterior.upper, posterior.initial
        problem = Problem(posterior.names, *bounds, evaluate, 0.01, 0, periodic=posterior.periodic)
        return Case(problem, self.truths, posterior.reference.log_evidence)

    def as_calibration(self) -> Case:
        """The same posterior, with its priors and data declared."""

        def evaluate(x: Array) -> Values:
            return replace(Values.plain(np.zeros(len(x))), predictions=self.predict(x))

        priors: list[BoundedPrior] = []
        for block in self.posterior.blocks:
            given: Any = block.prior.declared
            prior = NormalPrior(**given) if given else UniformPrior()
            bounded = BoundedPrior(prior, block.prior.lower, block.prior.upper)
            priors += [bounded] * len(block.names.split())
        noise, case = self.curve.noise, self.as_log_density()
        series = Series(
            "y", self.curve.observed, sd=Named(self.inputs) if callable(noise) else noise
        )
        problem = replace(
            case.problem,
            evaluate=evaluate,
            priors=dict(enumerate(priors)),
            observations=Observations((series,)),
            unsent=tuple(range(self.inputs, self.posterior.dimension)),
        )
        return replace(case, problem=problem)


def simulator(race: str) -> Simulator:
    posterior = SIMULATORS_UNSEEN[race]
    assert isinstance(posterior.log_likelihood, NoisyCurve), "each is a curve through data"
    return Simulator(posterior, posterior.log_likelihood)


@cache
def with_gradient(race: str) -> Case:
    return generate(race, _GRADIENT_SEED)

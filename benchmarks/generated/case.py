"""A generated problem with its exact answer, and ways to state one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.integrate import cumulative_trapezoid

from benchmarks.posteriors.posterior import PROBABILITIES
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.problem import Array, Problem, Values

FREE = (-np.inf, np.inf)


@dataclass(frozen=True)
class TrueCdf:
    """A marginal's CDF is `p` at the places `x`."""

    x: Array
    p: Array

    @classmethod
    def of(cls, distribution: Any) -> Self:
        """Of one of SciPy's distributions."""
        return cls(distribution.ppf(PROBABILITIES), PROBABILITIES)

    @classmethod
    def of_density(cls, x: Array, density: Array) -> Self:
        """Of an unnormalised density on a fine grid."""
        cdf = cumulative_trapezoid(density, x, initial=0)
        return cls(np.interp(PROBABILITIES, cdf / cdf[-1], x), PROBABILITIES)

    @classmethod
    def of_normals(cls, weights: Array, means: Array, sds: Array | float) -> Self:
        """Of a mixture of normals. The places are only near its quantiles, but `p` is exact."""
        sds = np.broadcast_to(sds, means.shape)
        rng = np.random.default_rng(0)
        picks = rng.choice(len(weights), 4000, p=weights)
        x = np.quantile(rng.normal(means[picks], sds[picks]), PROBABILITIES)
        return cls(x, special.ndtr((x[:, None] - means) / sds) @ weights)


@dataclass(frozen=True)
class Case:
    """`parameters` holds their true marginals in order, and `derived` the others' by name."""

    problem: Problem
    parameters: Sequence[TrueCdf]
    log_evidence: float
    derived: Mapping[str, TrueCdf] = field(default_factory=dict)

    def error(self, estimate: Estimate) -> float:
        """The worst error of any marginal's CDF."""
        found = {each.name: each.table for each in (*estimate.marginals, *estimate.derived)}
        truths = dict(zip(self.problem.names, self.parameters, strict=True)) | dict(self.derived)
        if not truths.keys() <= found.keys():
            return 1.0
        return max(
            float(np.abs(np.interp(true.x, found[name].x, found[name].cdf, 0, 1) - true.p).max())
            for name, true in truths.items()
        )


def posed(
    model: Callable[[Array], Array | Values],
    bounds: Sequence[tuple[float, float]],
    initial: Array | None = None,
    **fields: Any,
) -> Problem:
    """`model` takes (n, k) inputs, and gives log densities or `Values`."""
    lower, upper = np.array(bounds, dtype=float).T

    def evaluate(x: Array) -> Values:
        with np.errstate(all="ignore"):
            answer = model(x)
        return answer if isinstance(answer, Values) else Values.plain(answer)

    names = tuple(f"p{k + 1}" for k in range(len(bounds)))
    guess = np.full(len(bounds), np.nan) if initial is None else initial
    return Problem(names, lower, upper, guess, evaluate, 0.01, 20_000, **fields)


@dataclass(frozen=True)
class Normal:
    """A normal in d dimensions, with a lower-triangular `cholesky` factor of its covariance."""

    mean: Array
    cholesky: Array

    @classmethod
    def drawn(cls, rng: np.random.Generator, mean: Array, sds: Array, stretch: float = 4) -> Self:
        """With these sds, and correlations from axes whose lengths differ by up to `stretch`."""
        axes = np.linalg.qr(rng.standard_normal((len(mean),) * 2))[0]
        axes *= stretch ** rng.random(len(mean))
        axes *= (sds / np.linalg.norm(axes, axis=1))[:, None]
        return cls(mean, np.linalg.cholesky(axes @ axes.T))

    @property
    def sds(self) -> Array:
        return np.asarray(np.linalg.norm(self.cholesky, axis=1))

    def scores(self, x: Array) -> Array:
        """(n, d) points as independent standard normals."""
        return np.asarray((x - self.mean) @ np.linalg.inv(self.cholesky).T)

    def log_density(self, x: Array) -> Array:
        constant = np.log(np.diag(self.cholesky) * np.sqrt(2 * np.pi)).sum()
        return np.asarray(-(self.scores(x) ** 2).sum(axis=1) / 2 - constant)

    def marginals(self) -> list[TrueCdf]:
        pairs = zip(self.mean, self.sds, strict=True)
        return [TrueCdf(m + s * special.ndtri(PROBABILITIES), PROBABILITIES) for m, s in pairs]


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))

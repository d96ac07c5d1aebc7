"""A posterior as priors and a likelihood, and its stored reference."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.posteriors.distributions import Prior, uniform
from marginald_worker.inference.problem import Array

REFERENCES = Path(__file__).parent / "references"
PROBABILITIES = np.r_[0.001, 0.005, np.arange(1, 100) / 100, 0.995, 0.999]

Cdf = Callable[[Array], Array]


@dataclass(frozen=True)
class Block:
    """Parameters that share a prior and a first guess (NaN for none). Spaces separate `names`."""

    names: str
    prior: Prior
    initial: float = np.nan
    periodic: bool = False


def angles(names: str, lower: float) -> Block:
    """Angles with a flat prior on one turn, and no first guess."""
    return Block(names, uniform(lower, lower + 2 * np.pi), periodic=True)


def indexed(name: str, count: int) -> str:
    return " ".join(f"{name}[{k}]" for k in range(1, count + 1))


@dataclass(frozen=True)
class Reference:
    """`quantiles` is (d, len(PROBABILITIES)). Each error is three standard errors.

    `check_difference` is the largest gap from the CDFs of a second method, whose own error is
    `check_error`.
    """

    quantiles: Array
    cdf_error: float
    log_evidence: float
    log_evidence_error: float
    check_difference: float | None = None
    check_error: float | None = None

    def errors(self, cdfs: Sequence[Cdf]) -> Array:
        """The worst error of each estimated marginal CDF."""
        pairs = zip(cdfs, self.quantiles, strict=True)
        return np.array([np.abs(cdf(x) - PROBABILITIES).max() for cdf, x in pairs])

    def errors_of_tables(self, tables: Sequence[tuple[Array, Array]]) -> Array:
        """The same, for one pair of x and CDF for each parameter."""
        return self.errors([lambda at, t=table: np.interp(at, *t, 0, 1) for table in tables])


@dataclass(frozen=True)
class Posterior:
    """`log_likelihood` maps (n, d) points to (n,) values.

    `modes` has a point near each mode where there are several. Only the references use it.
    """

    name: str
    description: str
    blocks: tuple[Block, ...]
    log_likelihood: Callable[[Array], Array]
    modes: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block.names.split())

    @property
    def dimension(self) -> int:
        return len(self.names)

    @cached_property
    def lower(self) -> Array:
        return self._spread([block.prior.lower for block in self.blocks])

    @cached_property
    def upper(self) -> Array:
        return self._spread([block.prior.upper for block in self.blocks])

    @cached_property
    def initial(self) -> Array:
        return self._spread([block.initial for block in self.blocks])

    @cached_property
    def periodic(self) -> tuple[int, ...]:
        """The positions of the angles."""
        return tuple(np.flatnonzero(self._spread([b.periodic for b in self.blocks])).tolist())

    @property
    def parameters(self) -> list[dict[str, Any]]:
        """As a job request takes them."""
        columns = {"lower": self.lower, "upper": self.upper, "initial": self.initial}
        return [
            {"name": name} | {key: float(v[k]) for key, v in columns.items() if np.isfinite(v[k])}
            for k, name in enumerate(self.names)
        ]

    @cached_property
    def reference(self) -> Reference:
        stored = json.loads((REFERENCES / f"{self.name}.json").read_text())
        quantiles = stored.pop("quantiles")
        return Reference(np.array([quantiles[name] for name in self.names]), **stored)

    def log_density(self, points: Array) -> Array:
        """Minus infinity outside the bounds, and where the arithmetic overflows."""
        with np.errstate(all="ignore"):
            total = self.log_likelihood(points) + self.log_priors(points).sum(axis=1)
        inside = ((points > self.lower) & (points < self.upper)).all(axis=1)
        return np.where(inside & np.isfinite(total), total, -np.inf)

    def log_priors(self, points: Array) -> Array:
        """(n, d): each parameter's term of the log prior, for points inside the bounds."""
        terms = self._priors(points)
        return np.hstack([prior.log_density(points[:, at], *given) for prior, at, given in terms])

    def from_unit_cube(self, unit: Array) -> Array:
        """Turn (n, d) uniform points into draws from the prior."""
        points = np.empty_like(unit)
        for prior, columns, arguments in self._priors(points):
            points[:, columns] = prior.quantile(unit[:, columns], *arguments)
        return points

    def _priors(self, points: Array) -> Iterator[tuple[Prior, slice, list[Array | float]]]:
        start = 0
        for block, size in zip(self.blocks, self._sizes, strict=True):
            arguments = [
                points[:, [self.names.index(argument)]] if isinstance(argument, str) else argument
                for argument in block.prior.arguments
            ]
            yield block.prior, slice(start, start + size), arguments
            start += size

    @cached_property
    def _sizes(self) -> list[int]:
        return [len(block.names.split()) for block in self.blocks]

    def _spread(self, values: list[float]) -> Array:
        return np.repeat(np.array(values, dtype=float), self._sizes)

"""Where points are drawn: a mixture of charts, each with wider copies as a guard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive.chart import LOG_ROOT_2PI, Chart, Frame, squared_norms
from marginald_worker.inference.locate.climb import Mode
from marginald_worker.inference.problem import Array, Indices

# Each chart's points are shared between a slightly widened normal, a wide one, and a Student-t.
# The last ignores the chart's bend and warp, in case those are what is wrong.
_PARTS = np.array([0.8, 0.14, 0.06])
_GUARD_FREEDOM = 3.0
# This much of the points is shared evenly between charts, so that a light one is still tested.
_EVEN_SHARE = 0.15


@dataclass(frozen=True)
class Proposal:
    """`masses` sum to 1. The charts so weighted, with no widening, are the *core*."""

    charts: tuple[Chart, ...]
    masses: Array

    @classmethod
    def at_modes(cls, modes: Sequence[Mode]) -> Self:
        charts = tuple(Chart(Frame.of_normal(mode.location, mode.root)) for mode in modes)
        return cls(charts, special.softmax([mode.log_mass for mode in modes]))

    @classmethod
    def joined(cls, parts: Sequence[Self], log_masses: Sequence[float]) -> Self:
        shares = special.softmax(log_masses).clip(min=1e-12)
        masses = np.concatenate([share * p.masses for share, p in zip(shares, parts, strict=True)])
        return cls(tuple(chart for part in parts for chart in part.charts), masses)

    def shrunk(self) -> "Proposal":
        """Nearer to the centres, for when no point has had any density."""
        charts = (
            replace(c, frame=replace(c.frame, spread=c.frame.spread / 3)) for c in self.charts
        )
        return Proposal(tuple(charts), self.masses)

    @property
    def dimension(self) -> int:
        return len(self.charts[0].frame.centre)

    def draw(self, unit: Array) -> Array:
        """Map (n, d + 1) points of the unit cube; the first coordinate picks the component."""
        component, within = _pick(np.outer(self._shares, _PARTS).ravel(), unit[:, 0])
        u = special.ndtri(unit[:, 1:])
        for index in np.unique(component):
            rows, chart, part = component == index, self.charts[index // 3], index % 3
            if part < 2:
                u[rows] = chart.from_normal(u[rows] * np.sqrt(self._variances[part]))
            else:
                stretch = np.sqrt(_GUARD_FREEDOM / special.chdtri(_GUARD_FREEDOM, within[rows]))
                u[rows] = chart.from_whitened(u[rows] * stretch[:, None])
        return np.asarray(u)

    def draw_core(self, unit: Array) -> Array:
        component = _pick(self.masses, unit[:, 0])[0]
        u = special.ndtri(unit[:, 1:])
        for index, chart in enumerate(self.charts):
            if (rows := component == index).any():
                u[rows] = chart.from_normal(u[rows])
        return np.asarray(u)

    def log_density(self, u: Array) -> Array:
        d, total = self.dimension, np.full(len(u), -np.inf)
        for chart, shares in zip(self.charts, np.outer(self._shares, _PARTS), strict=True):
            z, log_determinant = chart.to_normal(u)
            squares = squared_norms(z)
            for share, variance in zip(shares[:2], self._variances, strict=True):
                constant = np.log(share) - d * (LOG_ROOT_2PI + np.log(variance) / 2)
                total = np.logaddexp(total, constant + log_determinant - squares / (2 * variance))
            total = np.logaddexp(total, np.log(shares[2]) + _log_guard(chart, u))
        return total

    def log_cores(self, u: Array) -> Array:
        """Each chart's part of the core's density, (charts, n)."""
        return np.log(self.masses)[:, None] + [chart.log_density(u) for chart in self.charts]

    def log_core(self, u: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self.log_cores(u)))

    @property
    def _shares(self) -> Array:
        return (1 - _EVEN_SHARE) * self.masses + _EVEN_SHARE / len(self.masses)

    @property
    def _variances(self) -> tuple[float, float]:
        """A surrogate errs most in the tails, so points go a little further out than the mass."""
        near = 1 + 2 / (self.dimension + 1)
        return near, near * (1 + 3 / np.sqrt(self.dimension))


def log_laplace(modes: Sequence[Mode]) -> float:
    """Laplace's estimate of the mass at these modes."""
    constant = len(modes[0].location) * LOG_ROOT_2PI
    return float(special.logsumexp([mode.log_mass for mode in modes]) + constant)


def _pick(shares: Array, unit: Array) -> tuple[Indices, Array]:
    """The component that each uniform number falls in, and where within it."""
    starts = np.cumsum(shares) - shares
    component = np.searchsorted(starts, unit, side="right") - 1
    return component, np.clip((unit - starts[component]) / shares[component], 1e-12, 1 - 1e-12)


def _log_guard(chart: Chart, u: Array) -> Array:
    d, freedom = u.shape[1], _GUARD_FREEDOM
    constant = special.gammaln((freedom + d) / 2) - special.gammaln(freedom / 2)
    constant -= d / 2 * np.log(freedom * np.pi)
    y, log_determinant = chart.to_whitened(u)
    return np.asarray(
        constant + log_determinant - (freedom + d) / 2 * np.log1p(squared_norms(y) / freedom)
    )

"""One marginal as it is drawn: its range, its density, its shading and its prior."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_service.report.axes import Scale, svg_path
from marginald_worker.contract.result import MarginalSummary, PriorUsed, Summary
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.summaries import cdf_at, density_at, quantiles_at

_NODES = 120
_HEADROOM = 4
# An angle is unrolled if its density at the bounds is this share of the peak above its lowest.
_ACROSS_THE_BOUNDS = 0.02


@dataclass(frozen=True)
class Paths:
    """SVG paths. `seam` marks where an angle's two bounds meet."""

    line: str
    shaded: str
    prior: str
    seam: str


@dataclass(frozen=True)
class Curve:
    """An angle with mass across its bounds is unrolled, so that one mode looks like one.

    Its `table` then starts where the density is lowest and runs for one period, and `circle`
    holds its true bounds.
    """

    name: str
    table: Table
    hdi: Array
    prior: PriorUsed | None = None
    circle: tuple[float, float] | None = None

    @classmethod
    def of(cls, marginal: MarginalSummary, table: Table, summary: Summary) -> Self:
        curve = cls(marginal.name, table, np.array(marginal.hdi).reshape(-1, 2))
        if not any(marginal is parameter for parameter in summary.marginals):
            return curve
        prior = summary.priors.get(marginal.name)
        curve = replace(curve, prior=prior if prior and prior.proper else None)
        rise = min(table.density[[0, -1]]) - table.density.min()
        if marginal.name in summary.periodic and rise > _ACROSS_THE_BOUNDS * table.density.max():
            return curve._unrolled()
        return curve

    def placed(self, values: Array) -> Array:
        """Where the parameter's values lie on the axis."""
        if self.circle is None:
            return values
        return np.where(values < self.table.x[0], values + np.ptp(self.circle), values)

    def scale(self, start: float, stop: float) -> Scale:
        """Nearly all of the mass, up to a bound that it touches, but not far into a heavy tail."""
        levels = np.array([0, 0.001, 0.025, 0.975, 0.999, 1])
        first, low, inner_low, inner_high, high, last = quantiles_at(self.table, levels)
        margin = (inner_high - inner_low) / 2
        low, high = max(low, inner_low - margin), min(high, inner_high + margin)
        near = (high - low) / 20
        low, high = first if low - first < near else low, last if last - high < near else high
        return replace(Scale.over(low, high, start, stop), circle=self.circle)

    def paths(self, width: float, height: float) -> Paths:
        across = self.scale(0, width)
        by_mass = quantiles_at(self.table, np.linspace(0.01, 0.99, _NODES // 2))
        x = np.union1d(
            np.linspace(across.low, across.high, _NODES), by_mass.clip(across.low, across.high)
        )
        density = self._density(x, across)
        up = Scale.over(0, float(density.max()), height, _HEADROOM)
        shaded = prior = seam = ""
        pieces = self.hdi.clip(across.low, across.high)
        for low, high in pieces[pieces[:, 0] < pieces[:, 1]]:
            inside = np.r_[low, x[(x > low) & (x < high)], high]
            heights = np.r_[0, self._density(inside, across), 0]
            shaded += svg_path(across(np.r_[low, inside, high]), up(heights)) + "Z"
        if self.prior:
            own = x if self.circle is None else x - np.ptp(self.circle) * (x > self.circle[1])
            with np.errstate(all="ignore"):
                heights = self.prior.density(own)
            # Where the prior is above the plot, the line breaks off: a flat top would mislead.
            in_sight = heights <= up.high
            drawn = np.flatnonzero(np.convolve(in_sight, np.ones(3), "same") * ~np.isnan(heights))
            for run in np.split(drawn, np.flatnonzero(np.diff(drawn) > 1) + 1):
                if len(run) > 1:
                    prior += svg_path(across(x[run]), up(heights[run].clip(0, up.high)))
        if self.circle and across.low < self.circle[1] < across.high:
            seam = f"M{across(self.circle[1])},0V{height}"
        return Paths(svg_path(across(x), up(density)), shaded, prior, seam)

    def _density(self, x: Array, across: Scale) -> Array:
        """Next to a bound it is averaged, so that a spike with no mass does not set the scale."""
        reach, density = (across.high - across.low) / _NODES, density_at(self.table, x)
        for start in (self.table.x[0], self.table.x[-1] - reach):
            (mass,) = np.diff(cdf_at(self.table, np.array([start, start + reach])))
            density[(start <= x) & (x <= start + 1.001 * reach)] = mass / reach
        return density

    def _unrolled(self) -> Self:
        x, density = self.table.x, self.table.density
        lowest = x[density == density.min()]
        cut, period = float(lowest[len(lowest) // 2]), float(x[-1] - x[0])
        after, before = x[x >= cut], x[(x > x[0]) & (x <= cut)]
        cdf = np.r_[cdf_at(self.table, after), 1 + cdf_at(self.table, before)]
        table = Table(
            np.r_[after, before + period],
            density_at(self.table, np.r_[after, before]),
            cdf - cdf[0],
        )
        pieces = np.vstack([self.hdi, self.hdi + period]).clip(cut, cut + period)
        return replace(self, table=table, hdi=pieces, circle=(float(x[0]), float(x[-1])))

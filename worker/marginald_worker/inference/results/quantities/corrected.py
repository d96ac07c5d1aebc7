"""A quantity's CDF by the control variate that the parameters' CDFs use.

    F(t)  =  integral of g 1[k <= t]  +  sum over paid points of (p 1[h <= t] - g 1[k <= t]) / q

Here h is the quantity, k its interpolant, p the posterior, g the surrogate and q the proposal.
The integral is taken at free points. In the sum, g and k never saw the point that they are asked
about, so a poor interpolant widens the bound and does not bias the estimate. Both terms are sums
over points, and together they make one sample in which some weights are negative.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from marginald_worker.inference.estimator.cdf_error import BatchSums, Bootstrap
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.quantities.column import FEW_KNOTS, QUICK_MARGIN, Column
from marginald_worker.inference.results.quantities.latent_cdf import mixture_shares
from marginald_worker.inference.results.quantities.sketch import Sketch

# An interpolation error is spread over an interval that holds about this many paid points. With
# so few, the noise in the correction is still as large as any detail that the spreading hides.
_POINTS_IN_A_WINDOW = 8


@dataclass(frozen=True)
class Residuals:
    """The sum in the formula: (m,) means and sds, with signed weights in the paid points' groups.

    `plain` is the same quantity from the paid points alone. `inflation` scales the sum's spread.
    """

    plain: Column
    mean: Array
    sd: Array
    sample: Weighted
    inflation: float

    @classmethod
    def of(
        cls,
        plain: Column,
        true: tuple[Array, Array],
        held_out: tuple[Array, Array],
        masses: tuple[Weighted, Array],
        inflation: float,
    ) -> Self:
        """From the (n,) means and sds of h and of k, and the masses p / q and g / q."""
        paid, control = masses
        if plain.sd.any() or len(plain.sketch.atoms):
            means, sds = [true[0], held_out[0]], [true[1], held_out[1]]
            weights = [paid.weight, -control]
        else:
            start, end, share = _spread_out(true[0], held_out[0], plain)
            means, sds = [true[0], start, end], [np.zeros(len(start))] * 3
            weights = [paid.weight - control, share * control, -share * control]
        sample = Weighted(np.concatenate(weights), np.tile(paid.group, len(means)), paid.groups)
        return cls(plain, np.concatenate(means), np.concatenate(sds), sample, inflation)

    @cached_property
    def quick_errors(self) -> Array:
        """Nearly the CDF's error in each bootstrap replicate, if the integral is exact."""
        knots = np.union1d(self.plain.sketch.knots(FEW_KNOTS, 1.0), self.plain.sketch.atoms)
        shares = mixture_shares(self.mean, self.sd, self.sample, knots)
        sums = BatchSums(shares[:, None], self.sample.group_mass, self.inflation)
        errors = Bootstrap([sums], self.plain.shares(knots).sum(axis=0)[None]).errors(0)
        return QUICK_MARGIN * errors + self.plain.bias


@dataclass(frozen=True, kw_only=True)
class CorrectedColumn(Column):
    """The free points and then the residuals, each in groups of their own."""

    free: Column
    residuals: Residuals

    @classmethod
    def of(cls, free: Column, free_mass: float, residuals: Residuals) -> Self:
        """`free` holds k at the free points, whose masses sum to `free_mass`."""
        first, second = free.sample, residuals.sample
        sample = Weighted(
            np.r_[free_mass * first.weight, second.weight],
            np.r_[first.group, first.groups + second.group],
            first.groups + second.groups,
        )
        mean, sd = np.r_[free.mean, residuals.mean], np.r_[free.sd, residuals.sd]
        lost = residuals.plain.lost
        return cls(free.name, mean, sd, sample.normalised(), lost, free=free, residuals=residuals)

    @cached_property
    def sketch(self) -> Sketch:
        free, paid = self.free.sketch, self.residuals.plain.sketch
        ends = self.mean.min(), self.mean.max()
        lowest, highest = min(free.lowest, paid.lowest), max(free.highest, paid.highest)
        return replace(free, lowest=min(lowest, ends[0]), highest=max(highest, ends[1]))

    @property
    def effective(self) -> float:
        return self.free.effective

    def deviations(self, shares: Array, group_mass: Array) -> Array:
        cdf = shares.sum(axis=0)[None]
        return np.vstack([each.influences(cdf)[:, 0] for each in self._sums(shares, group_mass)])

    def errors(self, shares: Array, offset: Array | float) -> Array:
        sums = self._sums(shares, self.sample.group_mass)
        return Bootstrap(sums, shares.sum(axis=0)[None]).errors(0, offset)

    def _sums(self, shares: Array, group_mass: Array) -> list[BatchSums]:
        cut = self.free.sample.groups
        return [
            BatchSums(shares[:cut, None], group_mass[:cut]),
            BatchSums(shares[cut:, None], group_mass[cut:], self.residuals.inflation),
        ]


def _spread_out(true: Array, predicted: Array, plain: Column) -> tuple[Array, Array, Array]:
    """Stretch each short interval from h to k; give its new ends, and the share of mass to keep.

    1[h <= t] - 1[k <= t] is a pulse as tall as the point's whole mass, however small the error.
    A lower and wider pulse of the same area, on the scale of probability, has far less noise.
    """
    order = np.argsort(plain.mean)
    x, weight = plain.mean[order], plain.sample.weight[order]
    levels = weight.cumsum() - weight / 2
    start, end = np.interp([true, predicted], x, levels)
    middle = (start + end) / 2
    room = np.minimum(middle - levels[0], levels[-1] - middle)
    half = np.minimum(_POINTS_IN_A_WINDOW / plain.effective / 2, room)
    short = np.abs(end - start) < 2 * half
    ends = np.interp(middle + np.outer([-1, 1], np.copysign(half, end - start)), levels, x)
    share = np.divide(np.abs(end - start), 2 * half, out=np.ones(len(true)), where=short)
    return np.where(short, ends[0], true), np.where(short, ends[1], predicted), share

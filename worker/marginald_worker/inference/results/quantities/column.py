"""The marginal of one quantity: a mixture of normals, whose sds are 0 if it is derived."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginald_worker.inference.estimate import Marginal, Table
from marginald_worker.inference.numerics.weighted import (
    Weighted,
    bound,
    deviations,
    simulate_errors,
)
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.blurring import blurred
from marginald_worker.inference.results.quantities.latent_cdf import MERGING_ERROR, mixture_shares
from marginald_worker.inference.results.quantities.sketch import Sketch
from marginald_worker.inference.results.quantities.smoothing import smoothed

# Knots for a table, whose chords then stay within 1e-4 of a normal CDF, and for a bound alone.
_KNOTS, FEW_KNOTS = 141, 29
# A bound from few knots and no smoothing is raised by this, to match the full one.
QUICK_MARGIN = 1.15
# A mixture is smooth as it stands if its density's relative variance is below this.
_ROUGH = 0.001
# Above this error bound, a CDF is blurred over this share of the mass.
_VERY_ROUGH, _BLUR = 0.15, 0.4
_NORMAL_IQR = 1.349
# A table cannot jump, so an atom is a ramp of this width, relative to the largest atom.
_RAMP = 1e-12
# The table stops where this much of a tail is left.
_TAIL = 1e-5


@dataclass(frozen=True)
class Column:
    """One quantity's `mean` and `sd`, both (n,), at weighted points.

    `lost` is the mass of the points that are left out because it was not finite there.
    """

    name: str
    mean: Array
    sd: Array
    sample: Weighted
    lost: float = 0.0

    @cached_property
    def sketch(self) -> Sketch:
        return Sketch.of(self.mean, self.sd, self.sample)

    @cached_property
    def quick_errors(self) -> Array:
        """Nearly the errors that `marginal` finds, in a fraction of the time."""
        shares = self.shares(np.union1d(self.sketch.knots(FEW_KNOTS, 1.0), self.sketch.atoms))
        return QUICK_MARGIN * self.errors(shares, 0.0) + self.bias

    @property
    def bias(self) -> float:
        """The part of the CDF's error that the groups' spread cannot show."""
        return self.lost + MERGING_ERROR * bool(self.sd.any())

    def shares(self, knots: Array) -> Array:
        """Each group's share of the CDF at k rising knots, (groups, k)."""
        return mixture_shares(self.mean, self.sd, self.sample, knots)

    def deviations(self, shares: Array, group_mass: Array) -> Array:
        """Each group's linearised effect on the CDF, (groups, k)."""
        return deviations(shares, group_mass)

    def errors(self, shares: Array, offset: Array | float) -> Array:
        """The worst error in each bootstrap replicate of a CDF `offset` from the shares' sum."""
        return simulate_errors(self.deviations(shares, self.sample.group_mass), offset)

    def marginal(self) -> tuple[Marginal, Array | None]:
        """The marginal, and its error in each bootstrap replicate; None with one group."""
        mean, sd, sample, sketch = self.mean, self.sd, self.sample, self.sketch
        ramp = _RAMP * (np.abs(sketch.atoms).max(initial=0.0) or 1.0)
        ramps = sketch.atoms[:, None] - ramp * np.arange(3)
        knots = np.union1d(sketch.knots(_KNOTS, self.effective), ramps)
        shares = self.shares(knots)

        on_atom = (sd == 0) & np.isin(mean, sketch.atoms)
        jumps = sample.subset(on_atom).totals(np.searchsorted(knots, mean[on_atom]), len(knots))
        continuous = shares - jumps.cumsum(axis=1)
        # Where some weights are negative, their sums need not rise or stay within 0 and 1.
        raw = continuous.sum(axis=0)
        mass = max(0.0, float(raw[-1]))
        cdf = np.maximum.accumulate(raw.clip(0, mass))
        if mass > _TAIL and self._is_rough:
            cdf = mass * self._smoothed(knots, cdf / mass, continuous / mass, mass)
        steps = jumps.sum(axis=0).clip(min=0)
        total = max(1.0, mass + steps.sum())
        cdf, steps = cdf / total, steps / total

        errors = None
        if sample.groups > 1:
            errors = self.errors(shares, cdf + steps.cumsum() - shares.sum(axis=0)) + self.bias
        centre, spread = self.moments()
        finite = sketch.finite_moments()
        found = Marginal(
            self.name,
            _table(knots, cdf, steps),
            centre if finite > 0 else None,
            spread if finite > 1 else None,
            None if errors is None else bound(errors),
        )
        return found, errors

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        mean, weight = self.mean, self.sample.weight
        centre = float(weight @ mean) if np.ptp(mean) else float(mean[0])
        return centre, max(0.0, float(weight @ (self.sd**2 + (mean - centre) ** 2))) ** 0.5

    @property
    def effective(self) -> float:
        """How many independent draws the CDF is worth."""
        return self.sample.effective

    def _smoothed(self, knots: Array, cdf: Array, shares: Array, mass: float) -> Array:
        """The continuous part's CDF as a spline, or blurred if that would follow single points."""
        if self.sample.groups < 2 or bound(self.quick_errors) < _VERY_ROUGH:
            noise = self.deviations(shares, shares[:, -1])
            return smoothed(knots, cdf, noise, mass * self.effective)
        limits = float(knots[0]), float(knots[-1])
        return np.interp(knots, *blurred(knots, np.r_[0, cdf[1:-1], 1], _BLUR, limits))

    @property
    def _is_rough(self) -> bool:
        """Whether the mixture needs smoothing.

        The variance of a kernel estimate goes as the squared weights over the bandwidth. It falls
        to nothing where each kernel is as wide as the whole, as with many latents.
        """
        if not (spread := self.sketch.spread) > 0:
            return False
        excess = spread / (self.sd + 1e-9 * spread) - _NORMAL_IQR
        return bool(self.sample.weight**2 @ excess > _ROUGH)


def _table(x: Array, continuous: Array, jumps: Array) -> Table:
    widths = np.diff(x)
    slopes = np.diff(continuous) / widths
    left, right = np.r_[slopes[0], slopes], np.r_[slopes, slopes[-1]]
    # Beside a gap or a spike, a central difference would spill mass over the wider interval.
    share = np.r_[0, widths] / (np.r_[0, widths] + np.r_[widths, 0])
    density = (left + share * (right - left)).clip(0, 2 * np.minimum(left, right))
    cdf = continuous + jumps.cumsum()
    atoms = np.flatnonzero(jumps)
    cdf[atoms - 1] += jumps[atoms] / 2
    density[atoms - 1] += jumps[atoms] / widths[atoms - 1]
    first, last = np.searchsorted(cdf, [_TAIL, 1 - _TAIL])
    kept = slice(max(first - 1, 0), last + 1)
    return Table(x[kept], density[kept], cdf[kept].clip(0, 1))

"""The marginal of one quantity: a mixture of normals, whose sds are 0 if it is derived."""

import numpy as np

from marginald_worker.inference.estimate import Marginal, Table
from marginald_worker.inference.numerics.weighted import (
    Weighted,
    bound,
    deviations,
    simulate_errors,
)
from marginald_worker.inference.problem import Array
from marginald_worker.inference.results.quantities.latent_cdf import MERGING_ERROR, mixture_shares
from marginald_worker.inference.results.quantities.sketch import Sketch
from marginald_worker.inference.results.quantities.smoothing import smoothed

# Knots for a table, whose chords then stay within 1e-4 of a normal CDF, and for a bound alone.
_KNOTS, _FEW_KNOTS = 141, 29
# A bound from few knots and no smoothing is raised by this, to match the full one.
_QUICK_MARGIN = 1.15
# A mixture is smooth as it stands if its density's relative variance is below this.
_ROUGH = 0.001
_NORMAL_IQR = 1.349
# A table cannot jump, so an atom is a ramp of this width, relative to the largest atom.
_RAMP = 1e-12
# The table stops where this much of a tail is left.
_TAIL = 1e-5


def quick_errors(mean: Array, sd: Array, sample: Weighted) -> Array:
    """Nearly the errors that `marginal` finds, in a fraction of the time."""
    sketch = Sketch.of(mean, sd, sample)
    knots = np.union1d(sketch.knots(_FEW_KNOTS, 1.0), sketch.atoms)
    pulls = deviations(mixture_shares(mean, sd, sample, knots), sample.group_mass)
    return _QUICK_MARGIN * simulate_errors(pulls) + MERGING_ERROR * bool(sd.any())


def marginal(
    name: str, mean: Array, sd: Array, sample: Weighted, lost: float
) -> tuple[Marginal, Array | None]:
    """The marginal and its errors, which count the `lost` mass. They are None with one group."""
    sketch = Sketch.of(mean, sd, sample)
    ramp = _RAMP * (np.abs(sketch.atoms).max(initial=0.0) or 1.0)
    ramps = sketch.atoms[:, None] - ramp * np.arange(3)
    knots = np.union1d(sketch.knots(_KNOTS, sample.effective), ramps)
    shares = mixture_shares(mean, sd, sample, knots)
    pulls = deviations(shares, sample.group_mass)

    on_atom = (sd == 0) & np.isin(mean, sketch.atoms)
    jumps = sample.subset(on_atom).totals(np.searchsorted(knots, mean[on_atom]), len(knots))
    continuous = shares - jumps.cumsum(axis=1)
    raw = np.maximum.accumulate(continuous.sum(axis=0).clip(min=0))
    cdf = raw
    if raw[-1] > _TAIL and _is_rough(sd, sample, sketch.spread):
        noise = deviations(continuous, continuous[:, -1] / raw[-1]) / raw[-1]
        cdf = raw[-1] * smoothed(knots, raw / raw[-1], noise, raw[-1] * sample.effective)

    errors = None
    if sample.groups > 1:
        errors = simulate_errors(pulls, cdf - raw) + lost + MERGING_ERROR * bool(sd.any())
    centre = float(sample.weight @ mean) if np.ptp(mean) else float(mean[0])
    spread = float(np.sqrt(sample.weight @ (sd**2 + (mean - centre) ** 2)))
    moments = sketch.finite_moments()
    found = Marginal(
        name,
        _table(knots, cdf, jumps.sum(axis=0)),
        centre if moments > 0 else None,
        spread if moments > 1 else None,
        None if errors is None else bound(errors),
    )
    return found, errors


def _is_rough(sd: Array, sample: Weighted, spread: float) -> bool:
    """The variance of a kernel estimate goes as the squared weights over the bandwidth.

    It falls to nothing where each kernel is as wide as the whole, as with many latents.
    """
    if not spread > 0:
        return False
    return bool(sample.weight**2 @ (spread / (sd + 1e-9 * spread) - _NORMAL_IQR) > _ROUGH)


def _table(x: Array, continuous: Array, jumps: Array) -> Table:
    widths = np.diff(x)
    slopes = np.diff(continuous) / widths
    left, right = np.r_[slopes[0], slopes], np.r_[slopes, slopes[-1]]
    # Beside a gap or a spike, a central difference would spill mass over the wider interval.
    density = np.gradient(continuous, x).clip(0, 2 * np.minimum(left, right))
    cdf = continuous + jumps.cumsum()
    atoms = np.flatnonzero(jumps)
    cdf[atoms - 1] += jumps[atoms] / 2
    density[atoms - 1] += jumps[atoms] / widths[atoms - 1]
    first, last = np.searchsorted(cdf, [_TAIL, 1 - _TAIL])
    kept = slice(max(first - 1, 0), last + 1)
    return Table(x[kept], density[kept], cdf[kept].clip(0, 1))

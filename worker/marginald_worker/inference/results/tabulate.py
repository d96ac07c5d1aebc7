"""Turn a density on a fine grid into the marginal that is reported."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from marginald_worker.inference.estimate import Marginal, Notice, Table
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import support as support_of
from marginald_worker.inference.problem import Array, Problem
from marginald_worker.inference.results.summaries import quantiles_at
from marginald_worker.inference.results.tails import finite_moments

# The table is the union of an even grid and a grid of quantiles, even in normal score so that the
# tails are drawn too. It leaves out 1e-4 of each tail.
_EVEN_NODES = 200
_LEVELS = ndtr(np.linspace(-3.72, 3.72, 301))
# A marginal peaks on a bound if its last 1% is this dense, relative to its densest stretch...
_PEAK_RATIO = 0.95
# ...and denser than its far end by this factor: a flat marginal has no peak.
_NOT_FLAT = 1.2


def _thinned(fine: Table) -> Table:
    """About 500 nodes of a normalised table, of any size and with `x` not falling."""
    quantiles = quantiles_at(fine, _LEVELS)
    # Where the mass runs up to the end of the grid, the table does too.
    margin = 0.01 * (quantiles[-1] - quantiles[0])
    first = fine.x[0] if quantiles[0] - fine.x[0] < margin else quantiles[0]
    last = fine.x[-1] if fine.x[-1] - quantiles[-1] < margin else quantiles[-1]
    x = np.union1d(np.linspace(first, last, _EVEN_NODES), _within_gaps(fine, quantiles))
    cdf = np.interp(x, fine.x, fine.cdf)
    # Beside a pole or a jump, the density at a node would overstate the interval next to it.
    chords = np.diff(cdf) / np.diff(x)
    ceiling = 2 * np.minimum(np.r_[chords, np.inf], np.r_[np.inf, chords])
    return Table(x, np.minimum(np.interp(x, fine.x, fine.density), ceiling), cdf)


def of_parameter(
    problem: Problem,
    index: int,
    fine: Table,
    cdf_error: float | None,
    support: tuple[float, float] | None = None,
) -> Marginal:
    """The marginal that is reported for a parameter, from its density on a fine grid.

    `support` is where the table was cut off, if not at the bounds.
    A periodic parameter gets the circular mean, and the sd sqrt(-2 log R) (Mardia 1972).
    """
    lower, upper = problem.lower[index], problem.upper[index]
    mean, sd = _moments(fine)
    first, last = support or (lower, upper)
    finite = finite_moments(fine, first, last, problem.priors.get(index))
    moments = mean if finite > 0 else None, sd if finite > 1 else None
    marginal = Marginal(problem.names[index], _thinned(fine), *moments, cdf_error)
    if index not in problem.periodic:
        return marginal
    radian, widths = (upper - lower) / (2 * np.pi), np.diff(fine.x)
    arrows = np.exp(1j * (fine.x[:-1] + widths / 2 - lower) / radian)
    resultant = np.average(arrows * np.sinc(widths / (upper - lower)), weights=np.diff(fine.cdf))
    sd = radian * float(np.sqrt(-2 * np.log(np.clip(abs(resultant), 1e-12, 1))))
    mean = lower + radian * float(np.angle(resultant) % (2 * np.pi))
    # Rounding hides so narrow a spread from the resultant.
    return replace(marginal, mean=mean, sd=sd if sd > 1e-6 * radian else marginal.sd)


def mass_at_bound(
    marginal: Marginal, lower: float, upper: float, prior: BoundedPrior | None = None
) -> list[Notice]:
    """A warning if the marginal peaks on a bound, unless the prior's own support ends there."""
    own_ends = support_of(prior.prior) if prior else ()
    levels = np.array([0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999])
    x = quantiles_at(marginal.table, levels)
    with np.errstate(divide="ignore"):
        densities = np.diff(levels) / np.diff(x)
    for side, bound, end, inner in (("lower", lower, 0, 1), ("upper", upper, -1, -2)):
        touches = abs(x[end] - bound) <= abs(x[inner] - x[end])
        peak = max(_PEAK_RATIO * densities.max(), _NOT_FLAT * densities.min())
        if touches and densities[end] >= peak and bound not in own_ends:
            message = (
                f"The marginal of {marginal.name} peaks at its {side} bound, {bound:g}. That is "
                "fine if the bound is part of the model. If it was only a guess, widen it."
            )
            return [Notice("mass_at_bound", message, marginal.name)]
    return []


def _within_gaps(fine: Table, nodes: Array) -> Array:
    """Add the grid's own nodes where a straight line would misdraw the density, as at a gap."""
    for _ in range(8):
        drawn = (
            np.diff(nodes) * np.convolve(np.interp(nodes, fine.x, fine.density), [0.5, 0.5])[1:-1]
        )
        misdrawn = np.abs(drawn - np.diff(np.interp(nodes, fine.x, fine.cdf))) > 2e-4
        rows = np.searchsorted(fine.x, nodes)
        middles = np.minimum((rows[:-1] + rows[1:])[misdrawn] // 2, len(fine.x) - 1)
        nodes = np.union1d(nodes, fine.x[middles])
    return nodes


def _moments(fine: Table) -> tuple[float, float]:
    mass, width = np.diff(fine.cdf), np.diff(fine.x)
    middle = fine.x[:-1] + width / 2
    mean = np.average(middle, weights=mass)
    variance = np.average((middle - mean) ** 2 + width**2 / 12, weights=mass)
    return float(mean), float(np.sqrt(variance))

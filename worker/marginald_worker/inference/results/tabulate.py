"""Turn a density on a fine grid into the marginal that is reported."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from marginald_worker.inference.estimate import Marginal, Notice, Table
from marginald_worker.inference.problem import Array, Problem
from marginald_worker.inference.results.summaries import quantiles_at

# The table is the union of an even grid and a grid of quantiles, even in normal score so that the
# tails are drawn too. It leaves out 1e-4 of each tail.
_EVEN_NODES = 200
_LEVELS = ndtr(np.linspace(-3.72, 3.72, 301))
# A tail like x^(-1/shape) has no variance from shape 1/2 and no mean from 1. Estimates of the
# shape run a little low, and moments that barely exist cannot be estimated anyway.
_SHAPE_WITHOUT_SD = 0.34
_SHAPE_WITHOUT_MEAN = 0.8
# Points may not reach the far levels of the very heaviest tails, which the near ones then show.
_FAR_LEVELS, _NEAR_LEVELS = np.geomspace(0.2, 0.002, 3), np.geomspace(0.1, 0.01, 3)
# A marginal peaks on a bound if its last 1% is this dense, relative to its densest stretch...
_PEAK_RATIO = 0.95
# ...and denser than its far end by this factor: a flat marginal has no peak.
_NOT_FLAT = 1.2


def tabulate(
    name: str, fine: Table, cdf_error: float | None, lower: float = -np.inf, upper: float = np.inf
) -> Marginal:
    """Thin a normalised table, of any size and with `x` not falling, to about 500 nodes.

    `lower` and `upper` are where the support is known to end: a tail there is never heavy.
    """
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
    table = Table(x, np.minimum(np.interp(x, fine.x, fine.density), ceiling), cdf)
    mean, sd = _moments(fine)
    tails = [side for side, end in ((0, lower), (1, upper)) if np.isinf(end)]
    far, near = (
        max([_tail_shape(fine, levels, side) for side in tails], default=0.0)
        for levels in (_FAR_LEVELS, _NEAR_LEVELS)
    )
    return Marginal(
        name,
        table,
        mean if max(far, near) < _SHAPE_WITHOUT_MEAN else None,
        sd if far < _SHAPE_WITHOUT_SD and near < _SHAPE_WITHOUT_MEAN else None,
        cdf_error,
    )


def of_parameter(
    problem: Problem,
    index: int,
    fine: Table,
    cdf_error: float | None,
    support: tuple[float, float] | None = None,
) -> Marginal:
    """`support` is where the table was cut off, if not at the bounds.

    A periodic parameter gets the circular mean, and the sd sqrt(-2 log R) (Mardia 1972).
    """
    lower, upper = problem.lower[index], problem.upper[index]
    marginal = tabulate(problem.names[index], fine, cdf_error, *(support or (lower, upper)))
    if index not in problem.periodic:
        return marginal
    radian, widths = (upper - lower) / (2 * np.pi), np.diff(fine.x)
    arrows = np.exp(1j * (fine.x[:-1] + widths / 2 - lower) / radian)
    resultant = np.average(arrows * np.sinc(widths / (upper - lower)), weights=np.diff(fine.cdf))
    sd = radian * float(np.sqrt(-2 * np.log(np.clip(abs(resultant), 1e-12, 1))))
    mean = lower + radian * float(np.angle(resultant) % (2 * np.pi))
    # Rounding hides so narrow a spread from the resultant.
    return replace(marginal, mean=mean, sd=sd if sd > 1e-6 * radian else marginal.sd)


def mass_at_bound(marginal: Marginal, lower: float, upper: float) -> list[Notice]:
    """A warning if the marginal peaks on a declared bound."""
    levels = np.array([0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999])
    x = quantiles_at(marginal.table, levels)
    with np.errstate(divide="ignore"):
        heights = np.diff(levels) / np.diff(x)
    for side, bound, end, inner in (("lower", lower, 0, 1), ("upper", upper, -1, -2)):
        touches = abs(x[end] - bound) <= abs(x[inner] - x[end])
        if touches and heights[end] >= max(_PEAK_RATIO * heights.max(), _NOT_FLAT * heights.min()):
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


def _tail_shape(fine: Table, levels: Array, side: int) -> float:
    """Pickands's estimate, from three tail masses in one ratio. `side` is 0 for the lower tail."""
    inner, outer = np.abs(np.diff(quantiles_at(fine, np.abs(side - levels))))
    return float(np.log(outer / inner) / np.log(levels[0] / levels[1])) if inner and outer else 0.0
